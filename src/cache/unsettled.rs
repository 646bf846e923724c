//! Ending the fresh replies that may have seen a change of the catalog which is undone already.
//!
//! ```text
//! heartbeat   the fingerprint is F
//!             ATTACH PARTITION; a reply counts the partition's rows; DETACH PARTITION
//! heartbeat   the fingerprint is F again
//! ```
//!
//! No version tells this reply from a right one. But the second heartbeat has a sign that something
//! has happened (`catalog/pulse.rs`), and so ends every reply that the first has not vouched for. A
//! `VACUUM` gives such a sign too, which is why the older replies must stay.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::memo::Kept;
use super::moment::Moment;

#[derive(Default)]
pub struct Unsettled(Mutex<State>);

#[derive(Default)]
struct State {
    /// When a heartbeat last came back with a sign of a change.
    stirred: Moment,
    /// The replies that no heartbeat has vouched for.
    replies: Vec<Weak<Kept>>,
}

impl Unsettled {
    /// Adds a reply that may show the catalog of any moment from `since` on. Returns `false` if that is
    /// known to have been more than one.
    pub(super) fn add(&self, reply: &Arc<Kept>, since: Moment) -> bool {
        let mut state = self.0.lock();
        let is_calm = state.stirred < since;
        state.replies.extend(is_calm.then(|| Arc::downgrade(reply)));
        is_calm
    }

    /// When a heartbeat last came back with a sign that the catalog has changed.
    pub fn stirred(&self) -> Moment {
        self.0.lock().stirred
    }

    /// Takes in a heartbeat that was sent at `sent`. It must come before the heartbeat settles anything.
    pub fn judge(&self, sent: Moment, is_stirred: bool) {
        let mut state = self.0.lock();
        if is_stirred {
            state.stirred = Moment::now();
            state.replies.drain(..).filter_map(|it| it.upgrade()).for_each(|it| it.void());
        } else {
            state.replies.retain(|it| it.upgrade().is_some_and(|it| it.answered > sent));
        }
    }
}
