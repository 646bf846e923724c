//! The proxy answers `SET`, `SHOW`, pings and drivers' look-ups as the backend did before, and the
//! settings take effect all the same.

use std::time::Duration;

use super::agree;
use crate::harness::client::{cancel, query};
use crate::harness::proxy::is_pooled;
use crate::harness::{
    Backend, Client, Link, Proxy, SHOP, SHOP_GROUP, World, at_the_latest_after, eventually,
    wait_until,
};
use crate::monitor::{MONITOR, address, get, metric};

const OPENING: [&str; 5] = [
    "SET client_min_messages = 'ERROR'",
    "SET /* App\\Db::open */ \"datestyle\" = 'SQL, DMY'",
    "SET TIME ZONE 'Asia/Tokyo'",
    "SET datestyle = 'German'",
    "SET search_path = other, public",
];

/// Only the backend can answer this, since `visit` is in no group.
const SETTINGS: &str = "SELECT current_user, current_setting('app.tenant', true), \
    array(SELECT current_setting(name) FROM unnest('{datestyle, timezone, search_path, \
    client_encoding, client_min_messages, standard_conforming_strings, bytea_output, \
    extra_float_digits, intervalstyle, application_name, statement_timeout, lock_timeout, \
    work_mem}'::text[]) name) FROM public.visit WHERE id = 1";

/// A world whose proxy reaches the backend over a link, which counts even an empty query.
struct Stage {
    world: World,
    link: Link,
}

impl Stage {
    fn new() -> Self {
        let other = "CREATE SCHEMA other; CREATE TABLE other.visit (id int, at date)";
        let backend = Backend::start(&format!("{SHOP}{other}"));
        backend.superuser().run(
            "CREATE ROLE clerk LOGIN; CREATE ROLE reader ROLE app, clerk; CREATE ROLE boss ROLE app;
             GRANT SELECT ON visit TO PUBLIC",
        );
        let link = Link::to(backend.port, Duration::ZERO);
        let proxy = Proxy::start(&link.url(), &format!("{MONITOR}{SHOP_GROUP}"));
        Self { world: World::of(proxy, backend), link }
    }

    /// A new session through the proxy, and a direct one.
    fn login(&self, role: &str, parameters: &[(&str, &str)]) -> [Client; 2] {
        [self.world.proxy.port, self.world.backend.port]
            .map(|port| Client::try_connect(port, role, "db", parameters).unwrap())
    }

    /// Two new sessions that have had equal replies to `talks`, the first through the proxy and with
    /// no traffic to the backend.
    #[track_caller]
    fn opened(&self, talks: &[impl AsRef<str>]) -> [Client; 2] {
        eventually(|| {
            let (mut pair, mut relayed) = (self.login("app", &[]), Vec::new());
            for talk in talks.iter().map(AsRef::as_ref) {
                let before = self.link.round_trips();
                assert_eq!(agree(&mut pair, &[talk]), None, "{talk}");
                if self.link.round_trips() != before {
                    relayed.push(talk);
                }
            }
            relayed.is_empty().then_some(pair).ok_or_else(|| format!("relayed: {relayed:?}"))
        })
    }

    /// Runs `sql` past the proxy as a superuser, and waits until the proxy can know of it.
    fn change(&self, sql: &str) {
        self.world.backend.superuser().run(sql);
        self.world.proxy.catch_up(&self.world.backend);
    }
}

/// The statements as simple queries, and in the extended protocol.
fn in_both_protocols(statements: &[&str]) -> [Vec<String>; 2] {
    let extended = |sql| format!("> Parse _ {sql} | Run _ | Sync");
    [
        statements.iter().map(ToString::to_string).collect(),
        statements.iter().map(extended).collect(),
    ]
}

#[test]
fn settings_are_made_and_shown_without_the_backend_and_hold_for_the_next_relay() {
    let stage = Stage::new();
    for statements in [
        &["SET datestyle = 'German'", "SHOW datestyle"][..],
        &["SET SESSION timezone TO 'America/Lima'", "SET TIME ZONE 'Asia/Tokyo'", "SHOW timezone"],
        &["SET NAMES 'LATIN1'", "SHOW client_encoding", "SET client_encoding = 'UTF8'"],
        &["SET search_path = other, public", "SHOW search_path", "SELECT current_schema()"],
        &["SET client_min_messages = error", "SET standard_conforming_strings = off"],
        &["SET bytea_output = escape", "SET extra_float_digits = 3"],
        &["SET intervalstyle = iso_8601", "SET application_name = 'it''s me'"],
        &["SET statement_timeout = '5min'", "SET lock_timeout = 60000", "SHOW lock_timeout"],
        &["SET work_mem = '8192kB'", "SELECT current_setting('work_mem')"],
        &["SET ROLE reader"],
        &["SET ROLE reader", "RESET ROLE"],
        &["SET datestyle = 'German'", "SET work_mem = '8MB'", "RESET datestyle"],
        &["SET app.tenant = 'a'", "SHOW app.tenant", "SELECT current_setting('app.tenant')"],
        &["SELECT set_config('app.tenant', 'b', false)"],
        &["SELECT set_config('timezone', 'Asia/Tokyo', false)", "SHOW timezone"],
        &["SET datestyle = 'German'", "SET TIME ZONE 'Asia/Tokyo'", "DISCARD ALL"],
    ] {
        for talks in in_both_protocols(statements) {
            assert_eq!(agree(&mut stage.opened(&talks), &[SETTINGS]), None);
        }
    }
}

#[test]
fn a_local_setting_is_made_without_the_backend_and_ends_with_its_transaction() {
    let stage = Stage::new();
    for statements in [
        &["BEGIN", "SET LOCAL timezone = 'Asia/Tokyo'"][..],
        &["BEGIN", "SET LOCAL ROLE reader", "SET LOCAL app.tenant = 'a'"],
        &["SET app.tenant = 'a'", "BEGIN", "SELECT set_config('app.tenant', 'b', true)"],
    ] {
        for talks in in_both_protocols(statements) {
            for next in [
                &[SETTINGS, "COMMIT", SETTINGS][..],
                &["COMMIT", SETTINGS],
                &["ROLLBACK", SETTINGS],
                &["SELECT 1 / 0", "SHOW timezone", "COMMIT", SETTINGS],
            ] {
                agree(&mut stage.opened(&talks), next);
            }
        }
    }
}

#[test]
fn pings_and_look_ups_are_answered_without_the_backend_and_counted() {
    let stage = Stage::new();
    let statements = [
        "SELECT 1",
        "",
        "DISCARD ALL",
        "SELECT version()",
        "select pg_catalog.version()",
        "SELECT current_schema()",
        "SHOW server_version",
        "SELECT t.oid, t.typname FROM pg_type AS t WHERE t.typname IN ('int2', 'int4') ORDER BY 1",
        "SELECT 1 FROM pg_catalog.pg_namespace WHERE nspname = 'other' LIMIT 1",
    ];
    for talks in in_both_protocols(&statements) {
        let before = stage.world.proxy.count("session_hits");
        stage.opened(&talks);
        assert!(stage.world.proxy.count("session_hits") >= before + talks.len() as u64);
    }
    let metrics = get(&address(&stage.world.proxy), "/metrics").1;
    assert_eq!(metric(&metrics, "session_hits_total"), stage.world.proxy.count("session_hits"));
}

#[test]
fn whatever_follows_the_sets_runs_under_them() {
    let mut stage = Stage::new();
    for next in [
        &["SELECT placed FROM orders WHERE customer_id = 1 ORDER BY id"][..],
        &["SHOW datestyle", "SHOW search_path"],
        &["INSERT INTO visit VALUES (1, '02/01/2024') RETURNING at, tableoid::regclass"],
        &["BEGIN", "SET datestyle = 'ISO'", "ROLLBACK", "SELECT date '2024-03-09'"],
        &["SET TIME ZONE 'Nowhere'", "SET TIME ZONE 'Asia/Tokyo'", "SHOW timezone"],
        &["RESET ALL", "SET datestyle = 'German'", "SHOW search_path"],
        // These roll back their own transaction, which must not hold the earlier `SET`s.
        &["SELECT 1 / 0"],
        &["> Parse _ SELECT 1 / 0 | Run _ | Sync"],
        &["BEGIN", SETTINGS, "ROLLBACK"],
    ] {
        agree(&mut stage.opened(&OPENING), &[next, &[SETTINGS]].concat());
    }
    [stage.world.cached, stage.world.direct] = stage.opened(&OPENING);
    let hit = stage.world.hit("SELECT placed FROM orders WHERE customer_id = 1 ORDER BY id");
    assert_eq!(hit.rows()[0], ["11.03.2024 08:30:00 JST"]);
}

#[test]
fn a_cancel_request_undoes_no_set() {
    let stage = Stage::new();
    let (port, mut pair) = (stage.world.proxy.port, stage.opened(&OPENING));
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    cancel(port, &pair[0].key());
    pair[0].send(&query("SELECT pg_sleep(600)"));
    wait_until("it sleeps", || stage.world.backend.ask(sleepers) == "1");
    cancel(port, &pair[0].key());
    assert!(pair[0].read_until(b"Z").error().unwrap().starts_with("57014"));
    assert_eq!(agree(&mut pair, &["SHOW datestyle", SETTINGS]), None);
}

#[test]
fn the_backends_errors_and_notices_are_given_every_time() {
    let stage = Stage::new();
    let long = format!("SET search_path = {}", "a".repeat(70));
    // From PostgreSQL 18 on, `pg_stat_statements` repeats the notice when it first sees the statement.
    stage.world.backend.client().run(&long);
    for (sql, code) in [
        ("SET bytea_output = 'none'", Some("22023")),
        ("SET TIME ZONE 'Nowhere'", Some("22023")),
        ("SELECT set_config('work_mem', 'much', false)", Some("22023")),
        ("SET nothing = 1", Some("42704")),
        ("SET ROLE postgres", Some("42501")),
        ("SET log_statement = 'all'", Some("42501")),
        ("SET datestyle = 'German' 'ISO'", Some("42601")),
        ("SHOW app.tenant", Some("42704")),
        // The backend warns that there is no transaction, and that the name is cut short.
        ("SET LOCAL timezone = 'Asia/Tokyo'", None),
        (&long, None),
    ] {
        for _ in 0..3 {
            let found = agree(&mut stage.login("app", &[]), &[sql, SETTINGS]);
            assert_eq!(found.as_deref(), code, "{sql}");
        }
    }
}

#[test]
fn a_custom_setting_is_null_until_it_is_set_and_empty_once_it_is_reset() {
    let stage = Stage::new();
    let tenant = "SELECT current_setting('app.tenant', true)";
    for (statements, value) in [
        (&["SET app.tenant = 'a'"][..], "a"),
        (&["SET app.tenant = 'a'", "RESET app.tenant"], ""),
        (&["SET app.tenant = 'a'", "DISCARD ALL"], ""),
        (&["BEGIN", "SET LOCAL app.tenant = 'a'", "ROLLBACK"], ""),
        (&["SELECT 1"], "NULL"),
    ] {
        let mut pair = stage.opened(statements);
        agree(&mut pair, &[tenant, SETTINGS]);
        assert_eq!(pair[0].value(tenant), value, "{statements:?}");
    }
}

#[test]
fn a_reply_is_repeated_only_to_a_session_in_the_same_state() {
    let stage = Stage::new();
    let talks = ["SHOW timezone", "SET datestyle = 'Postgres'", "SET ROLE reader", "SET ROLE boss"];
    stage.opened(&talks);
    for (role, parameters, earlier, code) in [
        ("app", &[("timezone", "Asia/Tokyo")][..], "", None),
        ("app", &[("options", "-c datestyle=ISO,DMY")], "", None),
        ("app", &[], "SET datestyle = 'ISO, DMY'", None),
        ("app", &[], "DO $$BEGIN SET timezone = 'America/Lima'; END$$", None),
        // Both logins are `reader` by then, but only one of them may go on to be `boss`.
        ("clerk", &[], "", Some("42501")),
    ] {
        let mut pair = stage.login(role, parameters);
        let found = agree(&mut pair, &[&[earlier], &talks[..], &[SETTINGS]].concat());
        assert_eq!(found.as_deref(), code, "{role} with {parameters:?} after {earlier:?}");
    }
}

#[test]
fn what_was_learned_ends_with_a_change_of_roles_or_of_the_catalog() {
    let stage = Stage::new();
    for (talks, change) in [
        // The first then changes nothing and is not reported, and the second keeps another order of fields.
        (
            &["SET TIME ZONE 'Asia/Tokyo'", "SET datestyle = 'Postgres'"][..],
            "ALTER ROLE app SET timezone = 'Asia/Tokyo'; ALTER ROLE app SET datestyle = 'ISO, DMY'",
        ),
        (&["SHOW work_mem"], "ALTER DATABASE db SET work_mem = '7MB'"),
        (&["SET ROLE boss"], "REVOKE boss FROM app"),
        (&["SELECT oid FROM pg_type WHERE typname = 'mood'"], "CREATE TYPE mood AS ENUM ('calm')"),
        (&["SELECT 1 FROM pg_namespace WHERE nspname = 'late'"], "CREATE SCHEMA late"),
        (&["SELECT current_schema()"], "CREATE SCHEMA AUTHORIZATION app"),
    ] {
        stage.opened(talks);
        stage.change(change);
        for _ in 0..3 {
            agree(&mut stage.login("app", &[]), &[talks, &[SETTINGS]].concat());
        }
    }
}

#[test]
fn a_session_keeps_the_defaults_that_it_began_with_and_teaches_them_to_nobody() {
    let stage = Stage::new();
    let (talks, mut admin) = (["SHOW work_mem"], stage.world.proxy.admin());
    for _ in 0..3 {
        stage.opened(&talks);
        admin.run("ALTER ROLE app SET work_mem = '7MB'");
        let mut pair = stage.login("app", &[]);
        admin.run("ALTER ROLE app RESET ALL");
        // A pooled client follows the role's new defaults, so only its like can be compared.
        let shown = pair[0].value(talks[0]);
        assert!(shown == "7MB" || is_pooled(), "{shown}");
        agree(&mut stage.login("app", &[]), &talks);
    }
}

#[test]
fn what_was_learned_ends_with_a_reload_of_the_backends_configuration() {
    let stage = Stage::new();
    let (world, talks) = (&stage.world, ["SET lock_timeout = '1min'", "SHOW work_mem"]);
    let [mut old, _] = stage.opened(&talks);
    stage.change("ALTER SYSTEM SET work_mem = '7MB'");
    stage.change("SELECT pg_reload_conf()");
    wait_until("it has reloaded", || world.backend.client().value("SHOW work_mem") == "7MB");
    at_the_latest_after(Duration::from_secs(5), "old and new sessions have the new value", || {
        [&mut old, &mut world.proxy.client()].iter_mut().all(|it| it.value(talks[1]) == "7MB")
    });
    assert_eq!(agree(&mut stage.opened(&talks), &[SETTINGS]), None);
}

#[test]
fn a_statement_does_not_run_as_the_login_role_if_set_role_can_no_longer_be_made() {
    let mut stage = Stage::new();
    let [mut cached, _] = stage.opened(&["SET ROLE reader"]);
    stage.change("REVOKE reader FROM app");
    // Only `app` may write to the table. The session may be ended, or may refuse each attempt.
    for _ in 0..2 {
        let reply = cached.query("INSERT INTO visit VALUES (2, '/secret')");
        assert!(!reply.tags().contains('C'), "{reply:?}");
    }
    assert_eq!(stage.world.direct.value("SELECT count(*) FROM visit"), "1");
}

#[test]
fn a_ping_fails_soon_after_the_backend_is_gone() {
    let mut stage = Stage::new();
    let pings = ["SELECT 1", ""].map(|ping| (ping, stage.opened(&[ping])));
    stage.world.backend.stop();
    for (ping, [mut cached, _]) in pings {
        at_the_latest_after(Duration::from_secs(5), "the ping fails", || {
            let reply = cached.query(ping);
            reply.error().is_some() || !reply.tags().ends_with('Z')
        });
    }
}

#[test]
fn the_sets_of_a_role_that_has_the_cache_off_reach_the_backend_at_once() {
    let stage = Stage::new();
    stage.opened(&OPENING);
    stage.change("ALTER ROLE app SET accache.consistency = off");
    for _ in 0..3 {
        let mut client = stage.world.proxy.client();
        let before = stage.world.backend.calls();
        client.run(OPENING[0]);
        assert!(stage.world.backend.calls() > before);
    }
}
