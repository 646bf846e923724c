//! Replies kept in memory.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;

use super::{BatchNumber, GenerationId, Prepared, Stamps, Stripe, Value};

/// The store's reply to one execution.
#[derive(Clone)]
pub struct Reply {
    /// A `RowDescription`, the `DataRow`s and a `CommandComplete`.
    pub bytes: Bytes,
    /// The size of the buffer that holds them.
    pub capacity: usize,
    pub rows_start: usize,
    pub row_count: usize,
}

/// A reply, and what tells whether it is still right.
pub struct Memo {
    pub prepared: Arc<Prepared>,
    pub reply: Reply,
    pub stripes: Box<[Stripe]>,
    /// The reply is that of the store after this batch.
    pub as_of: BatchNumber,
    /// The last batch that had a part in it.
    pub changed: BatchNumber,
    pub credit: Arc<Credit>,
}

/// What the hit counter needs of a memo. It is kept apart, so that the counter keeps no reply alive.
pub struct Credit {
    pub generation: GenerationId,
    /// The values to which its hits are credited.
    pub entries: Box<[Value]>,
    /// The hits that have not been credited yet.
    pub hits: AtomicU64,
}

impl Memo {
    pub fn holds(&self, stamps: &Stamps) -> bool {
        stamps.latest(&self.stripes) <= self.as_of
    }

    pub fn description(&self) -> &[u8] {
        &self.reply.bytes[..self.reply.rows_start]
    }

    /// The rows and the `CommandComplete`.
    pub fn rows(&self) -> &[u8] {
        &self.reply.bytes[self.reply.rows_start..]
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.reply.capacity
            + size_of_val(&*self.stripes)
            + size_of::<Credit>()
            + size_of_val(&*self.credit.entries)
    }
}
