//! The one function that routes a statement.

use std::sync::Arc;

use super::Router;
use super::decision::{Decision, Purpose, Question, Route, Subject};
use super::execution::Execution;
use super::planner::Meaning;
use super::recency::Recency;
use super::view::View;
use crate::cache::{Found, Memo, Sample};
use crate::sql::Reason;

impl Router {
    /// Decides who answers the question, and has the store compute the answer if that is wanted.
    pub async fn route(
        &mut self,
        view: &View,
        recency: &mut Recency,
        question: Question<'_>,
    ) -> Decision {
        // An explanation goes the long way, since it shows the plan and the probes too.
        let memo = (question.read_committed && question.purpose != Purpose::Explanation)
            .then(|| self.recall(view, recency, question.subject))
            .flatten();
        let is_sample = memo.is_some() && self.is_sample_due(question);
        match memo {
            Some(memo) if !is_sample => Route::Memo(memo).into(),
            _ => Box::pin(self.decide(view, recency, question, is_sample)).await,
        }
    }

    /// The subject's memo, if it can be sent at once. Most hits need nothing more than this.
    fn recall(
        &mut self,
        view: &View,
        recency: &mut Recency,
        subject: Subject<'_>,
    ) -> Option<Arc<Memo>> {
        let (id, bytes) = memo_key(view, subject);
        let Found::Current(memo) =
            view.generation.memos.get(self.key(id, bytes), view.generation.id)
        else {
            return None;
        };
        let cache = &self.proxy.cache;
        // The position is read before the stamps. The writer stamps a batch before it publishes the
        // batch's position, so a change that the position includes cannot be missed in the stamps.
        let holds = recency.is_met(view.level, &cache.freshness)
            && memo.holds(&cache.stamps)
            && !view.generation.is_retired()
            && !memo.prepared.query.is_distrusted();
        (holds && recency.may_show(memo.changed, view.level, &cache.freshness)).then_some(memo)
    }

    /// Counts a hit, and says whether to compare it with the backend's answer.
    fn is_sample_due(&self, question: Question<'_>) -> bool {
        question.purpose == Purpose::Answer && self.proxy.cache.sampler.is_due()
    }

    async fn decide(
        &mut self,
        view: &View,
        recency: &mut Recency,
        question: Question<'_>,
        is_sample: bool,
    ) -> Decision {
        let (bound, arguments) = match question.subject {
            Subject::Bound { bound, arguments } => (Arc::clone(bound), Some(arguments)),
            Subject::Text(sql) => match self.understand(view, sql, None, None).await {
                Meaning::Query(bound) => (bound, None),
                Meaning::Control(control) => return Route::Control(control).into(),
                Meaning::Other(reason) => return Route::Backend(reason).into(),
            },
        };
        if !question.read_committed {
            return Route::Backend(Reason::Transaction).into();
        }
        let (key, mut proof, mut sample) = (memo_key(view, question.subject), None, None);
        let route = async {
            let execution = Execution::new(view, &bound, arguments, key, question.purpose)?;
            let route = self.execute(&execution, recency, &mut proof).await?;
            if let Route::Memo(memo) | Route::Store(Some(memo)) = &route
                && (is_sample || self.is_sample_due(question))
            {
                sample = self.sample(&execution, memo);
            }
            if sample.is_some() { Err(Reason::Sampled) } else { Ok(route) }
        };
        let route = route.await.unwrap_or_else(Route::Backend);
        Decision { route, bound: Some(bound), proof, sample }
    }

    /// Turns a hit into a sample, unless a comparison with the backend's answer could tell nothing.
    #[cold]
    fn sample(&mut self, execution: &Execution<'_>, memo: &Arc<Memo>) -> Option<Arc<Sample>> {
        let certainty = &memo.prepared.plan.certainty;
        let likeness = execution.parameters().likeness(certainty, memo.reply.row_count)?;
        if memo.changed > self.proxy.cache.freshness.visible() {
            return None;
        }
        // The store computes the next answer anew, so that the samples check the store too.
        let (generation, (id, bytes)) = (&execution.view.generation, execution.key);
        generation.memos.remove(self.key(id, bytes));
        Some(Arc::new(Sample::new(generation, memo, likeness)))
    }
}

/// The two parts of the key under which the subject's memo is kept.
fn memo_key<'a>(view: &View, subject: Subject<'a>) -> (u64, &'a [u8]) {
    match subject {
        Subject::Text(sql) => (view.context.id, sql),
        Subject::Bound { bound, arguments } => (bound.id, arguments),
    }
}
