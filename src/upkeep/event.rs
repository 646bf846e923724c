//! What the other tasks report to the writer. Streamed changes have a queue of their own.

use std::sync::Arc;

use super::job::{Job, Outcome};
use crate::cache::Moment;
use crate::catalog::{Catalog, Lsn, Snapshot};
use crate::config::Config;
use crate::group::Graph;

pub enum Event {
    /// A heartbeat that found the catalog unchanged. Once the stream has reached `position`, the
    /// cache is fresh as of `sent`.
    Heartbeat {
        sent: Moment,
        position: Lsn,
        snapshot: Snapshot,
        /// Whether the catalog is known to be unchanged even by the last commits that `snapshot` sees.
        is_thorough: bool,
        /// Whether the backend's commits wait for this proxy, as for a synchronous standby.
        eager: bool,
    },
    /// The catalog or the configuration has changed.
    Schema(Box<Schema>),
    /// A function or its like has been dropped, which may have existed unseen by any heartbeat.
    Dropped,
    /// A snapshot that the WAL position query took.
    Snapshot(Snapshot),
    /// The fill daemon has finished a job.
    Fetched(Job, Outcome),
}

/// The backend's catalog, and the graph of the configured groups over it. The publication has been
/// amended to fit, as far as locks allowed.
pub struct Schema {
    pub config: Arc<Config>,
    pub catalog: Catalog,
    pub graph: Graph,
    /// A transaction id later than that of every transaction that was running when the catalog was
    /// read. A newly published table is not filled until all earlier transactions have ended.
    pub horizon: u64,
}
