//! Vacuuming the cache tables, beside the writer.
//!
//! Autovacuum goes by the clock, and in one of its pauses eviction can turn the store over many
//! times. Going by the rows that have left keeps the disk use within a multiple of `max_size`.

use tokio::task::JoinHandle;

use super::mirror::{control_name, table_name};
use crate::group::{Graph, TableId};
use crate::wire::{Address, connect_daemon};

/// A table is vacuumed once it has lost this much, and a quarter of its size.
const MIN_BYTES: u64 = 512 << 10;

#[derive(Default)]
pub struct Sweeper {
    /// For each table, how many bytes it had lost in all at its last vacuum.
    swept: Vec<u64>,
    running: Option<JoinHandle<()>>,
}

impl Sweeper {
    /// Starts to vacuum the tables that need it. `sizes` gives a table's bytes, and all it has lost.
    pub fn sweep(&mut self, store: &Address, graph: &Graph, sizes: impl Fn(TableId) -> (u64, u64)) {
        if self.running.as_ref().is_some_and(|task| !task.is_finished()) {
            return;
        }
        self.swept.resize(graph.tables.len(), 0);
        let mut names = Vec::new();
        for table in graph.table_ids() {
            let ((bytes, lost), swept) = (sizes(table), &mut self.swept[table.0]);
            // The count starts again with each generation.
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
        // Truncating would lock out the readers.
        let sql = format!("VACUUM (SKIP_LOCKED, TRUNCATE false, PARALLEL 0) {}", names.join(", "));
        let store = store.clone();
        self.running = Some(tokio::spawn(async move {
            let vacuum = async {
                let client = connect_daemon(&store, "accache sweeper").await?;
                anyhow::Ok(client.batch_execute(&sql).await?)
            };
            if let Err(error) = vacuum.await {
                tracing::debug!("cannot vacuum the store: {error:#}");
            }
        }));
    }
}
