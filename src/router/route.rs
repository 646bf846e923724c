//! The one function that routes a statement.

use std::sync::Arc;

use super::Router;
use super::decision::{Decision, Evidence, Keeps, Purpose, Question, Recording, Route, Subject};
use super::execution::Execution;
use super::kept::Outcome;
use super::planner::{Meaning, why_unkept};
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
            && memo.is_settled(&cache.freshness)
            && memo.holds(&cache.stamps)
            && !view.generation.is_retired()
            && !memo.prepared.query.is_distrusted()
            && view.check_written(&memo.prepared).is_ok();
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
                Meaning::Session(script) => return Route::Session(script).into(),
                Meaning::Other(reason) if question.purpose == Purpose::Explanation => {
                    let keeps = why_unkept(view, sql).map(Keeps::Not);
                    let evidence = Some(Box::new(Evidence { proof: None, keeps }));
                    return Decision { evidence, ..Route::Backend(reason).into() };
                }
                Meaning::Other(reason) => return Route::Backend(reason).into(),
            },
        };
        if !question.read_committed {
            return Route::Backend(Reason::Transaction).into();
        } else if let Err(reason) = view.check_written(&bound.prepared) {
            return Route::Backend(reason).into();
        }
        let (key, purpose) = (memo_key(view, question.subject), question.purpose);
        let mut evidence = (purpose == Purpose::Explanation).then(Box::<Evidence>::default);
        let execution = match Execution::new(view, &bound, arguments, key, purpose) {
            Ok(execution) => execution,
            Err(reason) => return Route::Backend(reason).into(),
        };
        let (prepared, mut recording) = (&bound.prepared, None);
        let mut route = match &prepared.in_store {
            Ok(in_store) => self.execute(&execution, in_store, recency, &mut evidence).await,
            Err(reason) => Err(reason.clone()),
        };
        let mut is_promising = prepared.in_store.is_ok();
        if let (Err(reason), Some(keepable)) = (&route, &prepared.keepable)
            && (prepared.in_store.is_err() || is_lasting(reason))
        {
            let outcome = self.consult_kept(&execution, keepable, recency).await;
            is_promising |= !matches!(outcome, Outcome::Miss(Keeps::Not(_)));
            match (outcome, &mut evidence) {
                (Outcome::Hit(memo), _) => route = Ok(Route::Memo(memo)),
                (Outcome::Late(reason), Some(_)) => route = Err(reason),
                (Outcome::Miss(keeps), Some(evidence)) => evidence.keeps = Some(keeps),
                (Outcome::Miss(Keeps::Next(capture)), None) => {
                    recording = capture.map(Recording::Capture);
                }
                // The shape's statistics keep the reason why the store cannot answer, which has a remedy.
                (Outcome::Late(_) | Outcome::Miss(Keeps::Not(_)), None) => {}
            }
        }
        // The wait for the cache may have brought word of a new trigger or cascade.
        route = route.and_then(|route| view.check_written(prepared).map(|()| route));
        if let Ok(Route::Memo(memo) | Route::Store(Some(memo))) = &route
            && (is_sample || self.is_sample_due(question))
            && let Some(sample) = self.sample(&execution, memo)
        {
            (route, recording) = (Err(Reason::Sampled), Some(Recording::Sample(sample)));
        }
        let route = route.unwrap_or_else(Route::Backend);
        // Without its plan, a shape that is not being kept is relayed like any that cannot hit.
        Decision { route, bound: is_promising.then_some(bound), recording, evidence }
    }

    /// Turns a hit into a sample, unless a comparison with the backend's answer could tell nothing.
    #[cold]
    fn sample(&mut self, execution: &Execution<'_>, memo: &Arc<Memo>) -> Option<Arc<Sample>> {
        let likeness = execution.likeness(memo.reply.row_count)?;
        if memo.changed > self.proxy.cache.freshness.visible() {
            return None;
        }
        let (generation, (id, bytes)) = (&execution.view.generation, execution.key);
        // The store computes the next answer anew, so that the samples check the store too.
        if !memo.is_kept() {
            generation.memos.remove(self.key(id, bytes));
        }
        Some(Arc::new(Sample::new(generation, memo, likeness)))
    }
}

/// Whether the store will miss for this reason every time. Where it is about to hit, a kept reply
/// would only hide its answer, which fewer writes end.
fn is_lasting(reason: &Reason) -> bool {
    matches!(reason, Reason::Incomplete { loads: false, .. } | Reason::Value(_) | Reason::Unsafe(_))
}

/// The two parts of the key under which the subject's memo is kept.
fn memo_key<'a>(view: &View, subject: Subject<'a>) -> (u64, &'a [u8]) {
    match subject {
        Subject::Text(sql) => (view.context.id, sql),
        Subject::Bound { bound, arguments } => (bound.id, arguments),
    }
}
