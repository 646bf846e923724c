//! The state of a running `CACHE VERIFY`, which the writer keeps from one round to the next.

use std::collections::BTreeSet;

use tokio::sync::oneshot;

use crate::cache::{GenerationId, Value};
use crate::upkeep::command::{VerifyReply, Violation};
use crate::upkeep::core::Fetched;

pub struct Verification {
    pub generation: GenerationId,
    /// The batches of fill values that are yet to be read.
    pub open: Vec<Vec<Value>>,
    pub stage: Stage,
    pub violations: BTreeSet<Violation>,
    pub reply: VerifyReply,
}

pub enum Stage {
    Idle,
    /// The fill daemon is reading some values, or their rows wait for the stream.
    Reading,
    /// Some values' rows have been read and replayed. The store matches them once the current batch
    /// is committed.
    Replayed(Fetched),
    /// Another thread compares a batch with the store.
    Comparing(Findings),
    /// Another thread counts the store's rows, which is the last step.
    Counting(Findings),
    Failed(String),
}

/// Receives the result of a check that runs on another thread.
pub type Findings = oneshot::Receiver<anyhow::Result<Vec<Violation>>>;
