//! The `[pool]` section.

use std::time::Duration;

use super::problem::Problem;
use super::value::{count, setting};
use super::{file, units};

#[derive(Clone, Copy)]
pub struct Pool {
    /// How many idle backend connections are kept for each role.
    pub size: usize,
    pub idle_timeout: Duration,
    /// How long a client waits for a connection while the backend has none left.
    pub wait_timeout: Duration,
    /// Whether a client that has drawn from a sequence keeps its connection, for `lastval()` to work.
    pub keep_sequences: bool,
}

impl Default for Pool {
    fn default() -> Self {
        let (idle_timeout, wait_timeout) = (Duration::from_mins(5), Duration::from_secs(30));
        Self { size: 20, idle_timeout, wait_timeout, keep_sequences: true }
    }
}

pub fn check(given: file::Pool) -> Result<Pool, Problem> {
    let default = Pool::default();
    let time = |given: Option<_>, default| {
        let allowed = Duration::from_millis(100)..=Duration::from_hours(24);
        let parse = |text: &str| units::parse_duration(text).filter(|time| allowed.contains(time));
        let help = "write a time from \"100ms\" to \"1day\"";
        if given.is_some() { setting(given, "", help, parse) } else { Ok(default) }
    };
    Ok(Pool {
        size: count(given.size, "pool.size", default.size)?,
        idle_timeout: time(given.idle_timeout, default.idle_timeout)?,
        wait_timeout: time(given.wait_timeout, default.wait_timeout)?,
        keep_sequences: given.keep_sequences.unwrap_or(default.keep_sequences),
    })
}
