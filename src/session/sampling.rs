//! Turning a hit into a sample: the batch is relayed, and the backend's rows are compared with ours.

use std::sync::Arc;

use super::Session;
use super::attempt::Attempt;
use super::route::{Execution, Route};
use super::statement::{Statement, Trial};
use crate::cache::Sample;
use crate::sql::Reason;

impl Session {
    /// Counts a query, and says whether to sample it if it is a hit.
    pub(super) fn is_sample_due(&self, attempt: &Attempt<'_>) -> bool {
        !attempt.missed && !attempt.view.rehearsal && self.proxy.cache.sampler.is_due()
    }

    /// The trial that compares the route's answer with the backend's, if that could tell anything.
    #[cold]
    pub(super) fn sample(
        &mut self,
        attempt: &mut Attempt<'_>,
        route: &Route,
        execution: &Execution<'_>,
        statement: Option<&Arc<Statement>>,
    ) -> Option<Arc<Trial>> {
        let (Route::Memo(memo) | Route::Store(Some(memo))) = route else { return None };
        let generation = &attempt.view.generation;
        let arguments = execution.arguments().ok()?;
        let parameters = attempt.view.parameters(&memo.prepared, &arguments.values);
        let likeness = parameters.likeness(&memo.prepared.plan.certainty, memo.row_count)?;
        if memo.changed > self.proxy.cache.freshness.visible() {
            return None;
        }
        // The store computes the next answer anew, so that the samples check the store too.
        generation.memos.remove(self.key(execution.key.0, execution.key.1));
        let sample = Sample::new(generation, memo, likeness);
        attempt.missed = true;
        self.relay_because::<()>(Reason::Sampled);
        Some(Trial::new(&memo.prepared, statement, Some(sample)))
    }
}
