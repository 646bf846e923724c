//! `SHOW CACHE QUERIES`.

use crate::harness::World;
use crate::harness::extended::{run_unnamed, sync};

#[test]
fn each_shape_has_its_calls_its_hits_and_the_reason_for_its_misses_but_no_constant() {
    let mut world = World::steady_shop();
    let mut admin = world.proxy.admin();
    admin.run("CACHE LOAD customer.id IN (1, 2, -3)");
    for sql in [
        "SELECT name FROM customer WHERE id = 1",
        "SELECT name FROM customer WHERE id = 2",
        "SELECT name FROM customer WHERE id = 2",
        "SELECT name FROM customer WHERE id = -3",
        "SELECT id FROM customer WHERE name IN ('secret', 'other')",
        "SELECT id FROM customer WHERE name IN ('secret')",
        "SELECT page FROM visit -- secret",
        "UPDATE visit SET page = 'secret'",
        "WITH gone AS (DELETE FROM line WHERE n = 0 RETURNING n) TABLE gone",
    ] {
        world.both(sql);
    }
    for _ in 0..3 {
        world
            .cached
            .talk(&[run_unnamed("SELECT email FROM customer WHERE id = $1", &["1"]), sync()]);
    }
    world.cached.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    world.cached.run("SELECT credit FROM customer WHERE id = 1");
    let rows = admin.run("SHOW CACHE QUERIES");
    let mut shown: Vec<_> =
        rows.iter().map(|row| [&row[..4], &row[6..7]].concat().join(" | ")).collect();
    shown.sort();
    let first = "the backend has not yet run this shape for this role";
    assert_eq!(
        shown,
        [
            "SELECT credit FROM customer WHERE id = ? | 1 | 0 | 0.000 | the transaction has written, locked or failed, or is above READ COMMITTED",
            &format!("SELECT email FROM customer WHERE id = ? | 3 | 2 | 0.667 | {first}"),
            "SELECT id FROM customer WHERE name IN (?) | 2 | 0 | 0.000 | customer is not anchored",
            &format!("SELECT name FROM customer WHERE id = ? | 4 | 3 | 0.750 | {first}"),
            "SELECT page FROM visit | 1 | 0 | 0.000 | it reads no cached table",
        ]
    );
    assert!(
        rows.iter().all(|row| (row[4] == "NULL") == (row[2] == "0") && row[5] != "NULL"),
        "{rows:?}"
    );
    assert!(rows[0][7].contains("customer.name"), "{rows:?}");
}
