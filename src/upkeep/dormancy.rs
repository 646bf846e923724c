//! Doing without the change stream while there is no group.
//!
//! Even for an empty publication, the backend decodes all of its WAL and wakes us at every commit. A
//! proxy that has learned nothing, as under a workload that only writes, therefore holds no slot. It
//! is *dormant*. When its first group comes or its last one goes, the upkeep starts again, which
//! loses nothing since the store is empty or about to be.

use std::fmt;

use tokio::sync::mpsc;

use super::standby::Standbys;
use super::stream::Piece;
use crate::cache::Freshness;
use crate::config::Config;

/// Whether to be dormant. In eager mode the backend's commits wait for our stream, so there must be one.
pub fn suits(config: &Config, standbys: Standbys) -> bool {
    config.groups.is_empty() && standbys != Standbys::Eager
}

/// Ends the upkeep's tasks, so that they start again with a stream or without. It is no fault.
#[derive(Debug)]
pub struct Turn;

impl fmt::Display for Turn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("starting or ending the change stream")
    }
}

/// Stands in for the stream. With no table, no change can lie before any position, so each is reached
/// as soon as somebody waits for it.
pub async fn pass_positions(
    freshness: &Freshness,
    pieces: mpsc::Sender<Piece>,
) -> anyhow::Result<()> {
    loop {
        if let Some(position) = freshness.missing() {
            freshness.set_received(position);
            pieces.send(Piece { end: Some(position), ..Piece::default() }).await?;
        }
        freshness.wants_marker.notified().await;
    }
}
