//! Per-value invalidation in fixed memory.
//!
//! A query depends on triples: an entry point's key column, its value, and a table that the query
//! reaches from there. A change to an order line of customer 7 stamps (`customer.id`, 7,
//! `order_line`), and so leaves alone customer 8's joins and customer 7's plain lookup.
//!
//! Triples are hashed to a million *stripes*, each of which holds the number of the last batch that
//! touched it. A collision costs a needless recomputation, and never a wrong answer.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::catalog::Key;
use crate::group::{KeyId, TableId};

/// Counts the batches in which the writer changes the store.
pub type BatchNumber = u64;

const STRIPES: usize = 1 << 20;

/// The first stripes stand for whole tables. Every query depends on those of its tables.
const TABLE_STRIPES: usize = 1 << 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stripe(u32);

#[expect(clippy::cast_possible_truncation, reason = "stripe numbers are below 2^20")]
impl Stripe {
    pub fn of_table(table: TableId) -> Self {
        Self((table.0 % TABLE_STRIPES) as u32)
    }

    pub fn of_value(key: KeyId, value: &Key, table: TableId) -> Self {
        let hash =
            foldhash::quality::FixedState::default().hash_one((key, value.as_bytes(), table));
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

    /// The last batch that touched any of `stripes`. A held table counts as touched by all to come.
    pub fn latest(&self, stripes: &[Stripe]) -> BatchNumber {
        let latest = |stripe: &Stripe| match self.holds.get(stripe.0 as usize) {
            Some(holds) if holds.load(SeqCst) > 0 => u64::MAX,
            _ => self.stripes[stripe.0 as usize].load(SeqCst),
        };
        stripes.iter().map(latest).max().unwrap_or(0)
    }

    /// Stops hits on a table until the hold is dropped, without ending its memos.
    pub fn hold(&self, table: TableId) {
        self.holds[Stripe::of_table(table).0 as usize].fetch_add(1, SeqCst);
    }

    pub fn release(&self, table: TableId) {
        self.holds[Stripe::of_table(table).0 as usize].fetch_sub(1, SeqCst);
    }

    pub fn release_all(&self) {
        self.holds.iter().for_each(|holds| holds.store(0, SeqCst));
    }
}
