//! Following a switchover that leaves the old primary running.
//!
//! The cache's connections to the old server go on working, while new connections reach the new
//! one. A session that finds itself on another server than the cache is relayed, and asks this task
//! to check where a new connection leads.

use std::time::Duration;

use crate::cache::Cache;
use crate::catalog::{STARTED_SQL, Server};
use crate::config::Config;
use crate::wire::Connection;

/// The least time between two checks. Sessions that remain on the old server keep asking for one.
const PACE: Duration = Duration::from_secs(1);

/// Fails, and so restarts the cache, once a new connection leads to another primary than `server`.
pub async fn watch(config: &Config, server: &Server, cache: &Cache) -> anyhow::Result<()> {
    loop {
        cache.suspects_switchover.notified().await;
        if let Ok(mut connection) = Connection::open(&config.backend, &[]).await
            && !connection.is_standby
            && let Ok(started) = connection.query(&format!("SELECT {STARTED_SQL}")).await
        {
            server.confirm_start(started.concat().concat().parse()?)?;
        }
        tokio::time::sleep(PACE).await;
    }
}
