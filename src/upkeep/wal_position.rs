//! The WAL position query: one backend connection, shared by all who need to know the backend's
//! current WAL positions or snapshot.
//!
//! The same connection writes a marker to the WAL when somebody waits for a position that the
//! change stream would not reach by itself.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_postgres::Client;

use super::event::Event;
use crate::cache::{Freshness, Moment, WalPositions};
use crate::catalog::Server;
use crate::config::Config;
use crate::wire::connect_daemon;

/// Over a slow link, up to this many queries are pipelined, evenly spaced over a round trip. A
/// request that just misses one query then waits little more than one round trip, instead of two.
const IN_FLIGHT: u32 = 8;

/// How long the stream gets to reach an awaited position by itself.
const GRACE: Duration = Duration::from_millis(2);

/// Answers requests for WAL positions and markers until the connection fails. Without a stream, no
/// marker is needed.
pub async fn run(
    config: &Config,
    server: &Server,
    freshness: &Freshness,
    events: UnboundedSender<Event>,
    has_stream: bool,
) -> anyhow::Result<()> {
    let client = connect_daemon(&config.backend, &format!("{} sounder", config.name)).await?;
    client.batch_execute("SET search_path = pg_catalog").await?;
    server.confirm(&client).await?;
    let markers =
        async { if has_stream { write_markers(&client, freshness).await } else { Ok(()) } };
    tokio::try_join!(query_positions(&client, freshness, events), markers).map(drop)
}

/// Reads the WAL positions on request, publishes them in `freshness`, and sends the snapshot to the
/// writer.
async fn query_positions(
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
        freshness.set_positions(WalPositions {
            sent,
            flushed: text(1)?.parse()?,
            inserted: text(2)?.parse()?,
        });
        freshness.wake();
        anyhow::Ok(events.send(Event::Snapshot(text(0)?.parse()?))?)
    };
    let mut under_way = FuturesUnordered::new();
    let mut next = Instant::now();
    freshness.wants_positions.notify_one();
    loop {
        let (idle, room) = (under_way.is_empty(), under_way.len() < IN_FLIGHT as usize);
        let wanted = async {
            if !idle {
                sleep_until(next).await;
            }
            freshness.wants_positions.notified().await;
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

/// Commits an empty logical message, a *marker*, whenever the stream does not reach an awaited
/// position in time.
///
/// The stream gets only as far as the last whole WAL record on disk. While a transaction is open,
/// or after a commit with `synchronous_commit = off`, the rest may stay unflushed for many seconds.
/// The marker's commit flushes it.
async fn write_markers(client: &Client, freshness: &Freshness) -> anyhow::Result<()> {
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
