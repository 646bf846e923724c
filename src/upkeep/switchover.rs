//! Following a switchover that leaves the old primary running.
//!
//! Our connections to the old server go on working, while new ones reach the new. A session that
//! finds itself on another server than the cache is relayed, and has us look.

use std::time::Duration;

use crate::cache::Cache;
use crate::catalog::{STARTED_SQL, Server};
use crate::config::Config;
use crate::wire::Connection;

/// The least time between two looks. Sessions that are left on the old server go on asking.
const PACE: Duration = Duration::from_secs(1);

/// Fails once a new connection leads to another primary than `server`.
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
