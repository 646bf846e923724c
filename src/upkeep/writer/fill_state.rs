//! What the writer remembers about fills: which values wait, which jobs are under way, and which
//! values could not be loaded.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tokio::sync::mpsc;

use crate::cache::Value;
use crate::catalog::{Lsn, Snapshot};
use crate::upkeep::core::Fetched;
use crate::upkeep::job::Job;
use crate::upkeep::queue::LoadQueue;

/// How long to wait after a fill or a write to the store has failed.
pub const RETRY: Duration = Duration::from_millis(200);

/// How long a value that was too large is not tried again.
pub const REFUSAL: Duration = Duration::from_mins(1);

/// The first pause for a value with a row that cannot be read or stored. A write may soon repair
/// that row, so the pause starts short, and doubles up to [`REFUSAL`].
pub const FIRST_REFUSAL: Duration = Duration::from_secs(2);

/// While this many values are queued, a cache miss does not add another.
const MAX_QUEUED: usize = 10_000;

pub struct FillState {
    pub jobs: mpsc::UnboundedSender<Job>,
    pub queue: LoadQueue,
    /// The replay log's marks for the jobs that are running, or whose rows wait for the stream.
    pub marks: Vec<usize>,
    /// The jobs whose rows wait for the stream to reach the given position.
    pub fetched: Vec<(Job, Fetched, Snapshot, Lsn)>,
    pub refused: HashMap<Value, Refusal>,
    /// The earliest start of the next fill.
    pub not_before: Instant,
    /// The earliest start of the next fill of a key that is not a fill column.
    pub references_not_before: Instant,
    /// When the warm-up last queued values.
    pub warmed: Instant,
}

/// Why a value is not loaded, and until when.
pub struct Refusal {
    pub why: String,
    pub until: Instant,
    pub pause: Duration,
}

impl FillState {
    pub fn new(jobs: mpsc::UnboundedSender<Job>) -> Self {
        let now = Instant::now();
        Self {
            jobs,
            queue: LoadQueue::default(),
            marks: Vec::new(),
            fetched: Vec::new(),
            refused: HashMap::new(),
            not_before: now,
            references_not_before: now,
            warmed: now,
        }
    }

    /// Forgets the queued and refused values of the previous generation. Jobs of that generation
    /// are dropped as they come back.
    pub fn restart(&mut self) {
        self.queue = LoadQueue::default();
        self.refused.clear();
    }

    pub fn enqueue(&mut self, values: impl Iterator<Item = Value>) {
        values.for_each(|value| self.queue.push(value));
    }

    pub fn is_waiting(&self) -> bool {
        self.queue.count() > 0
    }

    /// When to look at the queue again: after `pause`, or as soon as a waiting fill may start.
    pub fn next_turn(&self, pause: Duration) -> Instant {
        let now = Instant::now();
        let paced = self.is_waiting() && self.not_before > now;
        if paced { self.not_before.min(now + pause) } else { now + pause }
    }

    /// Whether a miss on `value` should have it loaded.
    pub fn accepts(&self, value: &Value) -> bool {
        self.queue.count() < MAX_QUEUED && self.refusal(value).is_none()
    }

    /// Why `value` is not being loaded, if it was refused recently.
    pub fn refusal(&self, value: &Value) -> Option<&str> {
        let refusal = self.refused.get(value).filter(|refusal| refusal.until > Instant::now())?;
        Some(&refusal.why)
    }

    pub fn clear_refusal(&mut self, value: &Value) {
        self.refused.remove(value);
    }

    pub fn back_off(&mut self) {
        self.not_before = Instant::now() + RETRY;
    }

    pub fn oldest_mark(&self) -> Option<usize> {
        self.marks.iter().copied().min()
    }

    /// Releases the job's mark, so that the replay log can be pruned past it.
    pub fn finish(&mut self, job: &Job) {
        if let Some(at) = self.marks.iter().position(|&mark| mark == job.mark) {
            self.marks.swap_remove(at);
        }
    }
}
