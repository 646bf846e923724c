//! Replies kept in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;

use super::{BatchNumber, Freshness, GenerationId, Moment, Prepared, Stamps, Stripe, Value};

/// The reply to one execution.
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
#[derive(Clone)]
pub struct Memo {
    pub prepared: Arc<Prepared>,
    pub reply: Reply,
    pub stripes: Box<[Stripe]>,
    /// The reply is that of the cache's state after this batch.
    pub as_of: BatchNumber,
    /// The last batch that had a part in it.
    pub changed: BatchNumber,
    pub source: Source,
}

/// Who computed a memo.
#[derive(Clone)]
pub enum Source {
    Store(Arc<Credit>),
    /// It is a kept reply ([`super::capture`]).
    Backend(Arc<Kept>),
}

pub struct Kept {
    /// A moment after the backend took the reply's snapshot.
    pub answered: Moment,
    /// How long the backend took.
    pub cost: Duration,
    was_read: AtomicBool,
    /// Whether it has ended before it was settled ([`super::unsettled`]).
    is_void: AtomicBool,
}

/// What the hit counter needs of a memo. It is kept apart, so that the counter keeps no reply alive.
pub struct Credit {
    pub generation: GenerationId,
    /// The values to which its hits are credited.
    pub entries: Box<[Value]>,
    /// The hits that have not been credited yet.
    pub hits: AtomicU64,
}

impl Kept {
    pub(super) fn new(answered: Moment, cost: Duration) -> Arc<Self> {
        Arc::new(Self { answered, cost, was_read: false.into(), is_void: false.into() })
    }

    pub(super) fn void(&self) {
        self.is_void.store(true, SeqCst);
    }

    pub fn was_read(&self) -> bool {
        self.was_read.load(Relaxed)
    }

    pub(super) fn note_read(&self) {
        if !self.was_read() {
            self.was_read.store(true, Relaxed);
        }
    }
}

impl Memo {
    pub fn is_kept(&self) -> bool {
        matches!(self.source, Source::Backend(_))
    }

    /// Whether the stamps have every change that the reply may show. Ask this before [`Self::holds`].
    pub fn is_settled(&self, freshness: &Freshness) -> bool {
        match &self.source {
            Source::Store(_) => true,
            Source::Backend(kept) => freshness.settled_as_of() >= kept.answered,
        }
    }

    pub fn holds(&self, stamps: &Stamps) -> bool {
        stamps.latest(&self.stripes) <= self.as_of
            && !matches!(&self.source, Source::Backend(kept) if kept.is_void.load(SeqCst))
    }

    pub fn description(&self) -> &[u8] {
        &self.reply.bytes[..self.reply.rows_start]
    }

    /// The rows and the `CommandComplete`.
    pub fn rows(&self) -> &[u8] {
        &self.reply.bytes[self.reply.rows_start..]
    }

    pub fn bytes(&self) -> usize {
        let source = match &self.source {
            Source::Store(credit) => size_of::<Credit>() + size_of_val(&*credit.entries),
            Source::Backend(_) => size_of::<Kept>(),
        };
        size_of::<Self>() + self.reply.capacity + size_of_val(&*self.stripes) + source
    }
}
