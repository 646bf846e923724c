//! Comparing the store's rules for a time zone with the backend's.
//!
//! PostgreSQL does not tell the version of its time zone data, and two builds of one version can
//! have different data. So both servers are asked for every change of offset or abbreviation in the
//! zone from 1800 to 2100, beyond which the last rule only repeats.

use std::time::Duration;

use tokio_postgres::Client;

use crate::cache::Cache;
use crate::config::{Config, quote_literal};
use crate::wire::{Address, connect_daemon};

/// An SQL expression for the offset and abbreviation at Unix time `@`, in zone `$1` and in the
/// session's zone.
const STATE: &str = "concat(timezone($1, to_timestamp(@)) - timezone('UTC', to_timestamp(@)), \
    to_char(to_timestamp(@), 'TZ OF'))";

/// The distance between samples: four days, in seconds. No zone has changed its offset and changed
/// it back within less, so the samples miss no change.
const STEP: u32 = 4 * 86_400;

/// The least time between two comparisons, each of which takes the backend about a tenth of a second.
const PACE: Duration = Duration::from_millis(100);

/// Compares each zone that the cache asks about, and records whether the two servers agree.
pub async fn run(config: &Config, store: &Address, cache: &Cache) -> anyhow::Result<()> {
    loop {
        let zone = cache.zones.next_wanted().await;
        // Each comparison opens new connections. A server process caches the rules that it has
        // read, so only a new one shows updated time zone data.
        let digest = async |address| {
            digest(&connect_daemon(address, &format!("{} zones", config.name)).await?, &zone).await
        };
        match tokio::try_join!(digest(&config.backend), digest(store)) {
            Ok((backend, store)) => cache.judge_zone(&zone, backend == store),
            Err(error) => {
                tracing::debug!("cannot compare the rules of a time zone: {error:#}");
                tokio::time::sleep(10 * PACE).await;
            }
        }
        tokio::time::sleep(PACE).await;
    }
}

/// A hash of the zone's changes, each located to the second by bisection. `None` for an unknown
/// zone.
async fn digest(client: &Client, zone: &str) -> anyhow::Result<Option<String>> {
    client.batch_execute("SET search_path = pg_catalog; SET TimeZone = UTC").await?;
    // `EST` is a zone and an abbreviation. From PostgreSQL 18 on, the zone hides the abbreviation
    // once it is the session's.
    let abbreviation = "SELECT min(extract(epoch FROM utc_offset))::int FROM pg_timezone_abbrevs \
        WHERE lower(abbrev COLLATE \"C\") = $1";
    let offset: Option<i32> = client.query_one(abbreviation, &[&zone]).await?.try_get(0)?;
    // An abbreviation such as `MSK` cannot be a session's zone, which then stays UTC.
    let _ = client.batch_execute(&format!("SET TimeZone = {}", quote_literal(zone))).await;
    let sql = format!(
        "WITH RECURSIVE grid AS MATERIALIZED (
           SELECT t, {} AS state FROM generate_series(-5364662400, 4102444800, {STEP}) t),
         changes(low, high, state) AS (
           SELECT t - {STEP}, t, state FROM (SELECT *, lag(state) OVER (ORDER BY t) FROM grid) s
           WHERE state IS DISTINCT FROM lag
           UNION ALL
           SELECT CASE WHEN reached THEN low ELSE middle END, CASE WHEN reached THEN middle ELSE high END, state
           FROM changes, LATERAL (SELECT low + (high - low) / 2) m(middle), LATERAL (SELECT {} = state OFFSET 0) r(reached)
           WHERE high - low > 1)
         SELECT md5(string_agg(high || state, ' ' ORDER BY high)) FROM changes WHERE high - low = 1",
        STATE.replace('@', "t"),
        STATE.replace('@', "middle"),
    );
    match client.query_one(&sql, &[&zone]).await {
        Err(error) if error.code().is_some_and(|state| state.code().starts_with("22")) => Ok(None),
        row => Ok(Some(format!("{offset:?} {}", row?.try_get::<_, &str>(0)?))),
    }
}
