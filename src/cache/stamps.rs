//! Stamps, which tell a reader whether the rows behind an answer have changed since.
//!
//! An answer depends on triples: a key column by which the query enters the graph, the value there,
//! and a table that the query reaches from it. When a row changes, the writer walks up the RCCs to
//! all the values that lead to it, and *stamps* those triples with the number of its current batch.
//!
//! Take the RCCs `customer.id -> orders.customer_id` and `orders.id -> line.order_id`, and three
//! memos that were computed after batch 40:
//!
//! ```text
//! A  customer 7's name           (customer.id, 7, customer)
//! B  customer 7's order lines    (customer.id, 7, customer), (…, 7, orders), (…, 7, line)
//! C  customer 8's order lines    (customer.id, 8, customer), (…, 8, orders), (…, 8, line)
//! ```
//!
//! Batch 41 adds a line to order 500, which is customer 7's. That stamps `(line.order_id, 500, line)`,
//! `(orders.id, 500, line)` and `(customer.id, 7, line)` with 41. B now has a stamp that is later
//! than 40, and is computed again. A and C still hold.
//!
//! A whole table has no RCCs that lead to it. A change of its row stamps the old and the new value in
//! each of its keys, and the reader finds out which of them it depends on (`probe.rs`).
//!
//! Triples are hashed to a million *stripes*, each of which holds the last batch that stamped it, so
//! the memory is fixed. A collision costs a needless recomputation, and never a wrong answer. Tables
//! are hashed by their OIDs, so that a stamp means the same under every graph.
//!
//! A reply that the backend computed may depend on rows that are not in the store. For those, each
//! published table has one more stripe, [`Stripe::of_any_change`].

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};

/// Counts the batches in which the writer changes the store.
pub type BatchNumber = u64;

const STRIPES: usize = 1 << 20;

/// The first stripes stand for whole tables. Every query depends on those of its tables.
const TABLE_STRIPES: usize = 1 << 16;

/// As many again stand for any change of a table. These two kinds can be held.
const HELD_STRIPES: usize = 2 * TABLE_STRIPES;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripe(u32);

#[expect(clippy::cast_possible_truncation, reason = "stripe numbers are below 2^20")]
impl Stripe {
    /// The stripe that ends all that was computed from a table's rows in the store.
    pub fn of_table(oid: u32) -> Self {
        Self((oid as usize % TABLE_STRIPES) as u32)
    }

    /// The stripe of all of a published table's rows on the backend, cached or not.
    ///
    /// Every streamed change stamps it, and so does whatever may have changed rows unseen: a
    /// migration, joining or leaving the graph or the publication, a restart and `CACHE FLUSH`.
    /// Fills and evictions do not. It is held for as long as the stream may miss changes of the
    /// table. It says nothing of a table that is not among [`Graph::published`].
    pub fn of_any_change(oid: u32) -> Self {
        Self((TABLE_STRIPES + oid as usize % TABLE_STRIPES) as u32)
    }

    /// The stripe of the rows of `table` that a query reaches from `value` in `key`.
    pub fn of_value(graph: &Graph, key: KeyId, value: &Key, table: TableId) -> Self {
        let [entered, reached] = [graph[key].table, table].map(|table| graph[table].relation.oid);
        let triple = (entered, &graph[key].columns, value.as_bytes(), reached);
        let hash = foldhash::quality::FixedState::default().hash_one(triple);
        Self((HELD_STRIPES + hash as usize % (STRIPES - HELD_STRIPES)) as u32)
    }
}

pub struct Stamps {
    stripes: Box<[AtomicU64]>,
    /// For each stripe of a table, how many reasons there are to serve nothing that depends on it.
    holds: Box<[AtomicU64]>,
}

impl Default for Stamps {
    fn default() -> Self {
        let zeros = |count| (0..count).map(|_| AtomicU64::new(0)).collect();
        Self { stripes: zeros(STRIPES), holds: zeros(HELD_STRIPES) }
    }
}

impl Stamps {
    pub fn stamp(&self, stripes: impl IntoIterator<Item = Stripe>, batch: BatchNumber) {
        stripes.into_iter().for_each(|stripe| self.stripes[stripe.0 as usize].store(batch, SeqCst));
    }

    /// The last batch that touched any of `stripes`. A held table gives `u64::MAX`, so that no answer
    /// from it is accepted.
    pub fn latest(&self, stripes: &[Stripe]) -> BatchNumber {
        let latest = |stripe: &Stripe| match self.holds.get(stripe.0 as usize) {
            Some(holds) if holds.load(SeqCst) > 0 => u64::MAX,
            _ => self.stripes[stripe.0 as usize].load(SeqCst),
        };
        stripes.iter().map(latest).max().unwrap_or(0)
    }

    /// Stops the hits that depend on a stripe of a table until [`Self::release`] is called, without
    /// ending their memos.
    pub fn hold(&self, stripe: Stripe) {
        self.holds[stripe.0 as usize].fetch_add(1, SeqCst);
    }

    pub fn release(&self, stripe: Stripe) {
        self.holds[stripe.0 as usize].fetch_sub(1, SeqCst);
    }

    pub fn release_all(&self) {
        self.holds.iter().for_each(|holds| holds.store(0, SeqCst));
    }
}
