//! What passes through the proxy beside queries: errors, notices, notifications, cancel requests,
//! function calls, and connections that are not to the cached database.

use std::io::Write;
use std::sync::mpsc;
use std::time::Duration;

use super::script::play;
use crate::harness::client::{cancel, query, startup};
use crate::harness::extended::{run_unnamed, sync};
use crate::harness::{Client, Reply, World, wait_until};

const LOOKUP: &str = "SELECT name FROM customer WHERE id = 1";

#[test]
fn errors_notices_and_function_calls_are_the_backends() {
    let script = r"
        fails 42601 SELEC 1
        fails 42601 LOOKUP 1 garbage garbage
        fails 42601 LOOKUP 'unterminated
        fails 42601 LOOKUP 1 /* unterminated
        fails 42601 LOOKUP 1; SELEC
        fails 42703 SELECT missing FROM customer WHERE id = 1
        fails 22P02 LOOKUP 'one'
        fails 22021 LOOKUP 1 AND name <> '%FF'
        fails 42601 > Parse _ LOOKUP 1; LOOKUP 2 | Run _ | Sync
        hit SELECT 6 / (id - 2) FROM customer WHERE id = 1
        fails 22012 SELECT 6 / (id - 2) FROM customer WHERE id = 2

        ok > Query | Query ; | Query -- nothing | Parse _ | Run _ | Sync
        ok LOOKUP 1; LOOKUP 2
        ok DO $$BEGIN RAISE NOTICE 'one'; RAISE WARNING 'two'; END$$
        hit SELECT name AS a_name_that_is_longer_than_the_sixty_three_bytes_that_postgresql_keeps FROM customer WHERE id = 1
        ok > Query BEGIN | Query BEGIN | Query COMMIT | Query COMMIT

        ok SET client_min_messages = log; SET debug_print_rewritten = on
        relayed LOOKUP 1

        # int4pl(2, 3), and a function that does not exist.
        ok > Raw F %00%00%00%B1%00%00%00%02%00%00%00%012%00%00%00%013%00%00 => VZ
        fails 42883 > Raw F %00%00%00%01%00%00%00%00%00%00
        local > Parse _ LOOKUP $1 | Sync | Query BEGIN | Parse _ LOOKUP $1 | Sync
        ok > Raw F %00%00%00%B1%00%00%00%02%00%00%00%012%00%00%00%013%00%01
        ok > Run _ 1 | Sync | Query COMMIT";
    play(&mut World::shop(), script);
}

#[test]
fn a_cancel_request_ends_a_statement_on_the_backend_or_in_the_store() {
    let mut world = World::shop();
    let (port, greeting) = (world.proxy.port, world.cached.greeting.clone());
    let key = &greeting.0.iter().find(|(tag, _)| *tag == b'K').unwrap().1;
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    world.cached.send(&query("SELECT pg_sleep(600)"));
    wait_until("it sleeps", || world.backend.ask(sleepers) == "1");
    cancel(port, &[&key[..4], &vec![0; key.len() - 4]].concat());
    assert_eq!(world.backend.ask(sleepers), "1", "a wrong key cancels nothing");
    cancel(port, key);
    assert!(world.cached.read_until(b"Z").error().unwrap().starts_with("57014"));

    // A request that finds the session idle has no effect on the next statement.
    world.hit(LOOKUP);
    cancel(port, key);
    world.hit(LOOKUP);
    world.cached.run("SELECT pg_sleep(0.2)");

    let cube = |side| {
        format!(
            "SELECT count(*) FROM customer, generate_series(1, 9000) x, generate_series(1, 9000) y, \
             generate_series(1, 9000) z WHERE id = 1 AND x <= {side} AND y <= {side} AND z <= {side}"
        )
    };
    world.hit(&cube(2));
    wait_until("the store would run it", || world.explain(&cube(9000))[0] == "route: store");
    world.cached.send(&query(&cube(9000)));
    let (done, waiting) = mpsc::channel::<()>();
    let reply = std::thread::scope(|scope| {
        // The first request may overtake the statement.
        scope.spawn(move || {
            while waiting.recv_timeout(Duration::from_millis(700)).is_err() {
                cancel(port, key);
            }
        });
        let reply = world.cached.read_until(b"Z");
        done.send(()).unwrap();
        reply
    });
    assert!(reply.error().unwrap().starts_with("57014"), "{reply:?}");
    world.hit(LOOKUP);
}

#[test]
fn notifications_and_the_backends_last_words_reach_an_idle_client() {
    let mut world = World::shop();
    world.both("LISTEN news");
    world.hit(LOOKUP);
    let mut writer = world.backend.client();
    writer.run("UPDATE customer SET name = 'renamed' WHERE id = 1; NOTIFY news, 'payload'");
    let notification = world.cached.read_until(b"A");
    assert_eq!((notification.tags(), &notification), ("A".into(), &world.direct.read_until(b"A")));
    assert_eq!(world.hit(LOOKUP).rows(), [["renamed"]]);

    // Inside a transaction it has to wait.
    world.both("BEGIN");
    writer.run("NOTIFY news");
    world.hit(LOOKUP);
    world.cached.send(&query("COMMIT"));
    assert!(world.cached.read_until(b"A").tags().starts_with('C'));

    let mut client = world.proxy.client();
    let pid = client.value("SELECT pg_backend_pid()");
    world.backend.ask(&format!("SELECT pg_terminate_backend({pid})"));
    assert!(client.read_until(b"").error().unwrap().starts_with("57P01"));

    // A client that only hits is not idle.
    let mut client = world.proxy.client();
    client.run("SET idle_session_timeout = '3s'");
    let (pid, start) = (client.value("SELECT pg_backend_pid()"), std::time::Instant::now());
    while start.elapsed() < Duration::from_secs(4) {
        client.run(LOOKUP);
        std::thread::sleep(Duration::from_millis(50));
    }
    assert_eq!(client.value("SELECT pg_backend_pid()"), pid);
}

#[test]
fn long_pipelines_long_statements_and_half_closed_connections_are_answered_in_full() {
    let mut world = World::shop();
    world.hit(LOOKUP);
    let wide = "SELECT repeat(name, 1000) FROM customer WHERE id = $1";
    world.hit_with(wide, |client| client.talk(&[run_unnamed(wide, &["1"]), sync()]));
    let long = "x".repeat(3 << 20);
    let mut requests: Vec<_> = (0..1500)
        .flat_map(|n| match n % 100 {
            0 => query(&format!("SELECT {n}")),
            _ => [run_unnamed(wide, &["1"]), sync()].concat(),
        })
        .collect();
    requests.extend(query(&format!("{LOOKUP} AND name <> '{long}'")));
    requests.extend([run_unnamed(&format!("{LOOKUP} /* {long} */"), &[]), sync()].concat());
    requests.extend([run_unnamed("SELECT md5($1)", &[&long]), sync(), query(LOOKUP)].concat());
    requests.extend(query("SELECT pg_sleep(0.1)"));
    let [cached, direct] = [&mut world.cached, &mut world.direct].map(|client| {
        let (mut writer, requests) = (client.writer(), &requests);
        std::thread::scope(|scope| {
            scope.spawn(move || {
                writer.write_all(requests).unwrap();
                writer.shutdown(std::net::Shutdown::Write).unwrap();
            });
            client.read_until(b"")
        })
    });
    assert_eq!((cached.tags().matches('Z').count(), cached.error()), (1505, None));
    assert!(cached == direct);
}

/// A greeting without its `BackendKeyData`, which differs between any two.
fn greeting(port: u16, packet: &[u8]) -> Reply {
    let mut client = Client::dial(port).unwrap();
    client.send(packet);
    Reply(client.read_until(b"Z").0.into_iter().filter(|(tag, _)| *tag != b'K').collect())
}

#[test]
fn start_up_other_databases_and_replication_are_relayed_untouched() {
    let mut world = World::shop();
    world.hit(LOOKUP);
    let (proxy, backend) = (world.proxy.port, world.backend.port);
    let app = [("user", "app"), ("database", "db")];
    let version = |major, minor| {
        let mut packet = startup(&app);
        packet[4..8].copy_from_slice(&[0, major, 0, minor]);
        packet
    };
    for (packet, start) in [
        (startup(&app), "RS"),
        (version(3, 9), "vR"),
        (startup(&[app[0], app[1], ("_pq_.unknown", "1")]), "vR"),
        (version(9, 0), "E"),
        (startup(&[("user", "nobody"), app[1]]), "RE"),
        (startup(&[app[0], ("database", "missing")]), "RE"),
        (startup(&[app[0], app[1], ("TimeZone", "nowhere")]), "RE"),
        (startup(&[app[1]]), "E"),
    ] {
        let got = greeting(proxy, &packet);
        assert!(got.tags().starts_with(start), "{got:?}");
        assert_eq!(got, greeting(backend, &packet));
    }

    world.backend.superuser().run("CREATE DATABASE other OWNER app");
    let mut other = Client::connect(proxy, "app", "other");
    other.run("CREATE TABLE customer AS SELECT 1 AS id, 'elsewhere' AS name");
    assert_eq!(other.value(LOOKUP), "elsewhere");
    assert!(other.query("SHOW CACHE STATUS").error().unwrap().starts_with("42601"));

    let replicate = |kind| Client::try_connect(proxy, "postgres", "db", &[("replication", kind)]);
    let system = world.backend.ask("SELECT system_identifier FROM pg_control_system()");
    assert_eq!(replicate("true").unwrap().value("IDENTIFY_SYSTEM"), system);
    let mut logical = replicate("database").unwrap();
    logical.run("CREATE_REPLICATION_SLOT own TEMPORARY LOGICAL test_decoding");
    logical.send(&query("START_REPLICATION SLOT own LOGICAL 0/0"));
    assert_eq!(logical.read_until(b"W").tags(), "W");
    world.direct.run("INSERT INTO visit VALUES (2, '/streamed')");
    while !logical.read_message().unwrap().1.ends_with(b"'/streamed'") {}
}
