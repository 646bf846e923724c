//! Which statements of a transaction are hits, and that all behave as they do without us.

use super::{CREDIT, RAISE, credit, require, spared};
use crate::harness::extended::{run_unnamed, sync};
use crate::harness::{Client, Reply, World, eventually};

/// Steps marked `+` must spare the backend, and those marked `-` must be no hit. `READ` can be
/// cached, `WRITE` changes its answer, and `OTHER` is such a write on another connection. `VISIT` writes
/// another table.
const SCRIPTS: &[&str] = &[
    "+BEGIN | +READ | +READ | +COMMIT",
    "+START TRANSACTION READ ONLY | +READ | +ROLLBACK",
    "+BEGIN ISOLATION LEVEL READ COMMITTED | +READ | OTHER | +READ | +END",
    "+BEGIN | +READ | -TABLE visit | +READ | -COMMIT",
    // Until the first lock, or the first write of what it reads.
    "+BEGIN | +READ | -WRITE | -READ | -COMMIT | +READ",
    "+BEGIN | +READ | -WRITE | -READ | -ROLLBACK | +READ",
    "+BEGIN | -READ FOR UPDATE | -READ | -COMMIT | +READ",
    "+BEGIN | -LOCK visit | -READ | -COMMIT | +READ",
    "+BEGIN | -SELECT pg_advisory_xact_lock(1) | -READ | -COMMIT | +READ",
    "+BEGIN READ ONLY | +READ | WRITE | READ | COMMIT | +READ",
    // A write to another table leaves the hits alone.
    "+BEGIN | -VISIT | +READ | OTHER | +READ | -WRITE | -READ | -VISIT | -READ | -COMMIT | +READ",
    "BEGIN | VISIT | COMMIT AND CHAIN | +READ | WRITE | COMMIT AND CHAIN | READ | VISIT | +READ | END",
    "BEGIN | SAVEPOINT a | VISIT | RELEASE a | +READ | ROLLBACK",
    "BEGIN | VISIT | SAVEPOINT a | SELECT 1 / 0 | READ | ROLLBACK TO a | READ | +READ | COMMIT",
    "BEGIN | SET LOCAL work_mem = '8MB' | VISIT | READ | +READ | COMMIT",
    "BEGIN | SET LOCAL synchronous_commit = off | VISIT | -READ | -READ | COMMIT",
    "BEGIN | TABLE visit FOR UPDATE | VISIT | -READ | COMMIT",
    "BEGIN | LOCK visit | SET TRANSACTION ISOLATION LEVEL REPEATABLE READ | VISIT | -READ | COMMIT",
    "BEGIN ISOLATION LEVEL REPEATABLE READ | VISIT | OTHER | -READ | COMMIT",
    // Higher isolation, however it is asked for.
    "-BEGIN ISOLATION LEVEL REPEATABLE READ | -READ | OTHER | -READ | -COMMIT | +READ",
    "-START TRANSACTION READ ONLY, ISOLATION LEVEL SERIALIZABLE, DEFERRABLE | -READ | OTHER | -READ | -END",
    "BEGIN | SET TRANSACTION ISOLATION LEVEL REPEATABLE READ | -READ | OTHER | -READ | COMMIT | +READ",
    "BEGIN | SET transaction_isolation = serializable | -READ | OTHER | -READ | COMMIT",
    "BEGIN | BEGIN ISOLATION LEVEL REPEATABLE READ | -READ | OTHER | -READ | COMMIT",
    "SET default_transaction_isolation = 'repeatable read' | BEGIN | -READ | OTHER | -READ | COMMIT",
    "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE | BEGIN | -READ | OTHER | -READ | END",
    "SET default_transaction_isolation = serializable | BEGIN ISOLATION LEVEL READ COMMITTED | +READ | OTHER | +READ | END",
    "SET default_transaction_isolation = serializable | -READ | -READ | RESET ALL | +READ",
    // The snapshot is taken by the first query, and not before.
    "BEGIN ISOLATION LEVEL REPEATABLE READ | OTHER | -READ | OTHER | -READ | COMMIT",
    "+BEGIN | +READ | SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | READ | ROLLBACK",
    // Savepoints and failures.
    "+BEGIN | +READ | SAVEPOINT a | +READ | WRITE | -READ | ROLLBACK TO a | READ | COMMIT | +READ",
    "BEGIN | WRITE | SAVEPOINT a | WRITE | ROLLBACK TO a | -READ | RELEASE a | -READ | COMMIT | +READ",
    "+BEGIN | +READ | SELECT 1 / 0 | READ | COMMIT | +READ",
    "BEGIN | SAVEPOINT a | SELECT 1 / 0 | READ | ROLLBACK TO a | READ | WRITE | COMMIT | +READ",
    "+BEGIN | +READ | ROLLBACK TO missing | READ | ROLLBACK | +READ",
    "SAVEPOINT a | COMMIT | ROLLBACK | BEGIN | BEGIN | READ | COMMIT | COMMIT AND CHAIN",
    // Chains keep their characteristics, and start with no snapshot.
    "+BEGIN | +READ | COMMIT AND CHAIN | +READ | WRITE | COMMIT AND CHAIN | +READ | COMMIT",
    "BEGIN READ ONLY | READ | ROLLBACK AND CHAIN | WRITE | ROLLBACK",
    "BEGIN | WRITE | SELECT 1 / 0 | COMMIT AND CHAIN | READ | COMMIT",
    "BEGIN | READ | COMMIT AND CHAIN | SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | -READ | OTHER | -READ | END",
    "BEGIN ISOLATION LEVEL REPEATABLE READ | WRITE | COMMIT AND CHAIN | OTHER | -READ | OTHER | -READ | END",
];

fn say(client: &mut Client, sql: &str, extended: bool) -> Reply {
    if extended { client.talk(&[run_unnamed(sql, &[]), sync()]) } else { client.query(sql) }
}

/// Runs a script from a known state. Returns the replies, and the steps that took the wrong route.
fn play(
    world: &mut World,
    script: &str,
    proxied: bool,
    extended: bool,
) -> (Vec<Reply>, Vec<usize>) {
    let mut other = world.proxy.client();
    other.run("UPDATE customer SET credit = 100 WHERE id = 1");
    let mut client = if proxied { world.proxy.client() } else { world.backend.client() };
    say(&mut client, CREDIT, extended);
    let (mut replies, mut astray) = (Vec::new(), Vec::new());
    for (at, step) in script.split(" | ").enumerate() {
        if step == "OTHER" {
            other.run(RAISE);
            continue;
        }
        let sql = match step.trim_start_matches(['+', '-']) {
            "WRITE" => RAISE.into(),
            "VISIT" => "UPDATE visit SET page = '/'".into(),
            sql if sql.starts_with("READ") => sql.replacen("READ", CREDIT, 1),
            sql => sql.into(),
        };
        // The backend counts a portal's statement only when it drops it, so here we ask the proxy.
        let hits = step.starts_with('-').then(|| world.proxy.count("hits"));
        let (reply, hit) = spared(&world.backend, || say(&mut client, &sql, extended));
        let relayed = hits.is_none_or(|hits| hits == world.proxy.count("hits"));
        assert!(relayed, "step {at} of {script} was a hit");
        astray.extend((step.starts_with('+') && !hit).then_some(at));
        replies.push(reply);
    }
    (replies, astray)
}

#[test]
fn transactions_get_the_backends_replies_and_hit_until_they_write() {
    let mut world = World::shop();
    world.hit(CREDIT);
    for script in SCRIPTS {
        for extended in [false, true] {
            let (expected, _) = play(&mut world, script, false, extended);
            eventually(|| {
                let (replies, astray) = play(&mut world, script, true, extended);
                assert_eq!(replies, expected, "{script}, extended: {extended}");
                require(
                    astray.is_empty(),
                    format!("{script}, extended: {extended}: no hit at {astray:?}"),
                )
            });
        }
    }
    // The isolation level may also come with the login.
    world.backend.superuser().run(
        "CREATE ROLE strict LOGIN IN ROLE app; \
         ALTER ROLE strict SET default_transaction_isolation = 'repeatable read'",
    );
    let option = [("options", "-c default_transaction_isolation=serializable")];
    for (role, parameters) in [("strict", &[][..]), ("app", &option)] {
        let mut client = Client::try_connect(world.proxy.port, role, "db", parameters).unwrap();
        for _ in 0..3 {
            client.run("BEGIN");
            let first = credit(&mut client);
            world.cached.run(RAISE);
            assert_eq!(credit(&mut client), first, "{role}");
            client.run("COMMIT");
        }
    }
}
