//! For which time zones the store is known to have the backend's rules.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tokio::sync::Notify;

use crate::sql::Reason;

/// These zones have a fixed offset, so there are no rules to compare.
const FIXED: [&str; 5] = ["utc", "etc/utc", "gmt", "z", "zulu"];

/// After this long a zone that is still in use is compared again, since either machine may have
/// been updated.
const HOLDS: Duration = Duration::from_hours(1);

/// There are about 600 names, but a session's zone may also be any POSIX specification.
const MAX_ZONES: usize = 2000;

#[derive(Default)]
pub struct Zones {
    known: RwLock<HashMap<String, Verdict>>,
    wanted: Notify,
}

#[derive(Default, Clone, Copy)]
struct Verdict {
    /// `None` until the first comparison.
    same: Option<bool>,
    /// When it was compared. `None` asks for a comparison.
    at: Option<Instant>,
}

impl Zones {
    /// Fails unless the zone, named in lower case, is known to be the same in the store.
    pub fn check(&self, zone: &str) -> Result<(), Reason> {
        if FIXED.contains(&zone) {
            return Ok(());
        }
        let verdict = self.known.read().get(zone).copied();
        if verdict.is_none_or(|verdict| verdict.at.is_some_and(|at| at.elapsed() > HOLDS)) {
            let mut known = self.known.write();
            if verdict.is_some() || known.len() < MAX_ZONES {
                known.entry_ref(zone).or_default().at = None;
                self.wanted.notify_one();
            }
        }
        match verdict.and_then(|verdict| verdict.same) {
            Some(true) => Ok(()),
            Some(false) => Err(Reason::Unsafe(format!("the rules of time zone {zone}"))),
            None => Err(Reason::ZoneUnknown),
        }
    }

    pub async fn next_wanted(&self) -> String {
        loop {
            if let Some((zone, _)) = self.known.read().iter().find(|(_, it)| it.at.is_none()) {
                return zone.clone();
            }
            self.wanted.notified().await;
        }
    }

    /// Records a comparison. Returns whether the zone was taken to be the same before.
    pub(super) fn record(&self, zone: &str, same: bool) -> bool {
        let verdict = Verdict { same: Some(same), at: Some(Instant::now()) };
        self.known.write().insert(zone.into(), verdict).is_some_and(|it| it.same == Some(true))
    }

    /// The zones whose rules differ.
    pub fn differing(&self) -> Vec<String> {
        let known = self.known.read();
        known
            .iter()
            .filter(|(_, it)| it.same == Some(false))
            .map(|(zone, _)| zone.clone())
            .collect()
    }

    /// Forgets all, since the next store or backend may be another.
    pub fn reset(&self) {
        self.known.write().clear();
    }
}
