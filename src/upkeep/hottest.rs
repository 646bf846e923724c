//! The file of the hottest fill values, from which a restarted proxy loads them again.
//!
//! ```json
//! {"version": 1, "values": [["customer.id", ["7"]], ["customer.id", ["3"]]]}
//! ```
//!
//! The hottest comes first. The file is only a hint: every row is read from the backend anew.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::Command;
use crate::cache::Cache;
use crate::catalog::Key;

const VERSION: u32 = 1;
const MAX_VALUES: usize = 100_000;
const INTERVAL: Duration = Duration::from_mins(1);

/// How long the writer gets to list its values.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    values: Vec<(String, Vec<String>)>,
}

/// Reads the values, each with the name of its column, hottest last. A missing or damaged file
/// gives none.
pub fn read(file: &Path) -> Vec<(String, Key)> {
    let Ok(bytes) = std::fs::read(file) else { return Vec::new() };
    let Ok(Contents { version: VERSION, values }) = serde_json::from_slice(&bytes) else {
        tracing::warn!("cannot read {}, so the cache starts cold", file.display());
        return Vec::new();
    };
    values.into_iter().rev().map(|(column, parts)| (column, parts.into_iter().collect())).collect()
}

/// Saves the values periodically, so that a crash does not lose them.
pub async fn keep(file: &Path, cache: &Cache, writer: &mpsc::Sender<Command>) -> Infallible {
    loop {
        tokio::time::sleep(INTERVAL).await;
        save(file, cache, writer).await;
    }
}

/// Writes the writer's hottest values to `file`. If the cache is not running, the file is left as
/// it is.
pub async fn save(file: &Path, cache: &Cache, writer: &mpsc::Sender<Command>) {
    let (reply, list) = oneshot::channel();
    let list =
        async { writer.send(Command::Hottest(MAX_VALUES, reply)).await.ok().and(list.await.ok()) };
    if cache.generation().is_err() {
        return;
    }
    let Ok(Some(values)) = tokio::time::timeout(PATIENCE, list).await else { return };
    let path = file.to_owned();
    let write = move || {
        let parts = |value: Key| value.parts().flatten().map(String::from).collect();
        let values = values.into_iter().map(|(column, value)| (column, parts(value))).collect();
        crate::store::replace_file(
            &path,
            &serde_json::to_vec(&Contents { version: VERSION, values })?,
        )
    };
    if let Ok(Err(error)) = tokio::task::spawn_blocking(write).await {
        tracing::warn!("cannot write {}: {error:#}", file.display());
    }
}
