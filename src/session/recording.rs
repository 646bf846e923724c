//! Recording a relayed reply on its way to the client: for a sample, or in order to keep it.

use std::sync::Arc;

use super::pipeline::Kind;
use super::protocol::Protocol;
use super::statement::Trial;
use super::surroundings::Surroundings;
use crate::cache::{Capture, Moment};
use crate::router::{Recording, Standing};
use crate::sql::Does;
use crate::wire::{frame, tag};

/// Whether the message that `input` starts with must be read for the recording. A row that is too large
/// to keep need not be, and is passed on as it arrives.
pub fn takes_next(recording: &Recording, input: &[u8]) -> bool {
    match (recording, frame::peek(input)) {
        (Recording::Capture(capture), Ok(Some((tag::DATA_ROW, size)))) => capture.takes_row(size),
        _ => true,
    }
}

impl Protocol {
    /// Takes in one of the replies to a request that is being recorded.
    pub fn record(&mut self, recording: &Recording, frame: &[u8]) {
        match (recording, frame[0]) {
            (Recording::Sample(sample), tag::DATA_ROW) => sample.add_row(frame),
            (Recording::Sample(sample), tag::COMMAND_COMPLETE) => {
                self.samples.push(Arc::clone(sample));
            }
            (Recording::Capture(capture), tag::DATA_ROW) => capture.add_row(frame),
            _ => {}
        }
    }

    /// Takes in a notice. Unless it is one of its shape's own, no hit would have it. The backend raises
    /// some while it parses or plans, so it then counts against every reply that is under way.
    #[cold]
    pub fn take_notice(&mut self, frame: &[u8], now: Moment) {
        let is_own = match self.pipeline.awaited().next().map(|first| &first.kind) {
            Some(Kind::Parse(statement) | Kind::DeferredParse(statement)) => {
                let mut state = statement.state.lock();
                let is_own = state.listener.as_mut().is_some_and(|it| it.hear(frame));
                state.drew_notice |= !is_own;
                is_own
            }
            Some(Kind::Query(_, Some(trial))) => {
                trial.listener.lock().as_mut().is_some_and(|it| it.hear(frame))
            }
            _ => false,
        };
        if !is_own {
            self.backend.last_notice = now;
        }
    }

    /// Takes in the reply that ends a trial's execution, or suspends it at a limit on its rows.
    pub fn end_trial(&mut self, trial: &Trial, end: &[u8], around: &Surroundings<'_>) {
        let is_admitted = end[0] != tag::ERROR
            && around.generation.is_some_and(|generation| trial.succeed(&generation.catalog));
        if let Some(Recording::Capture(capture)) = &trial.recording {
            if is_admitted && end[0] == tag::COMMAND_COMPLETE && self.may_keep(capture) {
                capture.keep(end, self.backend.last_at_rest, around.now, &around.proxy.cache);
            } else {
                capture.abandon();
            }
        }
    }

    /// Whether the reply that has just ended is one that any session of the capture's context could have
    /// got. A portal may run long after it was bound, and a pipeline holds other statements before it.
    fn may_keep(&self, capture: &Capture) -> bool {
        let Standing::Known { terms, .. } = self.standing(&capture.generation) else {
            return false;
        };
        terms.context.as_ref().is_some_and(|context| context.id == capture.context)
            && terms.unlisted.is_none()
            && !self.transaction.done.contains(Does::WRITE)
            && self.backend.last_notice < capture.began
    }
}
