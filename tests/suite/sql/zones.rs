//! The rules of time zones: the store's count only where they are known to be the backend's.

use super::script::{run, versions_differ};
use crate::harness::{Backend, Proxy, World, assert_has, eventually};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, at timestamptz, zone text);
    INSERT INTO t SELECT i, timestamptz '1900-01-15 12:00Z' + i * interval '101 days', 'Asia/Tokyo' FROM generate_series(1, 500) i";
const GROUP: &str = "[[group]]\nwhole = ['t']";

/// The data that two installations have for these differs in the past or in the future.
#[test]
fn a_zone_hits_or_is_relayed_as_its_rules_are_the_backends_or_not() {
    let mut world = World::new(SCHEMA, GROUP);
    for zone in ["America/Vancouver", "Europe/Amsterdam", "Asia/Almaty", "Africa/Casablanca"] {
        for (session, sql) in [
            (zone, "SELECT at, to_char(at, 'TZ') FROM t ORDER BY id".into()),
            ("UTC", format!("SELECT at AT TIME ZONE '{zone}' FROM t ORDER BY id")),
            (
                "UTC",
                format!(
                    "SELECT id, at - '1930-07-01 {zone}' FROM t WHERE at < '2027-01-15 {zone}' ORDER BY id"
                ),
            ),
        ] {
            world.both(&format!("SET TIME ZONE '{session}'"));
            eventually(|| {
                let (cached, direct, spared) = world.compare(|client| client.query(&sql));
                assert_eq!(cached, direct, "{sql} in {session}");
                let why = world.explain(&sql).join("; ");
                let differs = why.contains("cannot reproduce")
                    && crate::harness::backend::other_installation().is_some();
                (spared || differs).then_some(()).ok_or(why)
            });
        }
    }
}

#[test]
fn a_zone_that_differs_costs_only_the_queries_that_use_it() {
    if versions_differ() {
        return eprintln!("skipped: another major version gets no value that names a zone");
    }
    // To this backend, and not to the store, EST is in Australia.
    let backend = Backend::with_settings("timezone_abbreviations = 'Australia'", SCHEMA);
    let mut world = World::of(Proxy::start(&backend.url(), GROUP), backend);
    let named = "SELECT count(*) FROM t WHERE at < '2000-01-01 12:00 EST'";
    eventually(|| {
        world.both(named);
        let why = world.explain(named).join("; ");
        why.contains("cannot reproduce the rules of time zone est").then_some(()).ok_or(why)
    });
    let script = "
hit   SELECT count(*) FROM t WHERE at < '2000-01-01 12:00 Asia/Tokyo'
hit   SELECT count(*) FROM t WHERE zone <> 'EST'
relay SELECT at AT TIME ZONE zone FROM t WHERE id = 1
   => named by a column
both  SET TIME ZONE 'EST'
hit   SELECT zone FROM t WHERE id = 1
relay SELECT at FROM t WHERE id = 1
   => the rules of time zone est";
    run(&mut world, script);
    assert_has(&world.proxy.uncached(), &["time zone est: the store has other rules"]);
}
