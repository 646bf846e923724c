//! How often each footprint has been run lately. No I/O, and no clock.
//!
//! Calls are summed twice. One sum fades within a minute, so that the groups follow a workload that
//! shifts. The other fades within half an hour, so that they do not follow every lull.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::advisor::Demand;
use crate::config::TableName;
use crate::sql::Footprint;

/// The half-lives of the two sums, in seconds.
const SHORT: f64 = 20.0;
const LONG: f64 = 600.0;
/// A footprint is forgotten after this many seconds of traffic without it.
const MAX_IDLE: f64 = 1800.0;

const MAX_FOOTPRINTS: usize = 4000;
/// The most tables that are considered at a time.
const MAX_TABLES: usize = 1000;

#[derive(Default, Clone, Copy, Serialize, Deserialize)]
pub struct Tally {
    recent: f64,
    lasting: f64,
    /// The backend's time for one call.
    seconds: f64,
    idle: f64,
}

impl Tally {
    fn gain(&self) -> f64 {
        // Under a steady load, the lasting sum adds a quarter to the recent one.
        (self.recent + self.lasting * SHORT / LONG / 4.0) * self.seconds.max(1e-4)
    }
}

#[derive(Default)]
pub struct Evidence {
    tallies: HashMap<Arc<Footprint>, Tally>,
}

impl Evidence {
    /// Takes what [`Self::list`] gave. Entries that make no sense are left out.
    pub fn restore(list: Vec<(Arc<Footprint>, Tally)>) -> Self {
        let is_valid = |(footprint, it): &(Arc<Footprint>, Tally)| {
            let numbers = [it.recent, it.lasting, it.seconds, it.idle];
            footprint.is_valid() && numbers.iter().all(|number| (0.0..1e18).contains(number))
        };
        Self { tallies: list.into_iter().filter(is_valid).collect() }
    }

    pub fn list(&self) -> Vec<(Arc<Footprint>, Tally)> {
        self.tallies.iter().map(|(footprint, tally)| (Arc::clone(footprint), *tally)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.tallies.is_empty()
    }

    /// Adds calls that take the backend `time` each. Returns whether they may change the advice soon,
    /// since they at least double a small number.
    pub fn add(&mut self, footprint: &Arc<Footprint>, calls: f64, time: Duration) -> bool {
        let tally = self.tallies.entry(Arc::clone(footprint)).or_default();
        let is_news = calls >= tally.lasting / 2.0;
        (tally.recent, tally.lasting, tally.idle) =
            (tally.recent + calls, tally.lasting + calls, 0.0);
        tally.seconds += (time.as_secs_f64() - tally.seconds) * calls / tally.lasting;
        is_news
    }

    /// Lets time pass. The caller counts only time in which there was traffic, so that a quiet night
    /// makes nothing be forgotten.
    pub fn age(&mut self, time: Duration) {
        let seconds = time.as_secs_f64();
        let [short, long] = [SHORT, LONG].map(|half_life| 0.5_f64.powf(seconds / half_life));
        self.tallies.retain(|_, it| {
            (it.recent, it.lasting, it.idle) =
                (it.recent * short, it.lasting * long, it.idle + seconds);
            it.idle < MAX_IDLE
        });
        if self.tallies.len() > MAX_FOOTPRINTS {
            let mut all: Vec<_> = self.tallies.drain().collect();
            all.sort_by(|(_, a), (_, b)| b.gain().total_cmp(&a.gain()));
            self.tallies.extend(all.into_iter().take(MAX_FOOTPRINTS * 3 / 4));
        }
    }

    /// The demands by falling gain, as far as they stay within [`MAX_TABLES`], and their tables.
    pub fn demands(&self) -> (Vec<Demand>, BTreeSet<TableName>) {
        let demand = |(footprint, tally): (&Arc<Footprint>, &Tally)| Demand {
            footprint: Arc::clone(footprint),
            calls: tally.lasting,
            gain: tally.gain(),
        };
        let mut demands: Vec<_> = self.tallies.iter().map(demand).collect();
        demands
            .sort_by(|a, b| b.gain.total_cmp(&a.gain).then_with(|| a.footprint.cmp(&b.footprint)));
        let mut tables = BTreeSet::new();
        demands.retain(|demand| {
            let mut new = demand.footprint.tables();
            new.retain(|&table| !tables.contains(table));
            let fits = tables.len() + new.len() <= MAX_TABLES;
            tables.extend(new.into_iter().filter(|_| fits).cloned());
            fits
        });
        (demands, tables)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scan(table: &str) -> Arc<Footprint> {
        Arc::new(Footprint {
            kept_by: vec![TableName::parse(table).unwrap()],
            ..Footprint::default()
        })
    }

    fn run(evidence: &mut Evidence, table: &str, seconds: u32) {
        for _ in 0..seconds {
            evidence.add(&scan(table), 100.0, Duration::from_millis(1));
            evidence.age(Duration::from_secs(1));
        }
    }

    #[test]
    fn a_new_workload_outweighs_the_old_within_a_minute_and_ends_it_in_the_end() {
        let mut evidence = Evidence::default();
        run(&mut evidence, "old", 3600);
        run(&mut evidence, "new", 5);
        assert_eq!(evidence.demands().0[0].footprint, scan("old"));
        run(&mut evidence, "new", 55);
        let (demands, _) = evidence.demands();
        assert_eq!(demands[0].footprint, scan("new"));
        assert!(demands[0].gain > 2.0 * demands[1].gain);
        run(&mut evidence, "new", 1800);
        assert_eq!(evidence.demands().0.len(), 1);
    }

    #[test]
    fn a_flood_of_footprints_is_bounded_and_leaves_the_busy_one() {
        let mut evidence = Evidence::default();
        for number in 0..5 * MAX_FOOTPRINTS {
            evidence.add(&scan(&format!("t{number}")), 1.0, Duration::from_millis(1));
            run(&mut evidence, "busy", u32::from(number % 100 == 99));
        }
        let (demands, tables) = evidence.demands();
        assert!(evidence.list().len() <= MAX_FOOTPRINTS && tables.len() == MAX_TABLES);
        assert_eq!(demands[0].footprint, scan("busy"));
    }
}
