//! The history checker: writers, readers at every level, fills, flushes and kept replies, all at
//! once over a delayed link. Every answer must be one committed state, in the order that its level
//! promises.
//!
//! [`bank`] makes the writes and knows what each leaves behind; [`ledger`] judges the answers.
//! `ACCACHE_TEST_SECONDS` asks for a long run: it is how long all tests here take together, and
//! they must then also reach 200 writes a second and, while the graph stays, 80% hits at each level.

mod bank;
mod kept;
mod ledger;
mod standby;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::harness::{Backend, Client, Link, Proxy, wait_until};
use bank::{BANKS, BRANCHES, Bank};
use ledger::{Ledger, Level, Reader, Subject};
use standby::Standby;

const ROUND_TRIP: Duration = Duration::from_millis(8);
const MAX_STALENESS: Duration = Duration::from_secs(2);
const READERS: [Level; 6] =
    [Level::Off, Level::Eventual, Level::Session, Level::Session, Level::Strong, Level::Strong];

/// Further readers, who read a bulletin before and after each branch. They often wait for a kept reply
/// or for the backend, and so read too seldom to stand in for the others.
const BULLETIN_READERS: [Level; 3] = [Level::Eventual, Level::Session, Level::Strong];

/// The mean time between two writes to a bank, and a reader's mean pause.
const WRITE_INTERVAL: Duration = Duration::from_millis(18);
const READ_PAUSE: Duration = Duration::from_millis(2);

/// After so many reads a branch is evicted, and after so many evictions the cache is flushed.
const EVICT_EVERY: u32 = 60;
const FLUSH_EVERY: u32 = 40;

/// The mean time for which a graph stays, if it changes at all.
const GRAPH_LIFE: Duration = Duration::from_millis(600);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    None,
    Standby,
    Reloads,
}

#[test]
fn every_answer_is_a_committed_state_in_the_promised_order() {
    check(Trouble::None);
}

/// A standby that answers late keeps every commit invisible for a while after it was streamed.
#[test]
fn so_it_is_when_commits_are_streamed_before_they_are_visible() {
    check(Trouble::Standby);
}

/// Tables go from one way of being cached to another, and leave and join the publication.
#[test]
fn it_stays_so_while_the_graph_changes() {
    check(Trouble::Reloads);
}

fn check(trouble: Trouble) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let mut stage = Stage::new(trouble);
    if let Ok(seconds) = std::env::var("ACCACHE_TEST_SECONDS") {
        let figures = stage.run(Duration::from_secs(seconds.parse().unwrap()) / 3);
        assert!(figures.write_rate() >= 200.0, "too few writes: {figures}");
        assert!(
            trouble == Trouble::Reloads
                || figures.cached().all(|(hits, reads)| 5 * hits >= 4 * reads),
            "under 80% hits: {figures}"
        );
        assert!(figures.kept_hits > 0, "no kept reply was served: {figures}");
    } else {
        // Rates depend on the machine, so a short run only goes on until it has judged enough hits.
        let mut judged = 0;
        wait_until("each level has had its hits", || {
            let figures = stage.run(Duration::from_secs(3));
            judged += figures.cached().map(|(hits, _)| hits).min().unwrap();
            // Under some of the graphs few reads can hit.
            let (hits, reloads) = if trouble == Trouble::Reloads { (30, 4) } else { (100, 0) };
            judged >= hits
                && figures.reloads >= reloads
                && figures.kept_hits >= 30
                && figures.samples > 0
        });
    }
}

struct Stage {
    trouble: Trouble,
    reloads: usize,
    banks: Vec<Bank>,
    ledger: Ledger,
    proxy: Proxy,
    _standby: Option<Standby>,
    _link: Link,
    backend: Backend,
}

/// Ends the run when any thread ends, by a panic too.
struct Stop<'a>(&'a AtomicBool);

impl Stop<'_> {
    fn goes_on_after(&self, pause: Duration) -> bool {
        sleep(pause.mul_f64(2.0 * fastrand::f64()));
        !self.0.load(SeqCst)
    }
}

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Stage {
    fn new(trouble: Trouble) -> Self {
        let banks: Vec<_> = (0..BANKS).map(Bank::new).collect();
        let rows: Vec<_> = banks.iter().map(Bank::rows).collect();
        let backend = Backend::start(&format!("{}{}", bank::SCHEMA, rows.concat()));
        // With a role per level, `pg_stat_statements` tells how often each was relayed.
        for level in Level::ALL.map(Level::name) {
            backend.superuser().run(&format!(
                "CREATE ROLE {level}_reader LOGIN IN ROLE app; \
                 ALTER ROLE {level}_reader SET accache.consistency = '{level}'"
            ));
        }
        let standby = (trouble == Trouble::Standby).then(|| Standby::join(&backend, ROUND_TRIP));
        let link = Link::to(backend.port, ROUND_TRIP);
        let config = format!(
            "sample_rate = 0.5\nmax_staleness = '{}s'\n{}",
            MAX_STALENESS.as_secs(),
            bank::groups()[0]
        );
        let proxy = Proxy::start(&link.url(), &config);
        let ledger = Ledger::new(banks.iter().flat_map(Bank::answers));
        Self { trouble, reloads: 0, banks, ledger, proxy, _standby: standby, _link: link, backend }
    }

    /// Panics on a wrong answer.
    fn run(&mut self, time: Duration) -> Figures {
        let Self { trouble, reloads, banks, ledger, proxy, backend, .. } = self;
        let (ledger, proxy, backend) = (&*ledger, &*proxy, &*backend);
        backend.ask("SELECT pg_stat_statements_reset()");
        let (start, fills, stopped) = (Instant::now(), proxy.count("fills"), AtomicBool::default());
        let stop = || Stop(&stopped);
        let reads = &Level::ALL.map(|_| AtomicU32::new(0));
        let (writes, flushes) = scope(|scope| {
            let writers: Vec<_> = (banks.iter_mut().enumerate())
                .map(|(number, bank)| {
                    let proxied = number % 2 == 0;
                    let client = if proxied { proxy.client() } else { backend.client() };
                    scope.spawn(move || write(bank, client, proxied, ledger, &stop()))
                })
                .collect();
            for (levels, bulletins) in [(&READERS[..], false), (&BULLETIN_READERS[..], true)] {
                for &level in levels {
                    let reads = &reads[level as usize];
                    scope.spawn(move || read(level, bulletins, proxy, ledger, reads, &stop()));
                }
            }
            scope.spawn(move || feed_sampler(proxy, &stop()));
            let flushes = if *trouble == Trouble::Reloads {
                change_graph(proxy, start + time, reloads, &stop());
                0
            } else {
                disturb(proxy.admin(), start + time, reads, &stop())
            };
            (writers.into_iter().map(|writer| writer.join().unwrap()).sum::<u32>(), flushes)
        });
        let levels = Level::ALL.map(|level| {
            let reads = reads[level as usize].load(SeqCst);
            (reads - relayed(backend, level), reads)
        });
        assert_eq!(levels[Level::Off as usize].0, 0);
        let (seconds, fills) = (start.elapsed().as_secs_f64(), proxy.count("fills") - fills);
        let ([samples, kept_hits], reloads) =
            (["samples", "kept_hits"].map(|name| proxy.count(name)), *reloads);
        let figures =
            Figures { seconds, writes, fills, flushes, reloads, samples, kept_hits, levels };
        println!("{figures}");
        assert_eq!(proxy.count("differences"), 0, "the sampler has taken a write for a fault");
        figures
    }
}

struct Figures {
    seconds: f64,
    writes: u32,
    fills: u64,
    flushes: u32,
    /// These three count from the proxy's start.
    reloads: usize,
    samples: u64,
    kept_hits: u64,
    /// The hits and the reads at each level.
    levels: [(u32, u32); Level::ALL.len()],
}

impl Figures {
    /// Those of the levels that are served from the cache.
    fn cached(&self) -> impl Iterator<Item = (u32, u32)> {
        self.levels.into_iter().skip(1)
    }

    fn write_rate(&self) -> f64 {
        f64::from(self.writes) / self.seconds
    }
}

impl std::fmt::Display for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seconds, fills, flushes, reloads, samples, kept_hits, .. } = self;
        write!(
            f,
            "{seconds:.0} s, {:.0} writes/s, {fills} fills, {flushes} flushes, {reloads} reloads, \
             {samples} samples, {kept_hits} kept hits",
            self.write_rate()
        )?;
        Level::ALL.into_iter().zip(self.levels).try_for_each(|(level, (hits, reads))| {
            let share = 100.0 * f64::from(hits) / f64::from(reads);
            write!(f, "; {}: {reads} reads, {share:.1}% hits", level.name())
        })
    }
}

/// How many reads of branches at `level` the backend has run.
fn relayed(backend: &Backend, level: Level) -> u32 {
    let sql = format!(
        "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements \
         WHERE userid = '{}_reader'::regrole AND query LIKE '%FROM branch%'",
        level.name()
    );
    backend.ask(&sql).parse().unwrap()
}

/// Returns the number of commits.
fn write(bank: &mut Bank, mut client: Client, proxied: bool, ledger: &Ledger, stop: &Stop) -> u32 {
    let (mut commits, mut due) = (0, Instant::now());
    while stop.goes_on_after(due.saturating_duration_since(Instant::now())) {
        due += WRITE_INTERVAL;
        if fastrand::u8(..20) == 0 {
            client.run(&format!("BEGIN; {}; ROLLBACK", bank.clone().change()));
            continue;
        }
        let (change, durable) = (bank.change(), fastrand::u8(..10) > 0);
        let mode = if durable { "" } else { "SET LOCAL synchronous_commit = off; " };
        let mut sql = format!("{mode}{change}");
        if fastrand::u8(..5) == 0 {
            client.run(&format!("BEGIN; {sql}"));
            sql = "COMMIT".into();
        }
        ledger.commit(bank.number, bank.answers(), proxied, durable, || _ = client.run(&sql));
        commits += 1;
    }
    commits
}

/// `reads` counts the reads of branches.
fn read(
    level: Level,
    reads_bulletins: bool,
    proxy: &Proxy,
    ledger: &Ledger,
    reads: &AtomicU32,
    stop: &Stop,
) {
    let mut client = Client::connect(proxy.port, &format!("{}_reader", level.name()), "db");
    let mut reader = Reader::new(level, MAX_STALENESS);
    let mut ask = |subjects: &[Subject]| {
        let sent = Instant::now();
        let rows = client.run(&bank::question(subjects));
        assert_eq!(rows.len(), subjects.len(), "violation: {rows:?} for {subjects:?}");
        let answers = subjects.iter().copied().zip(rows.iter().map(|row| row.join(" ")));
        if let Err(why) = reader.judge(ledger, sent, &answers.collect::<Vec<_>>()) {
            panic!("violation at level {}: {why}", level.name());
        }
    };
    let branch = |bank| Subject::Branch(bank * BRANCHES + fastrand::usize(..BRANCHES));
    while stop.goes_on_after(READ_PAUSE) {
        let bank = fastrand::usize(..BANKS);
        // What the backend shows of an uncached table, the next hit must show too.
        if fastrand::u8(..8) == 0 {
            ask(&[Subject::Journal(bank)]);
        }
        // And so for what a kept reply shows, before and after a hit in the store.
        if reads_bulletins {
            ask(&[Subject::Bulletin(bank)]);
        }
        let mut subjects = vec![branch(bank)];
        match fastrand::u8(..4) {
            0 => subjects.push(branch(bank)),
            1 => subjects.push(branch(fastrand::usize(..BANKS))),
            _ => {}
        }
        subjects.sort_unstable();
        subjects.dedup();
        ask(&subjects);
        reads.fetch_add(1, SeqCst);
        if reads_bulletins {
            ask(&[Subject::Bulletin(bank)]);
        }
        // And what a hit has shown, the backend must show too.
        if fastrand::u8(..8) == 0 {
            ask(&[Subject::Journal(bank)]);
        }
    }
}

/// The readers' `array_agg` is never sampled, so this reads the same rows plainly. It does so at
/// `eventual`, where the cache is furthest behind the backend.
fn feed_sampler(proxy: &Proxy, stop: &Stop) {
    let mut client = Client::connect(proxy.port, "eventual_reader", "db");
    while stop.goes_on_after(READ_PAUSE) {
        client.run(&format!(
            "SELECT a.*, o.revision FROM account a JOIN owner o ON o.id = a.owner_id \
             JOIN branch b ON b.id = a.branch_id WHERE b.id = {}",
            fastrand::usize(..BANKS * BRANCHES)
        ));
    }
}

/// Keeps fills racing the writes until `end`. Returns the number of flushes.
fn disturb(mut admin: Client, end: Instant, reads: &[AtomicU32], stop: &Stop) -> u32 {
    let mut turns = 0;
    while stop.goes_on_after(READ_PAUSE) && Instant::now() < end {
        if reads.iter().map(|reads| reads.load(SeqCst)).sum::<u32>() < turns * EVICT_EVERY {
            continue;
        }
        let branch = fastrand::usize(..BANKS * BRANCHES);
        if turns % FLUSH_EVERY == 0 {
            admin.run("CACHE FLUSH");
        } else {
            admin.run(&format!("CACHE EVICT branch.id = {branch}"));
        }
        turns += 1;
    }
    turns.div_ceil(FLUSH_EVERY)
}

/// Goes round the groups until `end`, and counts the `reloads`.
fn change_graph(proxy: &Proxy, end: Instant, reloads: &mut usize, stop: &Stop) {
    let (file, groups) = (proxy.folder.path().join("accache.toml"), bank::groups());
    let config = std::fs::read_to_string(&file).unwrap();
    let (settings, _) = config.split_once("[[group]]").unwrap();
    let mut admin = proxy.admin();
    while stop.goes_on_after(GRAPH_LIFE) && Instant::now() < end {
        *reloads += 1;
        std::fs::write(&file, format!("{settings}{}", groups[*reloads % groups.len()])).unwrap();
        admin.run("CACHE RELOAD");
    }
}
