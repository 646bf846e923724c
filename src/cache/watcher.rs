//! A listener to the rows that change. The web tier is one, and purges HTTP caches.

use crate::catalog::Key;
use crate::group::{Graph, TableId};

/// Hears of every change to a cached table, whether or not the row is in the store. It is called
/// on the writer's thread, so it must not wait.
///
/// It hears nothing while no [`Generation`](super::Generation) runs, and a migration changes rows
/// without any being streamed. So whenever the generation is another one, any row may have changed.
pub trait Watcher: Send + Sync {
    /// The row with this replica identity is changing; without one, any row of the table may be.
    /// Readers may still get the old row.
    fn changing(&self, graph: &Graph, table: TableId, identity: Option<&Key>);

    /// Readers now get the new rows of all changes so far.
    fn published(&self);
}
