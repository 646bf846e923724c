//! The differential test: generated queries go through the proxy and directly to the backend, and
//! the replies must be the same bytes.
//!
//! The cache holds a part of each table, so a query that is wrongly judged to be anchored loses rows.
//! Meanwhile rows change, values are evicted and loaded again, and the session's settings vary.
//! In some rounds nothing can be loaded, so that the values which writes refer to stay pending.
//! A second run has no groups: the proxy learns them, under a budget that keeps changing.
//! `ACCACHE_TEST_QUERIES` sets the number of queries and `ACCACHE_TEST_SEED` the seed.

mod conditions;
mod dice;
mod joins;
mod queries;
mod relations;
mod traps;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dice::Dice;
use values::Request;

use crate::harness::{Backend, Client, Link, Proxy, Reply, World};

/// The settings change and the backend's statistics are read after this many shapes.
const SHAPES_PER_ROUND: usize = 25;

/// The first execution of a shape is always relayed.
const RUNS_PER_SHAPE: usize = 5;

const GROUPS: &str = include_str!("groups.toml");

const SETTINGS: [&str; 6] = [
    "",
    "",
    "SET TIME ZONE 'America/New_York'; SET DateStyle = 'SQL, DMY'",
    "SET TIME ZONE 'Asia/Kathmandu'; SET client_encoding = LATIN1",
    "SET search_path = other, public",
    "SET transform_null_equals = on; SET client_min_messages = warning",
];

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[derive(Default)]
struct Tally {
    queries: u64,
    errors: u64,
    with_rows: u64,
    writes: u64,
    /// The statements from the proxy that the backend has completed.
    calls: u64,
}

struct Run {
    world: World,
    admin: Client,
    link: Link,
    dice: Dice,
    seed: u64,
    settings: &'static str,
    /// How often, in percent, a request is repeated after a write.
    rewrites: usize,
    tally: Tally,
}

#[test]
fn generated_queries_get_the_backends_bytes() {
    let wanted = variable("ACCACHE_TEST_QUERIES", 3000);
    let mut run = Run::start("", GROUPS, 4);
    let (mut filled, mut rounds) = (BTreeMap::new(), 0);
    while run.tally.queries < wanted {
        run.disturb();
        run.round();
        rounds += 1;
        for row in run.admin.run("SHOW CACHE TABLES").into_iter().filter(|row| row[0] != "w") {
            let name =
                if row[0].contains('.') { row[0].clone() } else { format!("public.{}", row[0]) };
            let total: usize =
                run.world.direct.value(&format!("SELECT count(*) FROM {name}")).parse().unwrap();
            *filled.entry(row[0].clone()).or_insert(0) +=
                100 * row[2].parse::<usize>().unwrap() / total;
        }
    }
    for percent in filled.values_mut() {
        *percent /= rounds;
    }
    run.report();
    println!("the mean of what was cached of each table, in percent: {filled:?}");
    // A table that is mostly there would hide a query that is wrongly taken to be anchored.
    assert!(filled.values().all(|percent| (1..80).contains(percent)), "{filled:?}");
}

/// A whole table has every row, so what can go wrong is a memo that outlasts a write. Here most
/// requests are therefore repeated after one.
#[test]
fn memos_of_whole_tables_end_with_every_write_that_matters() {
    let indexes = "CREATE INDEX ON a (x); CREATE INDEX ON c (x, y); CREATE INDEX ON p (id); CREATE INDEX ON w (y)";
    for whole in ["'a', 'b', 'c', 'p', 'other.a'", "'b'"] {
        let mut run = Run::start(indexes, &format!("{GROUPS}[[group]]\nwhole = [{whole}]"), 70);
        while run.tally.queries < variable("ACCACHE_TEST_QUERIES", 3000) / 3 {
            run.disturb();
            run.round();
        }
        let (memo_hits, Tally { queries, writes, .. }) =
            (run.world.proxy.count("memo_hits"), run.tally);
        println!("whole = [{whole}]: {queries} queries, {writes} writes, {memo_hits} memo hits");
        assert!(memo_hits * 20 > queries, "too few memos outlast a write");
    }
}

#[test]
fn learned_groups_give_the_backends_bytes() {
    const INDEXES: &str = "CREATE INDEX ON a (x); CREATE INDEX ON b (x); CREATE INDEX ON b (y); CREATE INDEX ON c (x)";
    let wanted = variable("ACCACHE_TEST_QUERIES", 3000) / 2;
    let config = |size| format!("sample_rate = 0.05\n[store]\nmax_size = '{size}'");
    let mut run = Run::start(INDEXES, &config("1MB"), 20);
    let mut forms = BTreeSet::new();
    for size in ["1MB", "5kB", "1MB", "10kB", "1kB"].into_iter().cycle() {
        run.world.proxy.reconfigure(&run.link.url(), &config(size));
        for _ in 0..2 {
            run.round();
            forms.extend(
                run.admin
                    .query("SHOW CACHE TABLES")
                    .rows()
                    .into_iter()
                    .map(|mut row| row.remove(4)),
            );
        }
        let has_seen_all = ["whole", "partial", "watched"].iter().all(|form| forms.contains(*form));
        assert!(has_seen_all || run.tally.queries < 10 * wanted, "only {forms:?} were learned");
        if has_seen_all && run.tally.queries >= wanted {
            break;
        }
    }
    run.report();
}

impl Run {
    /// `schema` is added to that of the file.
    fn start(schema: &str, config: &str, rewrites: usize) -> Self {
        let seed = variable("ACCACHE_TEST_SEED", 1);
        // A nested query over these few rows looks costly enough to be compiled.
        let backend =
            Backend::with_settings("jit = off", &format!("{}{schema}", include_str!("schema.sql")));
        let link = Link::to(backend.port, Duration::ZERO);
        let proxy = Proxy::start(&link.url(), config);
        let (direct, admin) = (backend.superuser(), proxy.admin());
        let world = World { direct, ..World::of(proxy, backend) };
        let (dice, tally) = (Dice::new(seed), Tally::default());
        Self { world, admin, link, dice, seed, settings: "", rewrites, tally }
    }

    /// Prints the tally, and fails if it shows that the run has tested too little.
    fn report(&self) {
        let Tally { queries, errors, with_rows, writes, calls } = self.tally;
        let share = |count: u64| 100 * count / queries;
        let hits = queries - errors - (calls - writes);
        println!(
            "seed {}: {queries} queries and no difference; {hits} hits ({}%), {}% with rows, {}% errors; {writes} writes",
            self.seed,
            share(hits),
            share(with_rows),
            share(errors),
        );
        assert!(share(hits) >= 10 && share(with_rows) >= 40, "the queries test too little");
        let [samples, differences] =
            ["samples", "differences"].map(|name| self.world.proxy.count(name));
        assert!(samples > 0 && differences == 0, "{differences} false alarms in {samples} samples");
    }

    /// Evicts or loads some values of the written groups, and now and then leaves some pending.
    fn disturb(&mut self) {
        self.admin.run(self.dice.one_of(
            "CACHE EVICT a.id IN (1, 3) | CACHE EVICT a.id = 2 | CACHE EVICT b.ch = 'k1' | \
             CACHE EVICT c.id IN (1, 2) | CACHE LOAD a.id IN (1, 2, 3) | CACHE FLUSH",
        ));
        // Few rounds have the `search_path` under which queries would load this table.
        self.admin.run("CACHE LOAD other.a.id = 1");
        if self.dice.percent(25) {
            self.leave_values_pending();
        }
    }

    fn round(&mut self) {
        self.settings = *self.dice.pick(&SETTINGS);
        for client in [&mut self.world.cached, &mut self.world.direct] {
            client.run(&format!("RESET ALL; {}", self.settings));
        }
        self.world.direct.run("SET pg_stat_statements.track = none");
        self.world.backend.ask("SELECT pg_stat_statements_reset()");
        for _ in 0..SHAPES_PER_ROUND {
            let template = queries::template(&self.dice);
            for _ in 0..RUNS_PER_SHAPE {
                let request = template.fill(&self.dice);
                if !self.compare(&request, template.ordered) {
                    break;
                }
                // The same request again, for which there may be a memo from before the write.
                if self.dice.percent(self.rewrites) {
                    self.write();
                    self.compare(&request, template.ordered);
                }
            }
        }
        self.link.freeze_daemon(None);
        self.tally.calls += self.world.backend.calls();
    }

    /// Stops the fills, and has rows of the loaded values refer to values that are not loaded.
    fn leave_values_pending(&mut self) {
        self.admin.run("CACHE LOAD a.id IN (1, 2, 3)");
        self.world.proxy.wait_for_fills();
        self.link.freeze_daemon(Some("fill"));
        for x in 1..=3 {
            let (id, y) = (1 + self.dice.below(28), 4 + self.dice.below(13));
            self.world.cached.run(&format!("UPDATE b SET x = {x}, y = {y} WHERE id = {id}"));
        }
    }

    /// Returns whether the request succeeded.
    fn compare(&mut self, request: &Request, ordered: bool) -> bool {
        let World { cached, direct, .. } = &mut self.world;
        cached.send(&request.bytes);
        direct.send(&request.bytes);
        let [mut cached, direct] = [cached, direct].map(|client| {
            let mut reply = client.read_until(b"Z");
            if !ordered {
                sort_rows(&mut reply);
            }
            reply
        });
        drop_repeated_notices(&mut cached, &direct);
        let Self { seed, settings, tally, .. } = self;
        assert!(
            cached == direct,
            "seed {seed}, query {}, after \"{settings}\":\n{}\nthe proxy: {cached:?}\nthe backend: {direct:?}",
            tally.queries,
            request.shown
        );
        tally.queries += 1;
        tally.errors += u64::from(direct.error().is_some());
        tally.with_rows += u64::from(direct.0.iter().any(|(tag, _)| *tag == b'D'));
        direct.error().is_none()
    }

    /// Moves a row into or out of the cached values. The session's next read must see that.
    fn write(&mut self) {
        let dice = &self.dice;
        let form = dice.one_of(
            "UPDATE public.a SET x = #, y = # WHERE id = # | UPDATE b SET x = # WHERE id = # | \
             UPDATE b SET y = # WHERE x = # AND id % 2 = 0 | UPDATE b SET x = #, y = # WHERE id = 12 + # | \
             UPDATE c SET x = #, y = nullif(#, 1) WHERE id = # | UPDATE p SET id = # WHERE x = # | \
             UPDATE w SET x = #, y = # WHERE id = 1 + # % 5 | DELETE FROM b WHERE id = 1 + # % 4 | \
             INSERT INTO b VALUES (1 + # % 4, #, #, 'k1', 3) ON CONFLICT DO NOTHING | \
             DELETE FROM public.a WHERE id = 2 | INSERT INTO public.a VALUES (2, #, #) ON CONFLICT DO NOTHING",
        );
        let expand = |c: char| if c == '#' { (1 + dice.below(16)).to_string() } else { c.into() };
        self.world.cached.run(&form.chars().map(expand).collect::<String>());
        self.tally.writes += 1;
    }
}

/// Without `ORDER BY`, the rows may come in any order.
fn sort_rows(Reply(messages): &mut Reply) {
    let is_row = |message: &(u8, Vec<u8>)| message.0 == b'D';
    if let (Some(first), Some(last)) =
        (messages.iter().position(is_row), messages.iter().rposition(is_row))
    {
        messages[first..=last].sort();
    }
}

/// `pg_stat_statements` scans a statement again when it first meets it, which repeats the notices about
/// long names. It tracks only the proxy's session.
fn drop_repeated_notices(Reply(cached): &mut Reply, Reply(direct): &Reply) {
    let (expected, mut seen) = (direct.iter().filter(|(tag, _)| *tag == b'N').count(), 0);
    cached.retain(|message| {
        seen += usize::from(message.0 == b'N');
        message.0 != b'N' || seen <= expected || !direct.contains(message)
    });
}
