//! An execution that the store cannot answer: serving the backend's last reply, or keeping its next.
//!
//! The header of `cache/capture.rs` explains when a kept reply is right.

use std::sync::Arc;
use std::time::Duration;

use super::Router;
use super::decision::{Keeps, Purpose};
use super::execution::Execution;
use super::recency::Recency;
use crate::cache::{Cache, Capture, Found, Keep, Memo, Moment, Source, Stripe, Waste};
use crate::sql::{Keepable, Reason};

/// A reply that took the backend this long is always worth the wait until it is settled.
const SLOW_QUERY: Duration = Duration::from_millis(10);

pub enum Outcome {
    Hit(Arc<Memo>),
    /// There is a kept reply, but the cache is not ready to serve it to this session.
    Late(Reason),
    Miss(Keeps),
}

impl Router {
    /// Looks for the execution's kept reply. If there is none, it prepares to keep the next.
    pub(super) async fn consult_kept(
        &mut self,
        execution: &Execution<'_>,
        keepable: &Keepable,
        recency: &mut Recency,
    ) -> Outcome {
        let Execution { view, prepared, purpose, .. } = *execution;
        let cache = Arc::clone(&self.proxy.cache);
        if prepared.query.is_distrusted() {
            return Outcome::Miss(Keeps::Not(Reason::Distrusted));
        }
        if let Some(memo) = self.find_kept(execution) {
            if purpose == Purpose::Rehearsal {
                return Outcome::Hit(memo);
            }
            let is_ready = (recency.is_met(view.level, &cache.freshness)
                || recency.meet(view.level, &cache.freshness, &mut self.alarm).await.is_ok())
                && await_settling(&memo, &cache).await
                && !view.generation.is_retired();
            // The stamps are read last, so that they have all that the positions above include.
            if memo.holds(&cache.stamps) {
                return if is_ready { Outcome::Hit(memo) } else { Outcome::Late(Reason::Behind) };
            }
            self.bury(execution, &memo);
        }
        Outcome::Miss(self.start_keeping(execution, keepable))
    }

    /// The execution's kept reply, if no change is known to have ended it.
    fn find_kept(&mut self, execution: &Execution<'_>) -> Option<Arc<Memo>> {
        let Execution { view, prepared, key: (id, bytes), .. } = *execution;
        let generation = &view.generation;
        let (memo, is_current) = match generation.memos.get(self.key(id, bytes), generation.id) {
            Found::Current(memo) => (memo, true),
            Found::Outdated(memo, _) => (memo, false),
            Found::Nothing => return None,
        };
        if !memo.is_kept() || memo.prepared.lineage != prepared.lineage {
            return None;
        } else if !memo.holds(&self.proxy.cache.stamps) {
            self.bury(execution, &memo);
            return None;
        } else if is_current {
            return Some(memo);
        }
        let memo = Arc::new(Memo { prepared: Arc::clone(prepared), ..Memo::clone(&memo) });
        self.insert(execution, &memo);
        Some(memo)
    }

    /// Drops a kept reply that a change has ended. One whose table is only on hold may yet be served.
    fn bury(&mut self, execution: &Execution<'_>, memo: &Memo) {
        if self.proxy.cache.stamps.latest(&memo.stripes) < u64::MAX {
            let (id, bytes) = execution.key;
            execution.view.generation.memos.remove(self.key(id, bytes));
            if matches!(&memo.source, Source::Backend(kept) if !kept.was_read()) {
                execution.prepared.query.keeping.waste(Waste::Lost);
            }
        }
    }

    fn start_keeping(&mut self, execution: &Execution<'_>, keepable: &Keepable) -> Keeps {
        let Execution { view, prepared, ref arguments, key: (id, bytes), purpose } = *execution;
        if view.written.is_some() {
            return Keeps::Not(Reason::Unkeepable("the transaction's writes".into()));
        } else if prepared.query.keeping.is_resting() {
            return Keeps::Not(Reason::Unkeepable("earlier ones that ended unread".into()));
        }
        if let Err(why) = Keepable::check_values(arguments.values.iter().filter_map(|it| it.bytes))
        {
            return Keeps::Not(why);
        }
        if purpose == Purpose::Explanation {
            return Keeps::Next(None);
        }
        self.key(id, bytes);
        let keep = Keep {
            generation: &view.generation,
            context: view.context.id,
            prepared,
            key: &self.key,
            stripes: keepable.tables.iter().copied().map(Stripe::of_any_change).collect(),
            formats: arguments.results.clone(),
        };
        Keeps::Next(Capture::begin(keep, &self.proxy.cache).map(Arc::new))
    }
}

/// Waits, briefly and if that pays, until a kept reply may be served. Returns whether it may.
async fn await_settling(memo: &Memo, cache: &Cache) -> bool {
    let Source::Backend(kept) = &memo.source else { return true };
    if memo.is_settled(&cache.freshness) {
        return true;
    }
    let start = Moment::now();
    if kept.cost < SLOW_QUERY && !cache.allowance.is_left(start) {
        return false;
    }
    let is_settled = cache.freshness.settle(kept.answered).await;
    let spared = if is_settled { kept.cost } else { Duration::ZERO };
    cache.allowance.spend(start.elapsed().saturating_sub(spared), start);
    is_settled
}
