//! At `session`, an acknowledged write is seen at once on every connection, and from the cache.

use super::{CREDIT, LATE, LAX, RAISE, linked, require};
use crate::harness::client::{message, query};
use crate::harness::extended::{flush, parse, run_prepared, run_unnamed, sync};
use crate::harness::{Client, World, eventually};

const SCHEMA: &str = "
    CREATE FUNCTION reward() RETURNS int LANGUAGE sql
        AS 'UPDATE customer SET credit = credit + 1 WHERE id = 1 RETURNING credit';
    CREATE VIEW rewarding AS SELECT reward();
    CREATE PROCEDURE reward_and_commit() LANGUAGE plpgsql AS 'BEGIN PERFORM reward(); COMMIT; END';
    CREATE PROCEDURE reward_and_fail() LANGUAGE plpgsql
        AS 'BEGIN PERFORM reward(); COMMIT; PERFORM 1 / 0; END';
    CREATE FUNCTION on_event() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM reward(); RETURN NULL; END';
    CREATE TABLE event (n int);
    CREATE TRIGGER rewards AFTER INSERT ON event FOR EACH ROW EXECUTE FUNCTION on_event();
    CREATE TABLE late_event (n int);
    CREATE CONSTRAINT TRIGGER rewards AFTER INSERT ON late_event INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION on_event();
    CREATE TABLE slip (n int);
    CREATE RULE rewards AS ON INSERT TO slip DO INSTEAD UPDATE customer SET credit = credit + 1 WHERE id = 1;
    CREATE TABLE band (credit int PRIMARY KEY);
    INSERT INTO band VALUES (100);
    ALTER TABLE customer ADD band int DEFAULT 100 REFERENCES band ON UPDATE CASCADE;";

/// All that the writes below change.
const READ: &str = "SELECT credit, band FROM customer WHERE id = 1";

/// Repeats `write` until the first read after it, on another connection, is a hit. Each such read
/// must show the write. `finish` ends a conversation that `write` has left open.
#[track_caller]
fn check(world: &mut World, what: &str, write: impl Fn(&mut Client), finish: impl Fn(&mut Client)) {
    // One connection has had hits, and the other has only ever written.
    for reads_too in [true, false] {
        let mut writer = world.proxy.client();
        eventually(|| {
            let before = world.hit(READ);
            if reads_too {
                writer.run(CREDIT);
            }
            write(&mut writer);
            let (cached, direct, spared) = world.compare(|client| client.query(READ));
            assert_ne!(direct, before, "{what} changed nothing");
            assert_eq!(cached, direct, "after {what}");
            finish(&mut writer);
            require(spared, format!("no hit after {what}"))
        });
    }
}

#[test]
fn every_kind_of_write_is_seen_at_once_and_from_the_cache() {
    let (mut world, link) = linked("max_prepared_transactions = 2", SCHEMA, LAX);
    link.delay_stream(LATE);
    // Beside an open transaction, the end of the WAL is not flushed by itself.
    let mut bystander = world.backend.client();
    bystander.run("BEGIN");
    for script in [
        "RAISE",
        "BEGIN | RAISE | COMMIT",
        "BEGIN; RAISE; COMMIT",
        "BEGIN | SAVEPOINT a | RAISE | RELEASE a | END",
        "BEGIN | RAISE | COMMIT AND CHAIN | ROLLBACK",
        "BEGIN ISOLATION LEVEL SERIALIZABLE | RAISE | COMMIT",
        "BEGIN; RAISE; COMMIT; SELECT 1 / 0",
        "WITH raised AS (RAISE RETURNING 1) SELECT * FROM raised",
        "EXPLAIN ANALYZE RAISE",
        "PREPARE p AS RAISE | EXECUTE p | DEALLOCATE p",
        "INSERT INTO event VALUES (1)",
        "BEGIN | INSERT INTO late_event VALUES (1) | COMMIT",
        "INSERT INTO slip VALUES (1)",
        "UPDATE band SET credit = credit + 1",
        "SELECT reward()",
        "SELECT * FROM rewarding",
        "CALL reward_and_commit()",
        "CALL reward_and_fail()",
        "DO 'BEGIN PERFORM reward(); END'",
        "COPY (RAISE RETURNING id) TO STDOUT",
        "BEGIN | RAISE | PREPARE TRANSACTION 'p' | COMMIT PREPARED 'p'",
        "SET synchronous_commit = off | RAISE",
        "BEGIN | SET LOCAL synchronous_commit = off | RAISE | COMMIT",
        "SELECT set_config('synchronous_commit', 'off', true), reward()",
    ] {
        bystander.run("INSERT INTO visit SELECT max(id) + 1 FROM visit");
        let script = script.replace("RAISE", RAISE);
        // The last statement of two of them only tidies up, and must not be what is waited for.
        let mut steps: Vec<_> = script.split(" | ").collect();
        let tidying = steps.pop_if(|last| ["ROLLBACK", "DEALLOCATE p"].contains(last));
        let finish = |client: &mut Client| _ = tidying.map(|sql| client.run(sql));
        let simple = |client: &mut Client| steps.iter().for_each(|sql| _ = client.query(sql));
        check(&mut world, &script, simple, finish);
        if !script.contains("; ") || script.starts_with("DO") {
            let extended = |client: &mut Client| {
                for sql in &steps {
                    client.talk(&[run_unnamed(sql, &[]), sync()]);
                }
            };
            check(&mut world, &format!("extended {script}"), extended, finish);
        }
    }
}

#[test]
fn so_is_a_prepared_write_that_is_run_again_and_again() {
    let (mut world, link) = linked("", SCHEMA, LAX);
    link.delay_stream(LATE);
    for (setting, sql) in [
        ("", RAISE),
        ("SET synchronous_commit = off", RAISE),
        ("", "INSERT INTO late_event VALUES (1)"),
        // Its command tag can arrive long before its commit.
        ("", "INSERT INTO late_event SELECT generate_series(1, 50) RETURNING repeat('x', 9999)"),
    ] {
        let write = |client: &mut Client| {
            client.run(&format!("DEALLOCATE ALL; {setting}"));
            client.talk(&[parse("write", sql), sync()]);
            for _ in 0..20 {
                assert_eq!(client.talk(&[run_prepared("write", &[]), sync()]).error(), None);
            }
        };
        check(&mut world, sql, write, |_| {});
    }
}

#[test]
fn so_it_is_wherever_the_protocol_acknowledges_a_commit() {
    let (mut world, link) = linked("", SCHEMA, LAX);
    link.delay_stream(LATE);
    let run = |sql| run_unnamed(sql, &[]);
    let data = [message(b'd', &[b"1\n"]), message(b'c', &[])].concat();
    let function: u32 = world.direct.value("SELECT 'reward'::regproc::oid").parse().unwrap();
    let call = message(b'F', &[&function.to_be_bytes(), &[0; 6]]);
    // What is sent, the tags of the replies up to the acknowledgement, and what is sent afterwards.
    for (what, messages, tags, rest) in [
        ("a function call", vec![call], "V", vec![]),
        ("a command tag", vec![query(RAISE)], "C", vec![]),
        ("COPY", vec![query("COPY event FROM STDIN"), data.clone()], "C", vec![]),
        ("an extended COPY", vec![run("COPY event FROM STDIN"), data, sync()], "Z", vec![]),
        (
            "a pipeline",
            vec![run(RAISE), sync(), run("SELECT pg_sleep(0.1)"), flush()],
            "Z",
            vec![sync()],
        ),
        (
            "a flushed COMMIT",
            vec![run("BEGIN"), run(RAISE), run("COMMIT"), flush()],
            "CCC",
            vec![sync()],
        ),
        ("a flushed CALL", vec![run("CALL reward_and_commit()"), flush()], "C", vec![sync()]),
    ] {
        let write = |client: &mut Client| {
            client.send(&messages.concat());
            tags.bytes().for_each(|tag| _ = client.read_until(&[tag]));
        };
        check(&mut world, what, write, |client| {
            client.send(&rest.concat());
            if !(rest.is_empty() && tags.ends_with('Z')) {
                client.read_until(b"Z");
            }
        });
    }
}
