//! The cache checks itself: now and then a hit goes to the backend instead, and the two answers are
//! compared.
//!
//! They were computed at two moments, so a difference counts only if no write can explain it:
//!
//! * A commit that the cache had and the backend did not show yet is ruled out beforehand. A sample
//!   is taken only of an answer whose last change the backend is known to show.
//! * A commit that the backend showed and the cache did not have yet is ruled out afterwards. We wait
//!   until the cache has passed all that the backend had then written. If the answer's stamps are
//!   still untouched and the catalog is the same, no write had a part in it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Cache, Generation, Memo, Moment};
use crate::sql::Likeness;
use crate::wire::frame;

/// How long a difference waits for the cache to catch up. After that it counts for nothing.
const PATIENCE: Duration = Duration::from_secs(10);

/// What the cache would have answered, and what the backend answers.
pub struct Sample {
    generation: Arc<Generation>,
    memo: Arc<Memo>,
    likeness: Likeness,
    /// The backend's `DataRow`s, as far as they could be the same as the memo's, and their number.
    rows: Mutex<(Vec<u8>, usize)>,
}

impl Sample {
    pub fn new(generation: &Arc<Generation>, memo: &Arc<Memo>, likeness: Likeness) -> Self {
        let (generation, memo) = (Arc::clone(generation), Arc::clone(memo));
        Self { generation, memo, likeness, rows: Mutex::default() }
    }

    pub fn add_row(&self, row: &[u8]) {
        let (rows, count) = &mut *self.rows.lock();
        *count += 1;
        if rows.len() + row.len() <= self.memo.rows().len() {
            rows.extend_from_slice(row);
        }
    }

    fn agrees(&self) -> bool {
        let (rows, count) = &*self.rows.lock();
        let mut theirs: Vec<_> = frame::split(rows).collect();
        let mut own: Vec<_> =
            frame::split(self.memo.rows()).take(self.memo.reply.row_count).collect();
        if self.likeness == Likeness::Rows {
            theirs.sort_unstable();
            own.sort_unstable();
        }
        *count == self.memo.reply.row_count && (self.likeness == Likeness::Count || theirs == own)
    }

    /// Compares the answers, once the backend's is complete, and acts on a real difference.
    pub async fn judge(self: Arc<Self>, cache: Arc<Cache>) {
        let (answered, sample) = (Moment::now(), Arc::clone(&self));
        let agrees = tokio::task::spawn_blocking(move || sample.agrees()).await.unwrap_or(true);
        if !agrees && self.is_unexplained(&cache, answered).await {
            let query = &self.memo.prepared.query;
            cache.counters.differences.add(1);
            cache.queries.distrust(query);
            tracing::error!(
                "the cache's answer differed from the backend's, so this shape is no longer cached: {}; \
                 CACHE VERIFY finds rows that differ, and CACHE FLUSH starts afresh",
                query.text
            );
        }
        cache.counters.samples.add(1);
    }

    async fn is_unexplained(&self, cache: &Cache, answered: Moment) -> bool {
        let freshness = &cache.freshness;
        freshness.wants_positions.notify_one();
        if !freshness.wait(PATIENCE, || freshness.positions().sent >= answered).await {
            return false;
        }
        // A commit with `synchronous_commit = off` is visible before it is flushed.
        let position = freshness.positions().inserted.reachable();
        freshness.expect(position);
        let caught_up = || freshness.applied() >= position && freshness.fresh_as_of() >= answered;
        freshness.wait(PATIENCE, || self.generation.is_retired() || caught_up()).await
            && self.memo.holds(&cache.stamps)
            && !self.generation.is_retired()
    }
}
