//! The shared connection: the backend's position and snapshot for whoever asks, and markers.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_postgres::Client;

use super::writer::Event;
use crate::cache::{Freshness, Moment, Sounding};
use crate::catalog::Server;
use crate::config::Config;
use crate::wire::connect_daemon;

/// Over a slow link, this many soundings are under way at once, evenly spaced. Whoever asks just
/// after one has left then waits little more than one round trip.
const IN_FLIGHT: u32 = 8;

/// How long the stream gets to reach an awaited position by itself.
const GRACE: Duration = Duration::from_millis(2);

pub async fn run(
    config: &Config,
    server: &Server,
    freshness: &Freshness,
    events: UnboundedSender<Event>,
) -> anyhow::Result<()> {
    let client = connect_daemon(&config.backend, &format!("{} sounder", config.name)).await?;
    client.batch_execute("SET search_path = pg_catalog").await?;
    server.confirm(&client).await?;
    tokio::try_join!(sound(&client, freshness, events), mark(&client, freshness)).map(drop)
}

async fn sound(
    client: &Client,
    freshness: &Freshness,
    events: UnboundedSender<Event>,
) -> anyhow::Result<()> {
    let sql = "SELECT pg_current_snapshot()::text, pg_current_wal_flush_lsn()::text, pg_current_wal_insert_lsn()::text";
    let statement = client.prepare(sql).await?;
    let ask = async || {
        let sent = Moment::now();
        let row = client.query_one(&statement, &[]).await?;
        let text = |at| row.try_get::<_, &str>(at);
        freshness.set_round_trip(sent.elapsed());
        freshness.set_sounding(Sounding {
            sent,
            flushed: text(1)?.parse()?,
            inserted: text(2)?.parse()?,
        });
        freshness.wake();
        anyhow::Ok(events.send(Event::Snapshot(text(0)?.parse()?))?)
    };
    let mut under_way = FuturesUnordered::new();
    let mut next = Instant::now();
    freshness.wants_sounding.notify_one();
    loop {
        let (idle, room) = (under_way.is_empty(), under_way.len() < IN_FLIGHT as usize);
        let wanted = async {
            if !idle {
                sleep_until(next).await;
            }
            freshness.wants_sounding.notified().await;
        };
        tokio::select! {
            Some(result) = under_way.next() => result?,
            () = wanted, if room => {
                under_way.push(ask());
                next = Instant::now() + freshness.round_trip() / IN_FLIGHT;
            }
        }
    }
}

/// The stream gets only as far as the last whole record on disk. Beside an open transaction, or
/// after a commit with `synchronous_commit = off`, nothing may flush the rest for many seconds, so
/// we commit a marker, which does.
async fn mark(client: &Client, freshness: &Freshness) -> anyhow::Result<()> {
    let sql = "SELECT pg_logical_emit_message(true, 'accache', '') WHERE pg_current_wal_insert_lsn() > pg_current_wal_flush_lsn()";
    let statement = client.prepare(sql).await?;
    loop {
        freshness.wants_marker.notified().await;
        let mut grace = GRACE;
        while let Some(awaited) = freshness.missing() {
            sleep(grace).await;
            if freshness.received() < awaited {
                client.execute(&statement, &[]).await?;
                grace = (grace * 2).min(Duration::from_secs(1));
            } else {
                grace = GRACE;
            }
        }
    }
}
