//! Random conversations: the same messages go to the proxy and to the backend, and every reply must
//! be the same.
//!
//! `ACCACHE_TEST_CONVERSATIONS` sets how many there are, and `ACCACHE_TEST_SEED` the first seed.

use std::fmt::Write;

use fastrand::Rng;

use crate::harness::client::{message, query};
use crate::harness::extended::{
    bind_formats, close_portal, close_statement, describe_portal, describe_statement, execute,
    flush, parse_typed, sync,
};
use crate::harness::{Client, Reply, World};

/// Each takes one integer.
const HITS: [&str; 4] = [
    "SELECT name FROM customer WHERE id = $1",
    "SELECT email FROM customer WHERE id = $1",
    "SELECT id, placed FROM orders WHERE customer_id = $1 ORDER BY id",
    "SELECT c.credit, o.id FROM customer c JOIN orders o ON o.customer_id = c.id WHERE c.id = $1 AND placed > '2024-03-11 20:00' ORDER BY 2",
];

/// What a client that seldom uses the cache runs instead.
const MISSES: [&str; 4] = [
    "SELECT page FROM visit WHERE id = $1",
    "SELECT 6 / (2 - n) FROM generate_series(1, $1) n",
    "UPDATE visit SET page = page WHERE id = $1 + 1",
    "UPDATE customer SET credit = credit WHERE id = -$1 RETURNING id",
];

const CONTROLS: [&str; 4] = ["BEGIN", "BEGIN", "COMMIT", "ROLLBACK"];

/// No write commits a change, so that both sides keep seeing the same rows.
const OTHERS: [&str; 37] = [
    "SELECT page FROM visit WHERE id = $1",
    "SELECT 1 / (id - $1) FROM customer WHERE id = 2",
    "SELECT 1 / 0",
    "SELEC $1",
    "SELECT missing FROM customer WHERE id = $1",
    "",
    "UPDATE customer SET credit = credit WHERE id = -$1",
    "BEGIN; INSERT INTO orders VALUES (pg_backend_pid() + 100, 1); SELECT count(*) FROM orders WHERE customer_id = 1; ROLLBACK",
    "START TRANSACTION READ ONLY",
    "BEGIN ISOLATION LEVEL REPEATABLE READ",
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    "COMMIT AND CHAIN",
    "SAVEPOINT p",
    "ROLLBACK TO p",
    "SET TimeZone = 'Asia/Tokyo'",
    "SET LOCAL TimeZone = 'America/Lima'",
    "SELECT set_config('search_path', 'other, public', $1 = 1)",
    "SET search_path = other, public",
    "SET DateStyle = German",
    "SET default_transaction_isolation = 'repeatable read'",
    "SET ROLE guest",
    "SET LOCAL ROLE guest",
    "RESET ROLE",
    "LISTEN news",
    "RELEASE p",
    "RESET ALL",
    "DISCARD ALL",
    "DEALLOCATE ALL",
    "DEALLOCATE a",
    "PREPARE b(int) AS SELECT 'prepared'::text AS name WHERE $1 > 0",
    "EXECUTE a(1)",
    "DECLARE p CURSOR FOR SELECT 7",
    "CLOSE ALL",
    "SELECT name FROM pg_prepared_statements ORDER BY 1",
    "SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')",
    "COPY (SELECT name FROM customer WHERE id = 1) TO STDOUT",
    "DO $$BEGIN RAISE NOTICE 'hello'; END$$",
];

struct Script {
    random: Rng,
    /// In how many of a hundred choices it leaves the path that drivers take.
    wildness: u32,
    /// In how many of a hundred its queries are of cached tables.
    cacheable: u32,
    bytes: Vec<u8>,
    text: String,
    /// Statement names, with the number of parameters that they were last prepared with.
    prepared: Vec<(&'static str, usize)>,
    /// Whether a simple query may have failed in the open transaction. An Execute of the portal
    /// that it leaves behind can crash the backend.
    after_query: bool,
}

impl Script {
    fn is_wild(&mut self) -> bool {
        self.random.u32(..100) < self.wildness
    }

    fn pick(&mut self, from: &[&'static str]) -> &'static str {
        from[self.random.usize(..from.len())]
    }

    fn sql(&mut self) -> &'static str {
        let from: &[_] = if self.is_wild() {
            &OTHERS
        } else if self.random.u32(..100) >= self.cacheable {
            &MISSES
        } else if self.random.u8(..4) == 0 {
            &CONTROLS
        } else {
            &HITS
        };
        self.pick(from)
    }

    fn say(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        let body = bytes[5..].escape_ascii().to_string().replace("\\x00", "·");
        let _ = write!(self.text, "\n  {} {body}", char::from(bytes[0]));
    }

    fn statement(&mut self) -> &'static str {
        self.pick(&["", "", "a", "b"])
    }

    fn portal(&mut self) -> &'static str {
        if self.is_wild() { self.pick(&["", "p"]) } else { "" }
    }

    fn parse(&mut self, name: &'static str) {
        let sql = self.sql();
        let count = usize::from(sql.contains("$1") && !sql.starts_with("PREPARE"));
        let types: &[u32] = if count == 1 && self.random.bool() { &[23] } else { &[] };
        self.say(&parse_typed(name, sql, types));
        self.prepared.retain(|(known, _)| *known != name);
        self.prepared.push((name, count));
    }

    fn bind(&mut self, portal: &str, statement: &str) {
        let known = self.prepared.iter().find(|(name, _)| *name == statement);
        let count = known.map_or(1, |(_, count)| *count);
        let (id, binary) = (self.random.i32(1..4), self.random.bool());
        let value = if binary { id.to_be_bytes().to_vec() } else { id.to_string().into_bytes() };
        let odd = self.is_wild() && self.is_wild();
        let value =
            if odd { [None, Some(&b"x"[..])][self.random.usize(..2)] } else { Some(&value[..]) };
        let results = [self.random.u16(..2)];
        self.say(&bind_formats(portal, statement, &[binary.into()], &[value][..count], &results));
    }

    fn execute(&mut self, portal: &str) {
        let limit = if self.is_wild() { self.random.u32(..5) } else { 0 };
        self.say(&execute(portal, limit));
    }

    fn run(&mut self, statement: &str) {
        let portal = self.portal();
        self.bind(portal, statement);
        if self.random.bool() {
            self.say(&describe_portal(portal));
        }
        self.execute(portal);
    }

    fn any_message(&mut self) {
        let (statement, portal) = (self.statement(), self.portal());
        let old_portal = if self.after_query { "p" } else { portal };
        match self.random.u8(..9) {
            0 => self.parse(statement),
            1 => self.bind(portal, statement),
            2 => self.say(&describe_statement(statement)),
            3 => self.say(&describe_portal(old_portal)),
            4 | 5 => self.execute(old_portal),
            6 => self.say(&close_statement(statement)),
            7 => self.say(&close_portal(portal)),
            _ => self.say(&flush()),
        }
    }

    /// Adds messages that end with one `ReadyForQuery`.
    fn batch(&mut self) {
        if self.random.u8(..3) == 0 {
            let (sql, id) = (self.sql(), self.random.u8(1..4).to_string());
            self.after_query = true;
            return self.say(&query(&sql.replace("$1", &id)));
        } else if self.is_wild() && self.random.u8(..10) == 0 {
            // A call of `pi()`.
            return self.say(&message(b'F', &[&1610_u32.to_be_bytes(), &[0; 6]]));
        }
        for _ in 0..=self.random.u8(..5).saturating_sub(2) {
            let name = self.statement();
            if self.is_wild() {
                self.any_message();
            } else if self.prepared.iter().any(|(known, _)| *known == name)
                && self.random.u8(..4) >= if name.is_empty() { 3 } else { 1 }
            {
                self.run(name);
            } else {
                if !name.is_empty() && !self.is_wild() {
                    self.say(&close_statement(name));
                }
                self.parse(name);
                if self.random.u8(..4) == 0 {
                    self.say(&describe_statement(name));
                } else {
                    self.run(name);
                }
            }
        }
        self.say(&sync());
    }
}

/// Sends the bytes in two pieces, so that a batch may arrive in parts.
fn exchange(client: &mut Client, bytes: &[u8], cut: usize, batches: usize) -> Reply {
    client.send(&bytes[..cut]);
    client.send(&bytes[cut..]);
    Reply((0..batches).flat_map(|_| client.read_until(b"Z").0).collect())
}

/// A portal that was a hit does not exist on the backend. Going back to it is an error on both
/// sides once the transaction has failed, but not the same one.
fn agree(got: &(u8, Vec<u8>), wanted: &(u8, Vec<u8>)) -> bool {
    let says = |text: &str| String::from_utf8_lossy(&wanted.1).contains(text);
    let names_portal = || says("exec_describe_portal_message") || says("exec_execute_message");
    got == wanted || (got.0 == b'E' && says("C25P02") && names_portal())
}

fn converse(world: &World, admin: &mut Client, seed: u64) {
    let (mut cached, mut direct) = (world.proxy.client(), world.backend.client());
    let mut random = Rng::with_seed(seed);
    let wildness = [5, 15, 30, 50][random.usize(..4)];
    let mut script = Script {
        random,
        wildness,
        cacheable: if seed % 3 == 2 { 4 } else { 100 },
        bytes: vec![],
        text: String::new(),
        prepared: vec![],
        after_query: false,
    };
    let mut failed = false;
    for _ in 0..60 {
        // What was a hit a moment ago may be a miss now.
        match script.random.u8(..40) {
            0 => _ = admin.run("CACHE EVICT customer.id = 3"),
            1 => _ = admin.run("CACHE PAUSE"),
            2..12 => _ = admin.run("CACHE RESUME"),
            _ => {}
        }
        let batches = 1 + script.random.usize(..6).saturating_sub(3);
        let rolls_back = failed && !script.is_wild();
        if rolls_back {
            script.say(&query("ROLLBACK"));
        }
        (usize::from(rolls_back)..batches).for_each(|_| script.batch());
        let bytes = std::mem::take(&mut script.bytes);
        let cut = if script.is_wild() { script.random.usize(..bytes.len()) } else { 0 };
        let got = exchange(&mut cached, &bytes, cut, batches);
        let wanted = exchange(&mut direct, &bytes, cut, batches);
        assert!(
            got.0.len() == wanted.0.len()
                && got.0.iter().zip(&wanted.0).all(|(got, wanted)| agree(got, wanted)),
            "seed {seed}:{}\nthe proxy:{got:?}\nthe backend:{wanted:?}",
            script.text
        );
        // PostgreSQL gives up the connection after some abuses, such as `EXECUTE` of a `ROLLBACK TO`.
        if !wanted.tags().ends_with('Z') {
            break;
        }
        let status = char::from(wanted.0.last().unwrap().1[0]);
        let _ = write!(script.text, "\n  -- {status} {}", wanted.error().unwrap_or_default());
        failed = status == 'E';
        script.after_query &= failed;
    }
}

#[test]
fn random_conversations_get_the_backends_replies() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, count) =
        (setting("ACCACHE_TEST_SEED", 0), setting("ACCACHE_TEST_CONVERSATIONS", 90));
    let other = "CREATE SCHEMA other; CREATE TABLE other.customer AS SELECT id, 'other' AS name, 1 AS email, credit FROM customer";
    let mut world =
        World::new(&format!("{} {other}", crate::harness::SHOP), crate::harness::SHOP_GROUP);
    let mut admin = world.proxy.admin();
    admin.run("CREATE ROLE guest ROLE app; GRANT SELECT (id, name) ON customer TO guest");
    for sql in HITS {
        (1..4).for_each(|id| drop(world.hit(&sql.replace("$1", &id.to_string()))));
    }
    let before = world.proxy.count("memo_hits");
    (first..first + count).for_each(|seed| converse(&world, &mut admin, seed));
    let hits = world.proxy.count("memo_hits") - before;
    println!("{count} conversations had {hits} memo hits");
    assert!(hits > count, "only {hits} hits");
}
