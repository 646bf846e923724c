//! A client keeps its connection once it has state there that cannot be replayed on another.

use super::{RELAYED, world};
use crate::harness::assert_has;
use crate::sessions::agree;

/// What makes the state, and a statement that shows it. `DISCARD ALL` frees the connection again.
const DISCARDABLE: [(&str, &str); 6] = [
    ("SELECT pg_advisory_lock_shared(7)", "SELECT pg_advisory_unlock_shared(7)"),
    ("LISTEN news", "SELECT pg_listening_channels()"),
    ("DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 3)", "FETCH c"),
    ("PREPARE p AS SELECT 7", "EXECUTE p"),
    ("SELECT nextval('note_id_seq') > 0", "SELECT currval('note_id_seq') > 0"),
    ("INSERT INTO note DEFAULT VALUES", "SELECT lastval() > 0"),
];

/// The same for state after which the connection may be kept to the end.
const LASTING: [(&str, &str); 5] = [
    ("CREATE TEMP TABLE scratch AS SELECT 1 AS n", "SELECT count(*) FROM scratch"),
    ("SELECT shrink()", "SHOW work_mem"),
    ("DO 'BEGIN SET work_mem = 99; END'", "SHOW work_mem"),
    ("SET default_transaction_deferrable = on", "SHOW default_transaction_deferrable"),
    ("SET gin_fuzzy_search_limit = 7", "SHOW gin_fuzzy_search_limit"),
];

#[test]
fn state_stays_with_its_client_and_ends_with_it() {
    let world = world("");
    for (make, show) in DISCARDABLE.into_iter().chain(LASTING) {
        for talk in [make.to_owned(), format!("> Parse _ {make} | Run _ | Sync")] {
            println!("{talk}");
            let mut owner = world.pair("ann");
            assert_eq!(agree(&mut owner, &[&talk, RELAYED]), None);
            world.wait_for_pool("ann", |pool| pool.kept == 1);
            agree(&mut world.pair("ann"), &[show]);
            assert_eq!(agree(&mut owner, &[show, RELAYED]), None);
            drop(owner);
            world.wait_for_returns("ann");

            // This client leaves at once, and the next one finds no other connection than its.
            world.terminate("ann");
            world.login("ann").run(make);
            world.wait_for_returns("ann");
            agree(&mut world.pair("ann"), &[RELAYED, show]);
            world.wait_for_returns("ann");
        }
    }
}

#[test]
fn discard_all_frees_a_kept_connection() {
    let world = world("");
    for (make, show) in DISCARDABLE {
        println!("{make}");
        let mut pair = world.pair("ann");
        assert_eq!(agree(&mut pair, &[make]), None);
        world.wait_for_pool("ann", |pool| pool.kept == 1);
        assert_eq!(agree(&mut pair, &["DISCARD ALL"]), None);
        world.wait_for_returns("ann");
        agree(&mut pair, &[show]);
        drop(pair);
        world.wait_for_returns("ann");
    }
}

#[test]
fn a_timeout_that_could_end_the_proxys_own_statements_keeps_the_connection() {
    let world = world("");
    let mut client = world.login("ann");
    client.run("SET statement_timeout = 200");
    assert_eq!(world.wait_for_pool("ann", |pool| pool.kept == 1).kept_for, "settings");
}

#[test]
fn a_trigger_that_was_just_made_through_the_proxy_keeps_the_connection() {
    let world = world("");
    let mut writer = world.login("ann");
    writer.run("UPDATE visit SET page = page");
    world.proxy.admin().run(
        "CREATE FUNCTION mark() RETURNS trigger LANGUAGE plpgsql
             AS $$BEGIN PERFORM set_config('app.mark', 'x', false); RETURN NULL; END$$;
         CREATE TRIGGER mark AFTER UPDATE ON visit EXECUTE FUNCTION mark()",
    );
    writer.run("UPDATE visit SET page = page");
    let sql = "SELECT current_setting('app.mark', true) FROM visit";
    assert_eq!([world.login("ann").value(sql), writer.value(sql)], ["NULL", "x"]);
}

#[test]
fn a_listener_gets_notifications_while_it_is_idle() {
    let world = world("");
    let mut listener = world.login("ann");
    listener.run("LISTEN news");
    assert_has(&world.wait_for_pool("ann", |pool| pool.kept == 1).kept_for, &["listen"]);
    assert_eq!(world.login("ann").query("NOTIFY news, 'extra'").tags(), "CZ");
    let (tag, body) = listener.read_message().unwrap();
    assert_eq!((tag, &body[4..]), (b'A', &b"news\0extra\0"[..]));
}

#[test]
fn a_client_that_has_asked_for_its_process_keeps_that_process() {
    let world = world("");
    let (mut client, sql) = (world.login("ann"), "SELECT pg_backend_pid()");
    let pid = client.value(sql);
    let mut other = world.holder("ann");
    assert_ne!(other.value(sql), pid);
    assert_eq!(client.value(sql), pid);
    world.backend.ask(&format!("SELECT pg_terminate_backend({pid})"));
    assert!(client.read_until(b"").error().unwrap().starts_with("57P01"));
}

#[test]
fn sequences_keep_no_connection_if_keep_sequences_is_off() {
    let world = world("keep_sequences = false");
    let mut clients = [world.login("ann"), world.login("ann")];
    for (client, id) in clients.iter_mut().zip(["1", "2"]) {
        client.run("BEGIN");
        client.run("INSERT INTO note DEFAULT VALUES");
        assert_eq!(client.value("SELECT lastval()"), id);
        client.run("COMMIT");
        world.wait_for_returns("ann");
    }
}
