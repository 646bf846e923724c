//! Our picture of the catalog is always a little old. What it lacks counts as a write, and what
//! cannot concern it holds nobody up.

use super::{CREDIT, LAX, linked, spared};

const BUMP: &str = "CREATE FUNCTION bump(int) RETURNS int LANGUAGE sql \
    AS 'UPDATE customer SET credit = credit + 1 RETURNING 1'";

#[test]
fn a_transaction_sees_what_it_wrote_through_anything_new() {
    let (mut world, link) = linked("", "CREATE TABLE plain (n int);", LAX);
    world.hit(CREDIT);
    let sees_its_write = |world: &mut crate::harness::World, sql: &str| {
        world.cached.run("BEGIN");
        world.cached.run(sql);
        // Other clients' traffic would let a hit through, had the statement passed for a read.
        assert_eq!(world.proxy.client().value(CREDIT), "100");
        assert_eq!(world.cached.value(CREDIT), "101", "{sql}");
        world.cached.run("ROLLBACK");
    };
    link.freeze_daemon(Some("heartbeat"));
    world.direct.run(&format!(
        "{BUMP}; CREATE VIEW bumper AS SELECT bump(1); CREATE OPERATOR ### (rightarg = int, function = bump)"
    ));
    world.cached.run("CREATE TEMP VIEW mine AS TABLE bumper");
    for sql in ["SELECT bump(1)", "SELECT * FROM visit, bumper", "SELECT ### 1", "TABLE mine"] {
        world.hit(CREDIT);
        sees_its_write(&mut world, sql);
    }
    // A name that we know can get a new meaning too. Through the proxy, that counts at once.
    world.cached.run("DROP TABLE plain; CREATE VIEW plain AS TABLE bumper");
    world.cached.run("BEGIN");
    world.cached.run("TABLE plain");
    link.freeze_daemon(None);
    let mut other = std::mem::replace(&mut world.cached, world.proxy.client());
    world.hit(CREDIT);
    assert_eq!(other.value(CREDIT), "101");
}

#[test]
fn temporary_tables_do_not_make_other_sessions_wait_for_a_heartbeat() {
    let (mut world, link) = linked("", "", LAX);
    world.hit(CREDIT);
    link.freeze_daemon(Some("heartbeat"));
    let mut other = world.proxy.client();
    for sql in [
        "CREATE TEMP TABLE scratch AS TABLE customer",
        "CREATE INDEX ON scratch (id); ANALYZE scratch; ALTER TABLE scratch ADD n int",
        "TRUNCATE scratch; DROP TABLE IF EXISTS scratch",
        "SELECT * INTO TEMP scratch FROM customer",
    ] {
        other.run(sql);
        // A slow machine may be late with the write's position, but only a heartbeat ends a barrier.
        crate::harness::wait_until(sql, || spared(&world.backend, || world.cached.run(CREDIT)).1);
    }
}

#[test]
fn an_idle_proxy_reads_nothing_of_the_catalog() {
    let tenants = "DO $$ BEGIN FOR n IN 1..50 LOOP
        EXECUTE format('CREATE SCHEMA s%s; CREATE TABLE s%1$s.customer (LIKE customer)', n); END LOOP; END $$;";
    let (mut world, _link) = linked("autovacuum = off", tenants, "max_staleness = '200ms'");
    world.hit(CREDIT);
    let heartbeats = |column| {
        let sql = format!(
            "SELECT sum({column}) FROM pg_stat_statements WHERE query LIKE '%SELECT moment,%'"
        );
        world.backend.ask(&sql).parse::<u64>().unwrap()
    };
    crate::harness::wait_until("ten heartbeats in a row touch no page", || {
        let (calls, pages) = (heartbeats("calls"), heartbeats("shared_blks_hit"));
        crate::harness::wait_until("ten have passed", || heartbeats("calls") >= calls + 10);
        heartbeats("shared_blks_hit") == pages
    });
    // A tenant's table still hides ours, and changing it costs no plan.
    world.both("SET search_path = s1, public");
    assert_eq!(world.relayed(CREDIT), "customer is in no cache group");
    world.both("RESET search_path");
    world.hit(CREDIT);
    world.write("ALTER TABLE s1.customer ADD n int");
    world.assert_route(CREDIT, "memo");
}
