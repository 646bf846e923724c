//! What consistency costs on the client's own backend connection, counted in round trips.

use std::time::Duration;

use super::{CREDIT, LAX, RAISE, require};
use crate::harness::{Backend, Link, Proxy, SHOP, SHOP_GROUP, World, eventually};

#[test]
fn fences_add_no_round_trip_and_a_transaction_of_hits_makes_none() {
    let backend = Backend::start(SHOP);
    let link = Link::to(backend.port, Duration::from_millis(20));
    let mut world = World::of(Proxy::start(&link.url(), &format!("{LAX}\n{SHOP_GROUP}")), backend);
    let soundings = |world: &World| {
        let sql = "SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE 'SELECT pg_current_snapshot()%'";
        world.backend.ask(sql)
    };
    // The statements, their round trips, and whether the shared connection stays idle meanwhile.
    for (script, expected, idle) in [
        (&["BEGIN", CREDIT, CREDIT, "COMMIT"][..], 0, true),
        (&["TABLE visit", CREDIT], 1, true),
        (&["BEGIN", "TABLE visit", CREDIT, "COMMIT", CREDIT], 2, true),
        (&["BEGIN", "UPDATE visit SET page = ''", CREDIT, CREDIT, "ROLLBACK"], 2, false),
        (&[RAISE, CREDIT], 1, false),
        (&["BEGIN", RAISE, "COMMIT", CREDIT], 2, false),
    ] {
        eventually(|| {
            world.hit(CREDIT);
            let before = (link.round_trips(), soundings(&world));
            for sql in script {
                world.cached.run(sql);
            }
            let count = link.round_trips() - before.0;
            require(count == expected, format!("{script:?} took {count} round trips"))?;
            require(
                !idle || soundings(&world) == before.1,
                format!("{script:?} asked for a position"),
            )
        });
    }
}
