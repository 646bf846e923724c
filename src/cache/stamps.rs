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
//! Triples are hashed to a million *stripes*, each of which holds the last batch that stamped it, so
//! the memory is fixed. A collision costs a needless recomputation, and never a wrong answer. Tables
//! are hashed by their OIDs, so that a stamp means the same under every graph.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::catalog::Key;
use crate::group::{CacheTable, Graph, KeyId, TableId};

/// Counts the batches in which the writer changes the store.
pub type BatchNumber = u64;

const STRIPES: usize = 1 << 20;

/// The first stripes stand for whole tables. Every query depends on those of its tables.
const TABLE_STRIPES: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripe(u32);

#[expect(clippy::cast_possible_truncation, reason = "stripe numbers are below 2^20")]
impl Stripe {
    pub fn of_table(table: &CacheTable) -> Self {
        Self((table.relation.oid as usize % TABLE_STRIPES) as u32)
    }

    /// The stripe of the rows of `table` that a query reaches from `value` in `key`.
    pub fn of_value(graph: &Graph, key: KeyId, value: &Key, table: TableId) -> Self {
        let [entered, reached] = [graph[key].table, table].map(|table| graph[table].relation.oid);
        let triple = (entered, &graph[key].columns, value.as_bytes(), reached);
        let hash = foldhash::quality::FixedState::default().hash_one(triple);
        Self((TABLE_STRIPES + hash as usize % (STRIPES - TABLE_STRIPES)) as u32)
    }
}

pub struct Stamps {
    stripes: Box<[AtomicU64]>,
    /// For each table stripe, how many reasons there are to serve nothing from its table.
    holds: Box<[AtomicU64]>,
}

impl Default for Stamps {
    fn default() -> Self {
        let zeros = |count| (0..count).map(|_| AtomicU64::new(0)).collect();
        Self { stripes: zeros(STRIPES), holds: zeros(TABLE_STRIPES) }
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

    /// Stops hits on a table until [`Self::release`] is called, without ending its memos.
    pub fn hold(&self, table: &CacheTable) {
        self.holds[Stripe::of_table(table).0 as usize].fetch_add(1, SeqCst);
    }

    pub fn release(&self, table: &CacheTable) {
        self.holds[Stripe::of_table(table).0 as usize].fetch_sub(1, SeqCst);
    }

    pub fn release_all(&self) {
        self.holds.iter().for_each(|holds| holds.store(0, SeqCst));
    }
}
