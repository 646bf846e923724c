//! The figures of a benchmark, and their table.

#![expect(clippy::cast_precision_loss, reason = "counts stay far below 2^52")]

use std::fmt::Write;
use std::time::Duration;

use serde::Serialize;

use super::contestant::Contestant;
use super::pgbench::{Load, Sample};
use super::proxies::LoadTimes;
use super::scenario::{Case, Mode, Scenario};
use crate::server::workers::cores;

/// What was measured in one turn of one contestant.
pub struct Turn {
    pub load: Load,
    pub cache: Option<CacheUse>,
    /// The number of writes, less the growth of the case's `tally`, if it has one.
    pub lost_updates: Option<i64>,
}

/// The counters that a caching contestant reports.
#[derive(Default, Clone, Copy)]
pub struct CacheUse {
    pub hits: u64,
    pub queries: u64,
    /// All statements, cacheable or not. Zero if the contestant does not count them.
    pub statements: u64,
    pub rows: u64,
    pub lag_ms: Option<u64>,
    pub memory: Option<u64>,
    pub load_times: LoadTimes,
}

impl CacheUse {
    pub fn since(self, before: &Self) -> Self {
        Self {
            hits: self.hits.saturating_sub(before.hits),
            queries: self.queries.saturating_sub(before.queries),
            statements: self.statements.saturating_sub(before.statements),
            ..self
        }
    }
}

/// The results of a scenario, in the form of its JSON file.
#[derive(Serialize)]
pub struct Report {
    pub scenario: String,
    backend: String,
    cores: usize,
    pub cases: Vec<Outcome>,
    /// For each sweep, the share of writes in percent from which the backend is faster.
    break_even: Vec<(String, Option<f64>)>,
}

/// The results of one case.
#[derive(Serialize)]
pub struct Outcome {
    pub name: String,
    clients: usize,
    mode: Mode,
    latency_ms: f64,
    #[serde(skip)]
    point: Option<(String, u32)>,
    pub contestants: Vec<Figures>,
}

/// One contestant's figures in one case. Latencies are over all rounds, and counts their sums.
#[derive(Serialize)]
pub struct Figures {
    pub contestant: String,
    /// The median of `rounds`.
    pub tps: f64,
    rounds: Vec<f64>,
    read_ms: Option<Percentiles>,
    write_ms: Option<Percentiles>,
    hit_rate: Option<f64>,
    /// The share of all statements that never reached the backend.
    statements_saved: Option<f64>,
    writes: u64,
    conflicts: u64,
    /// How much longer a transaction that met a conflict took than one that did not, on average.
    retry_ms: Option<f64>,
    /// The difference between the number of writes and the growth of the case's `tally`, if it has
    /// one.
    lost_updates: Option<u64>,
    load_ms: Option<f64>,
    /// The most round trips that loading the case's values took in any turn.
    load_round_trips: Option<u64>,
    evict_one_ms: Option<f64>,
    fill_one_ms: Option<f64>,
    /// The largest lag at the end of any turn. It includes the time since the last heartbeat.
    lag_ms: Option<u64>,
    cached_rows: Option<u64>,
    memory_bytes: Option<u64>,
}

#[derive(Serialize)]
struct Percentiles {
    median: f64,
    p99: f64,
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn percentile(values: impl Iterator<Item = f64>, percent: usize) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len().checked_sub(1)? * percent / 100).copied()
}

impl Figures {
    pub fn of(contestant: Contestant, turns: &[Turn]) -> Self {
        let times = |wanted: fn(&Sample) -> bool| {
            let samples = turns.iter().flat_map(|turn| &turn.load.samples);
            samples.filter(move |sample| wanted(sample)).map(|sample| milliseconds(sample.time))
        };
        let percentiles = |wanted| {
            Some(Percentiles {
                median: percentile(times(wanted), 50)?,
                p99: percentile(times(wanted), 99)?,
            })
        };
        let mean = |wanted| {
            Some(times(wanted).sum::<f64>() / times(wanted).count() as f64)
                .filter(|mean| mean.is_finite())
        };
        let uses = || turns.iter().filter_map(|turn| turn.cache);
        let share_of = |count: fn(CacheUse) -> u64| {
            let (hits, all) =
                (uses().map(|cache| cache.hits).sum::<u64>(), uses().map(count).sum::<u64>());
            (all > 0).then(|| hits as f64 / all as f64)
        };
        let load_time = |which: fn(LoadTimes) -> Option<Duration>| {
            percentile(uses().filter_map(|cache| which(cache.load_times)).map(milliseconds), 50)
        };
        let rounds: Vec<_> = turns.iter().map(|turn| turn.load.rate).collect();
        Self {
            contestant: contestant.to_string(),
            tps: percentile(rounds.iter().copied(), 50).unwrap_or(0.0),
            rounds,
            read_ms: percentiles(|sample| !sample.writes),
            write_ms: percentiles(|sample| sample.writes),
            hit_rate: share_of(|cache| cache.queries),
            statements_saved: share_of(|cache| cache.statements),
            writes: turns.iter().map(|turn| turn.load.write_count).sum(),
            conflicts: turns.iter().map(|turn| turn.load.conflicts).sum(),
            retry_ms: mean(|sample| sample.retried)
                .zip(mean(|sample| sample.writes && !sample.retried))
                .map(|(retried, plain)| retried - plain),
            lost_updates: turns.iter().map(|turn| turn.lost_updates.map(i64::unsigned_abs)).sum(),
            load_ms: load_time(|times| times.all),
            load_round_trips: uses().filter_map(|cache| cache.load_times.round_trips).max(),
            evict_one_ms: load_time(|times| times.evict_one),
            fill_one_ms: load_time(|times| times.fill_one),
            lag_ms: uses().filter_map(|cache| cache.lag_ms).max(),
            cached_rows: uses().map(|cache| cache.rows).max().filter(|&rows| rows > 0),
            memory_bytes: uses().filter_map(|cache| cache.memory).max(),
        }
    }
}

impl Outcome {
    fn rate(&self, contestant: &str) -> Option<f64> {
        self.contestants
            .iter()
            .find(|figures| figures.contestant.starts_with(contestant))
            .map(|figures| figures.tps)
    }
}

/// The percentage of writes at which the cache stops being faster than the backend. Each point is a
/// percentage with the ratio of their throughputs. The result is interpolated, on a logarithmic
/// scale, between the last win and the first loss.
fn break_even(points: &[(f64, f64)]) -> Option<f64> {
    let at = points.iter().position(|&(_, advantage)| advantage < 1.0)?;
    let ((low, above), (high, below)) = (points[at.saturating_sub(1)], points[at]);
    Some(if at == 0 { high } else { low + (high - low) * above.ln() / (above.ln() - below.ln()) })
}

type Column = (&'static str, fn(&Outcome, &Figures) -> Option<String>);

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

fn pair(Percentiles { median, p99 }: &Percentiles) -> String {
    format!("{median:.2} / {p99:.2}")
}

const COLUMNS: [Column; 17] = [
    ("case", |case, _| Some(case.name.clone())),
    ("contestant", |_, own| Some(own.contestant.clone())),
    ("tps", |_, own| Some(format!("{:.0}", own.tps))),
    ("x backend", |case, own| Some(format!("{:.2}", own.tps / case.rate("backend")?))),
    ("read ms, 50 / 99%", |_, own| own.read_ms.as_ref().map(pair)),
    ("write ms, 50 / 99%", |_, own| own.write_ms.as_ref().map(pair)),
    ("hit rate", |_, own| own.hit_rate.map(percent)),
    ("statements saved", |_, own| own.statements_saved.map(percent)),
    ("conflicts", |_, own| {
        (own.conflicts > 0 || own.lost_updates.is_some())
            .then(|| format!("{} in {}", own.conflicts, own.writes))
    }),
    ("retry ms", |_, own| own.retry_ms.map(|time| format!("{time:.2}"))),
    ("lost updates", |_, own| own.lost_updates.map(|count| count.to_string())),
    ("load ms", |_, own| own.load_ms.map(|time| format!("{time:.0}"))),
    ("load round trips", |_, own| own.load_round_trips.map(|count| count.to_string())),
    ("evict / fill one, ms", |_, own| {
        Some(format!("{:.1} / {:.1}", own.evict_one_ms?, own.fill_one_ms?))
    }),
    ("lag ms", |_, own| own.lag_ms.filter(|_| own.writes > 0).map(|lag| lag.to_string())),
    ("rows", |_, own| own.cached_rows.map(|rows| rows.to_string())),
    ("MB", |_, own| own.memory_bytes.map(|bytes| (bytes >> 20).to_string())),
];

impl Report {
    pub fn new(scenario: &Scenario, version: &str) -> Self {
        let (scenario, backend) = (scenario.name.clone(), format!("PostgreSQL {version}"));
        Self { scenario, backend, cores: cores(), cases: Vec::new(), break_even: Vec::new() }
    }

    pub fn add(&mut self, case: &Case, contestants: Vec<Figures>) {
        self.cases.push(Outcome {
            name: case.name.clone(),
            clients: case.clients(),
            mode: case.mode,
            latency_ms: milliseconds(case.latency),
            point: case.point.clone(),
            contestants,
        });
        let Some((sweep, _)) = &case.point else { return };
        let point = |case: &Outcome| {
            let (_, share) = case.point.as_ref().filter(|(own, _)| own == sweep)?;
            Some((f64::from(*share), case.rate("accache")? / case.rate("backend")?))
        };
        let mut points: Vec<_> = self.cases.iter().filter_map(point).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.break_even.retain(|(known, _)| known != sweep);
        self.break_even.extend((!points.is_empty()).then(|| (sweep.clone(), break_even(&points))));
    }

    /// Fails if some contestant has lost an update.
    pub fn check_updates(&self) -> anyhow::Result<()> {
        for case in &self.cases {
            for Figures { contestant, writes, lost_updates, .. } in &case.contestants {
                if let Some(lost @ 1..) = lost_updates {
                    anyhow::bail!(
                        "in case {}: through {contestant}, the tally is off by {lost} after {writes} writes: updates were lost",
                        case.name
                    );
                }
            }
        }
        Ok(())
    }

    /// The figures as a Markdown table, without the columns that are empty.
    pub fn table(&self) -> String {
        let rows = || {
            self.cases.iter().flat_map(|case| case.contestants.iter().map(move |own| (case, own)))
        };
        let mut lines = vec![String::from("|"); rows().count() + 2];
        for (number, (heading, cell)) in COLUMNS.iter().enumerate() {
            let cells: Vec<_> =
                rows().map(|(case, own)| cell(case, own).unwrap_or_default()).collect();
            let Some(width) =
                cells.iter().map(|cell| cell.chars().count()).max().filter(|&width| width > 0)
            else {
                continue;
            };
            let width = width.max(heading.len());
            let rule = if number < 2 { "-".repeat(width) } else { "-".repeat(width - 1) + ":" };
            for (line, cell) in
                lines.iter_mut().zip([(*heading).into(), rule].into_iter().chain(cells))
            {
                let _ = if number < 2 {
                    write!(line, " {cell:<width$} |")
                } else {
                    write!(line, " {cell:>width$} |")
                };
            }
        }
        lines.push(String::new());
        lines.extend(self.break_even.iter().map(|(sweep, share)| match share {
            Some(share) => format!("{sweep}: caching stops paying at about {share:.0}% writes."),
            None => format!("{sweep}: caching pays at every share that was tried."),
        }));
        if rows().any(|(_, own)| own.contestant.starts_with("accache")) {
            lines.push("Afterwards the store's rows, and the answers to a sample of the reads, equalled the backend's.".into());
        }
        lines.push(format!("{} on {} cores.\n", self.backend, self.cores));
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_break_even_lies_between_the_last_win_and_the_first_loss() {
        let at = |points: &[(f64, f64)]| super::break_even(points).map(f64::round);
        assert_eq!(at(&[(0.0, 9.0), (20.0, 2.0), (60.0, 0.5), (100.0, 0.4)]), Some(40.0));
        assert_eq!(at(&[(5.0, 0.9)]), Some(5.0));
        assert_eq!(at(&[(0.0, 9.0), (100.0, 1.0)]), None);
    }
}
