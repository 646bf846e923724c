//! Whether a worker that is woken takes a core from the process that is running there.
//!
//! Beside the application or the backend on busy cores, that process is mostly the one that has just
//! written to us, and is about to wait for the answer. To interrupt it costs two more context
//! switches, which Linux's `SCHED_BATCH` policy saves. But under that policy a worker also waits for
//! a long query's whole time slice. So it is kept only while the worker is still woken often, which
//! shows that its waits are short.

use std::convert::Infallible;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{MissedTickBehavior, interval};

const PERIOD: Duration = Duration::from_millis(100);

/// With this many wake-ups in a period, the mean wait is below half a millisecond.
const OFTEN: u64 = 200;

/// For this many periods, a worker stays off `SCHED_BATCH` after a trial of it has slowed it down.
const RESPITE: u32 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Manner {
    /// It interrupts others, for at least this many further periods.
    Prompt(u32),
    /// It is on `SCHED_BATCH` for one trial period.
    Trying,
    /// It is on `SCHED_BATCH`, and still woken often.
    Patient,
}

impl Manner {
    fn after(self, wake_ups: u64) -> Self {
        match (self, wake_ups >= OFTEN) {
            (Self::Prompt(0), true) => Self::Trying,
            (Self::Prompt(left), _) => Self::Prompt(left.saturating_sub(1)),
            (Self::Trying | Self::Patient, true) => Self::Patient,
            (Self::Trying, false) => Self::Prompt(RESPITE),
            // The load may simply have ended.
            (Self::Patient, false) => Self::Prompt(0),
        }
    }

    fn waits(self) -> bool {
        !matches!(self, Self::Prompt(_))
    }
}

/// Chooses each worker's policy, for as long as it is polled. If the process was started with another
/// policy than the default, that is left alone.
pub async fn govern(workers: &[Handle]) -> Infallible {
    if !policy::is_default() {
        return std::future::pending().await;
    }
    let mut states = vec![(Manner::Prompt(0), 0); workers.len()];
    let mut periods = interval(PERIOD);
    periods.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        periods.tick().await;
        for (worker, (manner, counted)) in workers.iter().zip(&mut states) {
            let count = worker.metrics().worker_park_count(0);
            let next = manner.after(count - std::mem::replace(counted, count));
            if std::mem::replace(manner, next).waits() != next.waits() {
                worker.spawn(async move { policy::set(next.waits()) });
            }
        }
    }
}

/// The scheduling policy of the calling thread.
#[cfg(target_os = "linux")]
mod policy {
    use nix::libc;

    pub fn is_default() -> bool {
        // SAFETY: the call takes no pointer.
        unsafe { libc::sched_getscheduler(0) == libc::SCHED_OTHER }
    }

    /// It needs no privilege, and keeps the nice value. A refusal costs only speed.
    pub fn set(waits: bool) {
        let policy = if waits { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
        // SAFETY: `sched_param` is plain integers, and outlives the call.
        unsafe { libc::sched_setscheduler(0, policy, &std::mem::zeroed()) };
    }
}

#[cfg(not(target_os = "linux"))]
mod policy {
    pub fn is_default() -> bool {
        false
    }

    pub fn set(_waits: bool) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In which periods it waits, if it is woken this often when it does and when it does not.
    fn waiting(periods: usize, wake_ups: impl Fn(usize, bool) -> u64) -> Vec<usize> {
        let mut manner = Manner::Prompt(0);
        let waits = |&period: &usize| {
            let waits = manner.waits();
            manner = manner.after(wake_ups(period, waits));
            waits
        };
        (0..periods).filter(waits).collect()
    }

    #[test]
    fn a_worker_waits_its_turn_only_while_that_keeps_it_busy() {
        assert_eq!(waiting(300, |_, _| 50), [0; 0]);
        let with_a_pause = |period, _| if period == 3 { 0 } else { 1000 };
        assert_eq!(waiting(7, with_a_pause), [1, 2, 3, 5, 6]);
        let beside_a_long_query = |_, waits| if waits { 30 } else { 1000 };
        assert_eq!(waiting(300, beside_a_long_query), [1, 103, 205]);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn the_policy_changes_both_ways() {
        if policy::is_default() {
            policy::set(true);
            assert!(!policy::is_default());
            policy::set(false);
            assert!(policy::is_default());
        }
    }
}
