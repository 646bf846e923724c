//! Many clients at once run random session scripts, and each gets the replies of a direct connection.
//!
//! `ACCACHE_TEST_RUNS` sets the number of sessions, and `ACCACHE_TEST_SEED` the first seed. A seed
//! fixes one session's script, but not how the sessions interleave. No script commits a write, so
//! all of them see the same rows.

use std::collections::HashMap;
use std::ops::Range;

use fastrand::Rng;

use super::{CACHED, STEADY, world_with};
use crate::harness::client::{query, without_source};
use crate::harness::extended::run_unnamed;
use crate::harness::proxy::is_pooled;
use crate::harness::{Client, Reply, World};
use crate::sessions::say;

/// How many sessions run at once.
const CLIENTS: usize = 8;

/// Each script starts with these, and the backend must be spared some of each.
const OPENING: [&str; 3] = ["SELECT version()", "SHOW datestyle", CACHED];

const SETTINGS: &[&str] = &[
    "SET TIME ZONE 'Asia/Tokyo'",
    "SET timezone = DEFAULT",
    "SET datestyle = 'German'",
    "SET SESSION datestyle = 'SQL'",
    "SET search_path = nowhere, public",
    "SET work_mem = '7MB'",
    "SET application_name = 'report'",
    "SET app.tenant = 'a'",
    "SET ROLE guest",
    "SET LOCAL ROLE guest",
    "SET LOCAL timezone = 'America/Lima'",
    "SET LOCAL app.tenant = 'b'",
    "SELECT set_config('app.tenant', 'c', false)",
    "SELECT set_config('work_mem', '9MB', true)",
    "RESET datestyle",
    "RESET app.tenant",
    "RESET ROLE",
    "RESET ALL",
    "DISCARD ALL",
];

const READS: &[&str] = &[
    CACHED,
    "SELECT placed FROM orders WHERE customer_id = 1 ORDER BY id",
    "SELECT count(*) FROM visit",
    "UPDATE visit SET page = page WHERE id = 0",
    "SHOW datestyle",
    "SHOW timezone",
    "SHOW app.tenant",
    "SELECT current_setting('work_mem')",
    "SELECT current_setting('app.tenant', true)",
    "SELECT current_schema()",
    "SELECT 1",
    "",
];

const MISTAKES: &[&str] = &[
    "SELECT 1 / 0",
    "SELEC 1",
    "SET TIME ZONE 'Nowhere'",
    "SET ROLE postgres",
    "SET work_mem = '5MB'; SELECT 1 / 0",
    "BEGIN",
    "COMMIT",
    "ROLLBACK TO s",
];

/// Only one script in three has these, since most of them end the sharing of a connection.
const KEEPERS: &[&str] = &[
    "CREATE TEMP TABLE scratch AS SELECT 1 AS n",
    "INSERT INTO scratch VALUES (2)",
    "SELECT count(*) FROM scratch",
    "DISCARD TEMP",
    "PREPARE b(int) AS SELECT page FROM visit WHERE id = $1",
    "EXECUTE a(1)",
    "EXECUTE b(1)",
    "DEALLOCATE a",
    "DEALLOCATE ALL",
    "SELECT name FROM pg_prepared_statements ORDER BY 1",
    "DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 9)",
    "FETCH c",
    "SELECT pg_advisory_lock_shared(7)",
    "SELECT pg_advisory_unlock_shared(7)",
    "LISTEN news",
    "SELECT pg_listening_channels()",
    "SELECT nextval('note_id_seq') > 0",
    "SELECT lastval() > 0",
    "SELECT shrink()",
    "DISCARD ALL",
];

/// Each takes one parameter.
const PREPARED: &[&str] = &[
    "SELECT name FROM customer WHERE id = $1",
    "SELECT placed FROM orders WHERE customer_id = $1 ORDER BY id",
    "SELECT page, current_user FROM visit WHERE id = $1",
    "SELECT 6 / (id - $1) FROM visit",
    "SELECT set_config('app.tenant', $1, false)",
];

/// Makes lines for [`say`].
struct Script {
    seed: u64,
    random: Rng,
}

impl Script {
    fn lines(seed: u64) -> Vec<String> {
        let mut script = Self { seed, random: Rng::with_seed(seed) };
        let mut lines = OPENING.map(String::from).to_vec();
        for _ in 0..script.random.u8(5..30) {
            if script.random.u8(..5) == 0 {
                lines.extend(script.transaction());
            } else {
                lines.push(script.step());
            }
        }
        lines
    }

    fn pick(&mut self, from: &[&'static str]) -> &'static str {
        from[self.random.usize(..from.len())]
    }

    /// One of the statements, in either protocol.
    fn statement(&mut self, from: &[&'static str]) -> String {
        let sql = self.pick(from);
        if self.random.u8(..3) == 0 {
            format!("> Parse _ {sql} | Run _ | Sync")
        } else {
            sql.into()
        }
    }

    /// Shows the session's state as the backend has it, and names the client in the backend's log.
    fn probe(&self) -> String {
        format!(
            "SELECT current_user, current_setting('timezone'), current_setting('datestyle'), \
             current_setting('search_path'), current_setting('work_mem'), \
             current_setting('application_name'), current_setting('app.tenant', true) \
             FROM visit -- client {}",
            self.seed
        )
    }

    fn prepared(&mut self) -> String {
        let (name, sql) = (self.pick(&["_", "a", "a", "b"]), self.pick(PREPARED));
        let id = self.random.u8(1..3);
        match self.random.u8(..8) {
            0 => format!("> Parse {name} {sql} | Sync"),
            1 | 2 => {
                format!("> Close statement {name} | Parse {name} {sql} | Run {name} {id} | Sync")
            }
            3 => format!("> Describe statement {name} | Sync"),
            _ => format!("> Run {name} {id} | Sync"),
        }
    }

    fn step(&mut self) -> String {
        match self.random.u8(..20) {
            0..5 => self.statement(SETTINGS),
            5..9 => self.prepared(),
            9..12 => self.probe(),
            12 => self.statement(MISTAKES),
            13 => format!("> Query {} | Query {}", self.pick(SETTINGS), self.probe()),
            14..18 if self.seed % 3 == 2 => self.statement(KEEPERS),
            _ => self.statement(READS),
        }
    }

    fn transaction(&mut self) -> Vec<String> {
        let mut lines = vec![self.statement(&["BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ"])];
        for _ in 0..self.random.u8(..4) {
            if self.random.u8(..4) == 0 {
                lines.extend(["SAVEPOINT s".into(), self.step()]);
                lines.push(self.statement(&["ROLLBACK TO s", "RELEASE s"]));
            }
            lines.push(self.step());
        }
        lines.push(self.statement(&["COMMIT", "COMMIT", "ROLLBACK"]));
        lines
    }
}

/// What a client sends just before it closes its socket. The row must never be committed.
fn last_words(seed: u64) -> Vec<u8> {
    let insert = format!("INSERT INTO visit VALUES ({})", seed % 1000 + 2);
    match seed % 7 {
        0 => query(&insert)[..12].to_vec(),
        1 => run_unnamed(&insert, &[]),
        2 => query(&format!("BEGIN; SET work_mem = '3MB'; {insert}")),
        3 => query("SELECT repeat('x', 1000) FROM visit, generate_series(1, 2000)"),
        _ => Vec::new(),
    }
}

fn comparable(mut reply: Reply) -> Reply {
    for (_, error) in reply.0.iter_mut().filter(|(tag, _)| *tag == b'E') {
        *error = without_source(error);
    }
    reply.with_sorted_statuses()
}

fn converse(world: &World, seed: u64) {
    let parameters: &[_] = if seed % 5 == 4 { &[("timezone", "CET")] } else { &[] };
    let mut pair = [world.proxy.port, world.backend.port]
        .map(|port| Client::try_connect(port, "ann", "db", parameters).unwrap());
    let lines = Script::lines(seed);
    for (index, line) in lines.iter().enumerate() {
        let [cached, direct] = pair.each_mut().map(|side| comparable(say(side, line)));
        assert_eq!(cached, direct, "seed {seed}:\n{}", lines[..=index].join("\n"));
    }
    pair[0].send(&last_words(seed));
}

/// Whether the backend's log shows a process that served a client, then another, then the first again.
fn shows_sharing(log: &str) -> bool {
    let mut served = HashMap::<_, Vec<_>>::new();
    log.lines().any(|line| {
        let Some((start, client)) = line.rsplit_once("-- client ") else { return false };
        let clients = served.entry(start.split(['[', ']']).nth(1)).or_default();
        let has_returned = clients.last() != Some(&client) && clients.contains(&client);
        clients.push(client);
        has_returned
    })
}

/// Runs the sessions, and returns whether they shared connections.
fn run_sessions(config: &str) -> bool {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("ACCACHE_TEST_SEED", 0);
    let seeds: Range<u64> = first..first + setting("ACCACHE_TEST_RUNS", 120);
    let mut world = world_with("log_statement = all", &format!("{STEADY}\n{config}"));
    world.warm_up("ann");
    let start = world.backend.log().len();
    std::thread::scope(|scope| {
        for client in 0..CLIENTS {
            let (world, own) = (&world, seeds.clone().skip(client).step_by(CLIENTS));
            scope.spawn(move || own.for_each(|seed| converse(world, seed)));
        }
    });
    assert_eq!(world.direct.value("SELECT count(*) FROM visit"), "1");

    let log = world.backend.log().split_off(start);
    for sql in OPENING {
        let sent = seeds.clone().flat_map(Script::lines).filter(|line| line == sql).count();
        // The direct connections account for `sent` of the lines in the log.
        let relayed = log.matches(&format!("statement: {sql}\n")).count() - sent;
        println!("the backend ran {relayed} of {sent} times {sql}");
        assert!(relayed < sent, "the backend was never spared {sql}");
    }
    assert!(world.proxy.count("session_hits") > 0);
    shows_sharing(&log)
}

#[test]
fn random_sessions_get_the_backends_replies_through_a_small_pool() {
    assert!(run_sessions("[pool]\nsize = 3"), "no connection went back and forth between clients");
}

#[test]
fn random_sessions_get_the_backends_replies_without_a_pool() {
    assert_eq!(run_sessions(""), is_pooled());
}
