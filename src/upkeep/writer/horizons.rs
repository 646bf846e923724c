//! From when on the stream has every change of a published table.
//!
//! The stream may lack the changes of a transaction that was open when a table joined the
//! publication, or when the slot was created. So each new table gets a *horizon*: a transaction id
//! later than those. Until all transactions up to it have ended, the table is not filled, and its
//! [`Stripe::of_any_change`] is held, so that no reply that read it is kept.

use hashbrown::HashMap;

use crate::cache::{BatchNumber, Generation, Stamps, Stripe};
use crate::catalog::{Catalog, Relation, Snapshot};
use crate::group::{Graph, KeyId};

/// The horizon of a table that is not in the stream.
const UNSTREAMED: u64 = u64::MAX;

#[derive(Default)]
pub struct Horizons {
    /// The horizons that have not been passed, by the tables' OIDs.
    open: HashMap<u32, u64>,
    /// The horizon that came with the running catalog.
    latest: u64,
}

impl Horizons {
    /// Moves on from the `old` generation to `graph`. The tables that have joined the publication
    /// get `horizon`, and the others keep theirs.
    pub fn renew(
        &mut self,
        stamps: &Stamps,
        old: &Generation,
        (catalog, graph): (&Catalog, &Graph),
        horizon: u64,
    ) {
        self.latest = horizon;
        let before = std::mem::take(&mut self.open);
        for table in graph.published() {
            let stays = |was: &Relation| was.membership == table.membership;
            let stays = old.graph.relation(table.oid).is_some_and(|was| stays(was));
            let horizon = match before.get(&table.oid) {
                _ if !catalog.is_streamed(table) => UNSTREAMED,
                None if stays => continue,
                Some(&known) if stays && known != UNSTREAMED => known,
                _ => horizon,
            };
            self.open.insert(table.oid, horizon);
            stamps.hold(Stripe::of_any_change(table.oid));
        }
        for oid in before.into_keys() {
            stamps.release(Stripe::of_any_change(oid));
        }
    }

    pub fn latest(&self) -> u64 {
        self.latest
    }

    /// Drops the horizons that `snapshot` is past, and returns whether there were any. Their tables
    /// are stamped with `batch`, since a reply from before may lack a change that is not streamed.
    pub fn pass(&mut self, stamps: &Stamps, snapshot: &Snapshot, batch: BatchNumber) -> bool {
        let count = self.open.len();
        for (oid, _) in self.open.extract_if(|_, horizon| *horizon < snapshot.xmin) {
            stamps.stamp([Stripe::of_any_change(oid)], batch);
            stamps.release(Stripe::of_any_change(oid));
        }
        self.open.len() < count
    }

    /// Whether every table that loading a value of `key` reads is in the change stream.
    pub fn are_streamed(&self, graph: &Graph, key: KeyId) -> bool {
        self.of_load(graph, key).all(|horizon| horizon != UNSTREAMED)
    }

    /// Whether values of `key` may be loaded now.
    pub fn are_passed(&self, graph: &Graph, key: KeyId) -> bool {
        self.open.is_empty() || self.of_load(graph, key).next().is_none()
    }

    fn of_load(&self, graph: &Graph, key: KeyId) -> impl Iterator<Item = u64> {
        let horizon = |key: KeyId| self.open.get(&graph[graph[key].table].relation.oid).copied();
        graph.reach([key]).into_iter().filter_map(horizon)
    }
}
