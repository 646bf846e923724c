//! A prepared statement's rows fit the description that its client was given, across migrations.

use std::time::Duration;

use crate::harness::extended::{bind_formats, describe_statement, execute, parse, sync};
use crate::harness::{Backend, Client, Link, Proxy, Reply, World};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 5)";
const GROUP: &str = "max_staleness = '10min'\n[[group]]\nfill = ['t.id']";
const SQL: &str = "SELECT * FROM t WHERE id = $1";
const REFUSAL: &str = "0A000: cached plan must not change result type";

fn prepare(client: &mut Client, name: &str) -> Reply {
    client.talk(&[parse(name, SQL), describe_statement(name), sync()])
}

fn run(client: &mut Client, name: &str) -> Reply {
    client.talk(&[bind_formats("", name, &[], &[Some(b"1")], &[1]), execute("", 0), sync()])
}

fn warm(world: &mut World) {
    world.hit_with(SQL, |client| Reply([prepare(client, "").0, run(client, "").0].concat()));
}

#[test]
fn a_statement_that_we_described_is_refused_once_its_types_have_changed() {
    let mut world = World::new(SCHEMA, GROUP);
    for (name, in_block, to) in [("s", false, "real"), ("", false, "int"), ("b", true, "real")] {
        warm(&mut world);
        let mut client = std::mem::replace(&mut world.cached, world.proxy.client());
        let mut past = world.backend.client();
        past.run(&format!("BEGIN; ALTER TABLE t ALTER n TYPE {to}"));
        assert_eq!(prepare(&mut client, name).tags(), "1tTZ");
        past.run("COMMIT");
        // This has the proxy look at the catalog before it answers anything else.
        world.cached.run("COMMENT ON TABLE t IS ''");
        if in_block {
            client.run("BEGIN");
        }
        let reply = run(&mut client, name);
        assert_eq!(
            (reply.tags().as_str(), reply.error().as_deref()),
            ("EZ", Some(REFUSAL)),
            "{name}"
        );
        assert_eq!(reply.0[1].1, if in_block { b"E" } else { b"I" });
        if in_block {
            assert!(run(&mut client, name).error().unwrap().starts_with("25P02"));
            client.run("ROLLBACK");
        }
        warm(&mut world);
        assert_eq!(run(&mut client, name).error().as_deref(), Some(REFUSAL), "{name}");
    }
}

#[test]
fn a_parameter_keeps_its_type_when_its_column_gets_another() {
    let mut world = World::new(SCHEMA, GROUP);
    let sql = "SELECT n FROM t WHERE id = $1";
    let prepare = |client: &mut Client, name| {
        client.talk(&[parse(name, sql), describe_statement(name), sync()])
    };
    world.hit_with(sql, |client| Reply([prepare(client, "").0, run(client, "").0].concat()));
    assert_eq!(prepare(&mut world.cached, ""), prepare(&mut world.direct, ""));
    world.proxy.client().run("ALTER TABLE t ALTER id TYPE bigint");
    assert_eq!(run(&mut world.cached, ""), run(&mut world.direct, ""));
}

#[test]
fn a_description_shows_a_migration_that_the_proxy_has_acknowledged() {
    let backend = Backend::start(SCHEMA);
    let link = Link::to(backend.port, Duration::ZERO);
    let mut world = World::of(Proxy::start(&link.url(), GROUP), backend);
    warm(&mut world);
    link.freeze_daemon(Some("heartbeat"));
    world.proxy.client().run("ALTER TABLE t ALTER n TYPE real");
    assert_eq!(prepare(&mut world.cached, "s"), prepare(&mut world.direct, "s"));
    assert_eq!(run(&mut world.cached, "s"), run(&mut world.direct, "s"));
}

#[test]
fn a_statement_that_the_backend_described_gets_no_rows_from_before_the_migration() {
    let backend = Backend::start(SCHEMA);
    let link = Link::to(backend.port, Duration::ZERO);
    let mut world = World::of(Proxy::start(&link.url(), GROUP), backend);
    warm(&mut world);
    link.freeze_daemon(Some("heartbeat"));
    for (name, migration) in [("a", "DROP n, ADD m int DEFAULT 6"), ("b", "ALTER m TYPE real")] {
        world.direct.run(&format!("ALTER TABLE t {migration}"));
        // Inside a transaction, a named statement is prepared on the backend.
        for client in [&mut world.cached, &mut world.direct] {
            client.run("BEGIN; SELECT 1");
            prepare(client, name);
            client.run("COMMIT");
        }
        for _ in 0..3 {
            let (cached, direct, _) = world.compare(|client| run(client, name));
            assert_eq!(cached, direct, "{migration}");
        }
    }
}
