//! What an attempt at a batch passes on to its relay.

use std::sync::Arc;

use smallvec::SmallVec;

use super::statement::{Statement, Trial};

/// What a batch that is relayed after all has taught us, by the number of the message.
#[derive(Default)]
pub struct Notes {
    pub statements: SmallVec<[(usize, Arc<Statement>); 1]>,
    pub trials: Vec<(usize, Arc<Trial>)>,
    /// Whether the batch has a Bind, and so most likely runs the unnamed statement that it parses.
    pub binds: bool,
}

impl Notes {
    pub fn statement(&self, at: usize) -> Option<Arc<Statement>> {
        find(&self.statements, at)
    }

    pub fn trial(&self, at: usize) -> Option<Arc<Trial>> {
        find(&self.trials, at)
    }
}

fn find<T: Clone>(noted: &[(usize, T)], wanted: usize) -> Option<T> {
    noted.binary_search_by_key(&wanted, |(at, _)| *at).ok().map(|found| noted[found].1.clone())
}
