//! What has lately been found that we cannot cache, for `SHOW CACHE STATUS` and the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const MAX_EXCEPTIONS: usize = 200;

/// By subject: why, and until when to show it.
#[derive(Default)]
pub struct Exceptions(Mutex<BTreeMap<String, (String, Instant)>>);

impl Exceptions {
    /// Notes that `subject` is not cached, and logs that unless it is known. Anybody may read both
    /// texts, so they must quote no row.
    pub fn note(&self, subject: &str, why: &str, lasts: Duration) {
        let (mut all, now) = (self.0.lock(), Instant::now());
        all.retain(|_, (_, until)| *until > now);
        if (all.len() < MAX_EXCEPTIONS || all.contains_key(subject))
            && all.insert(subject.into(), (why.into(), now + lasts)).is_none()
        {
            tracing::warn!("{subject} is not cached: {why}");
        }
    }

    /// Each subject, and why.
    pub fn list(&self) -> Vec<(String, String)> {
        let (all, now) = (self.0.lock(), Instant::now());
        let current = all.iter().filter(|(_, (_, until))| *until > now);
        current.map(|(subject, (why, _))| (subject.clone(), why.clone())).collect()
    }
}
