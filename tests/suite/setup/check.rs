//! `accache check`: its estimates, and its remedies.

use super::{assert_has, run_on, url_as};
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP};

#[test]
fn estimates_follow_the_statistics_along_each_rcc() {
    let backend = Backend::with_settings(
        "autovacuum = off",
        "CREATE TABLE a (id int PRIMARY KEY, parent int, kind int);
         CREATE TABLE b (id int PRIMARY KEY, a_id int, c_id int);
         CREATE TABLE c (id int PRIMARY KEY);
         CREATE TABLE big (id int PRIMARY KEY);
         INSERT INTO a SELECT i, i / 2, i % 4 FROM generate_series(0, 199) i;
         INSERT INTO b SELECT i, i % 200, CASE WHEN i / 200 % 2 = 0 THEN i END FROM generate_series(0, 1999) i;
         INSERT INTO c SELECT generate_series(0, 1999);
         INSERT INTO big SELECT generate_series(1, 20000);",
    );
    let check = |group: &str| {
        run_on(&format!("backend = {:?}\n[[group]]\n{group}", backend.url()), "check").success()
    };
    assert_has(
        &check("fill = ['big.id']"),
        &["big was never analysed", "ANALYZE \"public\".\"big\";"],
    );
    for statistics in ["SELECT", "ANALYZE"] {
        backend.client().run(statistics);
        for (group, expected) in [
            // Half of b refers to nothing.
            (
                "fill = ['a.id', 'a.kind']\nrcc = ['a.id -> b.a_id', 'b.c_id -> c.id']\nmax_fill_rows = 500",
                &[
                    "a.id: about 16 rows (a 1, b 10, c 5)\n",
                    "a.kind: about 800 rows (a 50, b 500, c 250)\n",
                    "warning: a.kind needs more than max_fill_rows = 500",
                    "warning: b.a_id has no index",
                    "CREATE INDEX CONCURRENTLY ON \"public\".\"b\" (\"a_id\");",
                ][..],
            ),
            // A row brings its parent, and that its siblings, and there it ends.
            (
                "fill = ['b.id']\nrcc = ['b.a_id -> a.id', 'a.id -> b.a_id']\nwhole = ['c']",
                &["b.id: about 11 rows (b 10, a 1)\n", "c (whole): about 2000 rows\n"],
            ),
            (
                "fill = ['a.id']\nrcc = ['a.parent -> a.id']\nrecursive = true",
                &["a.id: up to max_fill_rows"],
            ),
        ] {
            assert_has(&check(group), expected);
        }
    }
    assert!(!check("fill = ['big.id']").contains("warning"));
}

#[test]
fn all_that_the_backend_lacks_is_reported_together_and_its_sql_mends_it() {
    let settings = "wal_level = replica\nmax_replication_slots = 1";
    let mut backend = Backend::with_settings(settings, SHOP);
    backend.superuser().run("SELECT pg_create_physical_replication_slot('other')");
    backend.superuser().run(
        "CREATE ROLE weak LOGIN; REVOKE USAGE ON SCHEMA public FROM PUBLIC; GRANT USAGE ON SCHEMA public TO app;
         ALTER TABLE line ENABLE ROW LEVEL SECURITY;
         REVOKE EXECUTE ON FUNCTION pg_current_wal_insert_lsn() FROM PUBLIC",
    );
    let url = url_as(&backend, "weak");
    let file = format!("backend = {url:?}\n{SHOP_GROUP}");
    let wrong = run_on(&format!("{file}\n[[group]]\nfill = ['visit.di']"), "check").failure();
    assert_has(&wrong, &["table visit has no column di", "wal_level = replica"]);
    let errors = run_on(&file, "check").failure();
    assert_has(
        &errors,
        &[
            "cannot read all rows of customer, product, orders, line",
            "may not call the functions",
            "wal_level = replica",
            "no replication slot is free: 1 of 1",
            "may not stream changes",
            "may not set up publication",
        ],
    );
    let remedies = errors.lines().map(|line| line.trim().trim_start_matches("help: "));
    let mut superuser = backend.superuser();
    remedies.filter(|line| line.ends_with(';')).for_each(|sql| _ = superuser.run(sql));
    backend.stop();
    backend.resume();
    assert_has(&run_on(&file, "check").success(), &["accache.toml is valid"]);
    let proxy = Proxy::start(&url, SHOP_GROUP);
    proxy.admin().run("CACHE LOAD customer.id = 1");
    assert_eq!(proxy.count("values"), 1);
}
