//! Kept replies: memos that the backend has computed.
//!
//! The store cannot answer `SELECT count(*) FROM audit_log` if the table is only watched. But the
//! backend has just answered it, and the stream tells us when that answer ends. What is hard is to
//! place the reply in the stream's order, since we do not know the snapshot that it was read under:
//!
//! ```text
//! batch 40    a commit that the backend is known to show
//! batch 41    commit A, which is streamed, but waits for a standby and is not shown yet
//!             we note batch 40 and send the query; the reply lacks A
//!             commit B, with synchronous_commit = off, is shown but not flushed; the reply may have B
//!             the reply ends, and becomes a memo as of batch 40 that nobody may read yet
//! heartbeat   the catalog is unchanged, and the WAL is inserted up to position 900
//! batch 42    commit B; then position 900, and the memo is *settled*
//! ```
//!
//! Every commit that the reply may or may not have is now stamped with a batch after 40. If no such
//! stamp is on its tables, they were the same all along, and the reply is that of the cache's own state.
//!
//! * Noting batch 41 would pass A's stamp, and serve the reply without A for good.
//! * With the flush position, or with no wait at all, another session could get the reply with B, and
//!   then an answer from the store without B.
//! * Without the heartbeat, a view may have been replaced, so that the reply is of other tables.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::keeping::Waste;
use super::memo::Kept;
use super::{BatchNumber, Cache, Found, Generation, Memo, Moment, Prepared, Reply, Source, Stripe};
use crate::wire::reply;
use crate::wire::request::Formats;

/// No larger reply is kept, so that a session never buffers more than this.
const MAX_REPLY: u64 = 4 << 20;

/// A relayed execution whose reply is to be kept.
pub struct Capture {
    pub generation: Arc<Generation>,
    /// The id of the context that the reply will be served under.
    pub context: u64,
    /// A moment before any message of the execution was sent.
    pub began: Moment,
    prepared: Arc<Prepared>,
    key: Box<[u8]>,
    stripes: Box<[Stripe]>,
    formats: Formats,
    /// The last batch whose commits the backend was known to show before it got the query.
    as_of: BatchNumber,
    /// The `DataRow`s so far and their number, until the capture has ended, well or not.
    rows: Mutex<Option<(Vec<u8>, usize)>>,
}

/// An execution, and where its reply would be kept.
pub struct Keep<'a> {
    pub generation: &'a Arc<Generation>,
    pub context: u64,
    pub prepared: &'a Arc<Prepared>,
    pub key: &'a [u8],
    /// Those of the tables that it reads.
    pub stripes: Box<[Stripe]>,
    pub formats: Formats,
}

impl Capture {
    /// Starts a capture, which must be done before the query is sent. Returns `None` if the reply would
    /// be dead on arrival.
    pub fn begin(keep: Keep<'_>, cache: &Cache) -> Option<Self> {
        let Keep { generation, context, prepared, key, stripes, formats } = keep;
        let as_of = cache.freshness.visible();
        if cache.stamps.latest(&stripes) > as_of {
            // The batch of the last change may be gathering more. Once it has ended, the next try can succeed.
            cache.freshness.wants_commit.notify_one();
            prepared.query.keeping.waste(Waste::TooEarly);
            return None;
        }
        Some(Self {
            generation: Arc::clone(generation),
            context,
            began: Moment::now(),
            prepared: Arc::clone(prepared),
            key: key.into(),
            stripes,
            formats,
            as_of,
            rows: Mutex::new(Some((Vec::new(), 0))),
        })
    }

    /// Whether the capture goes on with a row of this size. If the reply gets too large, it ends here.
    pub fn takes_row(&self, size: usize) -> bool {
        let limit = (self.generation.memos.capacity / 16).min(MAX_REPLY);
        let fits = self.rows.lock().as_ref().is_some_and(|it| (it.0.len() + size) as u64 <= limit);
        if !fits {
            self.abandon();
        }
        fits
    }

    pub fn add_row(&self, row: &[u8]) {
        if let Some((rows, count)) = &mut *self.rows.lock() {
            rows.extend_from_slice(row);
            *count += 1;
        }
    }

    /// Ends the capture with nothing kept, unless it has ended already.
    pub fn abandon(&self) {
        if self.rows.lock().take().is_some() {
            self.prepared.query.keeping.waste(Waste::Lost);
        }
    }

    /// Ends the capture with the backend's `CommandComplete`, which had arrived by the moment `answered`.
    /// The backend must have described the result as the shape's admission does. `since` is a moment
    /// before the reply's transaction began, for within one the backend may go by an older catalog.
    pub fn keep(&self, complete: &[u8], since: Moment, answered: Moment, cache: &Cache) {
        let Self { generation, prepared, key, as_of, .. } = self;
        let description = prepared.admission.get().map(|admission| &admission.description);
        let Some((Ok(description), (rows, row_count))) = description
            .map(|it| reply::with_formats(it, &self.formats))
            .zip(self.rows.lock().take())
        else {
            return;
        };
        let kept = Kept::new(answered, answered.since(self.began));
        if cache.stamps.latest(&self.stripes) > *as_of
            || !cache.unsettled.add(&kept, since.min(self.began))
        {
            return prepared.query.keeping.waste(Waste::Lost);
        }
        // Another session's reply is settled sooner, and would never be if it were replaced all the time.
        if let Found::Current(other) = generation.memos.get(key, generation.id)
            && other.holds(&cache.stamps)
        {
            return;
        }
        let bytes = Bytes::from([&description[..], &rows, complete].concat());
        let (capacity, rows_start) = (bytes.len(), description.len());
        let memo = Memo {
            prepared: Arc::clone(prepared),
            reply: Reply { bytes, capacity, rows_start, row_count },
            stripes: self.stripes.clone(),
            as_of: *as_of,
            changed: *as_of,
            source: Source::Backend(kept),
        };
        let size = memo.bytes();
        generation.memos.insert(key, generation.id, Arc::new(memo), size);
        prepared.query.keeping.count_kept();
    }
}
