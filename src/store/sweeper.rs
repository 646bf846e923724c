//! Vacuuming the cache tables, beside the writer.
//!
//! Autovacuum wakes at fixed intervals, and between two of them eviction can replace the store's
//! contents many times over. We vacuum by the amount that was deleted instead, so that new rows
//! mostly take the room of old ones.

use tokio::task::JoinHandle;

use super::mirror::{control_name, table_name};
use crate::group::{Graph, TableId};
use crate::wire::{Address, DaemonPool};

/// A table is vacuumed once the bytes deleted from it exceed both this and a quarter of its size.
const MIN_BYTES: u64 = 512 << 10;

/// Decides when to vacuum, and runs one `VACUUM` at a time in the background.
pub struct Sweeper {
    store: DaemonPool,
    /// For each table, the running total of its deleted bytes at its last vacuum.
    swept: Vec<u64>,
    running: Option<JoinHandle<()>>,
}

impl Sweeper {
    pub fn new(store: &Address) -> anyhow::Result<Self> {
        let store = DaemonPool::new(store.clone(), "accache sweeper")?;
        Ok(Self { store, swept: Vec::new(), running: None })
    }

    /// Starts to vacuum the tables that need it, unless a vacuum is still running. `sizes` gives a
    /// table's current bytes and the running total of its deleted bytes.
    pub fn sweep(&mut self, graph: &Graph, sizes: impl Fn(TableId) -> (u64, u64)) {
        if self.running.as_ref().is_some_and(|task| !task.is_finished()) {
            return;
        }
        self.swept.resize(graph.tables.len(), 0);
        let mut names = Vec::new();
        for table in graph.table_ids() {
            let ((bytes, lost), swept) = (sizes(table), &mut self.swept[table.0]);
            // The running total starts from zero in each generation, so it may be below what we
            // remember.
            *swept = lost.min(*swept);
            if lost - *swept > MIN_BYTES.max(bytes / 4) {
                *swept = lost;
                names.push(table_name(&graph[table]));
                names.extend(graph.controls(table).map(control_name));
            }
        }
        if names.is_empty() {
            return;
        }
        // To truncate the empty pages at a table's end takes a lock that would block the readers.
        let sql = format!("VACUUM (SKIP_LOCKED, TRUNCATE false, PARALLEL 0) {}", names.join(", "));
        let store = self.store.clone();
        self.running = Some(tokio::spawn(async move {
            let vacuum = async { anyhow::Ok(store.get().await?.batch_execute(&sql).await?) };
            if let Err(error) = vacuum.await {
                tracing::debug!("cannot vacuum the store: {error:#}");
            }
        }));
    }
}
