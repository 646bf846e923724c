//! The sizes of the cache tables, for both the metrics and the dashboard.

use crate::cache::Generation;

/// The rows and bytes of each cache table, by its id.
pub async fn table_sizes(generation: &Generation) -> Vec<(usize, u64)> {
    let index = generation.index.read().await;
    generation.graph.table_ids().map(|table| index.size(table)).collect()
}
