//! Our part in the backend's synchronous replication.
//!
//! In *eager mode* the backend lists this proxy in `synchronous_standby_names`, and a commit
//! returns only when the proxy has acknowledged it. Creating a slot waits for running transactions,
//! so a starting proxy and those commits would wait for each other. While it starts, the proxy
//! therefore acknowledges every commit at once, on a physical replication connection without a
//! slot. That is safe because it serves no hits during that time.

use std::time::Duration;

use anyhow::Context;

use super::stream::{Replication, report};
use crate::config::Config;
use crate::wire::Connection;

/// What `synchronous_standby_names` means for us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standbys {
    /// The backend has no synchronous standbys.
    None,
    /// Commits wait for other standbys, and so can be streamed long before they are visible.
    Others,
    /// This proxy is listed as a synchronous standby.
    Eager,
}

impl Standbys {
    /// What is wrong with `*` in the list, and the remedy.
    pub const WILDCARD: (&str, &str) = (
        "synchronous_standby_names has *, so the backend would count this cache as a replica that \
         holds its commits",
        "list the standbys by name",
    );

    /// Interprets `setting` for the proxy called `name`. Fails if the list has a wildcard.
    pub fn read(setting: &str, name: &str) -> anyhow::Result<Self> {
        anyhow::ensure!(!Self::lists(setting, "*"), "{}; {}", Self::WILDCARD.0, Self::WILDCARD.1);
        Ok(match Self::lists(setting, name) {
            true => Self::Eager,
            false if setting.trim().is_empty() => Self::None,
            false => Self::Others,
        })
    }

    pub fn lists(setting: &str, name: &str) -> bool {
        let mut parts = setting.split(|mark: char| ",()\"".contains(mark) || mark.is_whitespace());
        parts.any(|listed| listed.eq_ignore_ascii_case(name))
    }
}

/// Reports every commit as applied, for as long as it is polled. Nothing may be served meanwhile.
pub async fn acknowledge_all(config: &Config) -> std::convert::Infallible {
    let mut warned = false;
    loop {
        if let Err(error) = acknowledge(config, &mut warned).await {
            tracing::debug!("cannot acknowledge commits while the cache is down: {error:#}");
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

async fn acknowledge(config: &Config, warned: &mut bool) -> anyhow::Result<()> {
    let name = ("application_name", config.name.as_str());
    let setting = Connection::open(&config.backend, &[name])
        .await?
        .query("SHOW synchronous_standby_names")
        .await?;
    if Standbys::read(&setting.concat().concat(), &config.name)? != Standbys::Eager {
        return Ok(());
    }
    let opened = Connection::open(&config.backend, &[("replication", "true"), name]).await;
    let mut connection = opened.inspect_err(|error| {
        if !std::mem::replace(warned, true) {
            tracing::warn!(
                "commits wait for this proxy, and its start may wait for them; \
                 allow it physical replication in pg_hba.conf: {error:#}"
            );
        }
    })?;
    let system = connection.query("IDENTIFY_SYSTEM").await?;
    let mut position =
        system.first().and_then(|row| row.get(2)).context("no WAL position")?.parse()?;
    connection.query(&format!("START_REPLICATION PHYSICAL {position}")).await?;
    loop {
        report(&mut connection, position, false).await?;
        // The backend counts a standby only once it has caught up, and does not announce that
        // moment. So the report is repeated even when nothing arrives.
        let wait = tokio::time::timeout(Duration::from_millis(100), connection.frame()).await;
        let Ok(frame) = wait else { continue };
        if let Replication::Data { end, .. } | Replication::Keepalive { position: end, .. } =
            Replication::read(&frame?)?
        {
            position = position.max(end);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Standbys;

    #[test]
    fn we_are_eager_only_when_listed_by_name() {
        let read = |setting| Standbys::read(setting, "cache_a").ok();
        assert_eq!(read(""), Some(Standbys::None));
        assert_eq!(read("cache_ab"), Some(Standbys::Others));
        assert_eq!(read("FIRST 2 (b,\"Cache_A\")"), Some(Standbys::Eager));
        assert_eq!(read("b,\r\n\tcache_a"), Some(Standbys::Eager));
        assert_eq!(read("ANY 1 (*)"), None);
    }
}
