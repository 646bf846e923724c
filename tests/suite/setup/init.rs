//! `accache init`.

use super::{assert_has, init, run, serve};
use crate::harness::Backend;
use crate::harness::backend::open_folder;

/// 2,000 customers in 4 regions, with 3 orders of 2 lines each.
const SHOP: &str = "
    CREATE TABLE region (id int PRIMARY KEY, name text);
    CREATE TABLE category (id int PRIMARY KEY, name text);
    CREATE TABLE product (id int PRIMARY KEY, category_id int NOT NULL, name text);
    CREATE TABLE customer (id int PRIMARY KEY, region_id int NOT NULL, email text UNIQUE, referrer_id int);
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int NOT NULL, status text, code text);
    CREATE TABLE line (product_id int NOT NULL, order_id int, n int, PRIMARY KEY (order_id, n));
    INSERT INTO region SELECT i, 'region' FROM generate_series(0, 3) i;
    INSERT INTO category SELECT i, 'category' FROM generate_series(0, 19) i;
    INSERT INTO product SELECT i, i % 20, 'product ' || i FROM generate_series(0, 1999) i;
    INSERT INTO customer SELECT i, i % 4, 'c' || i FROM generate_series(0, 1999) i;
    INSERT INTO orders SELECT i, i % 2000, 'paid', 'o' || i FROM generate_series(0, 5999) i;
    INSERT INTO line SELECT (i * 7 + n) % 2000, i, n FROM generate_series(0, 5999) i, generate_series(1, 2) n;
    ALTER TABLE product ADD FOREIGN KEY (category_id) REFERENCES category;
    ALTER TABLE customer ADD FOREIGN KEY (region_id) REFERENCES region, ADD FOREIGN KEY (referrer_id) REFERENCES customer;
    ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customer;
    ALTER TABLE line ADD FOREIGN KEY (order_id) REFERENCES orders, ADD FOREIGN KEY (product_id) REFERENCES product;";

/// The fill columns, RCCs and whole tables of each group.
fn groups(file: &str) -> Vec<String> {
    let file: toml::Table = toml::from_str(file).unwrap();
    let list = |group: &toml::Value, key| {
        let entries = group.get(key).into_iter().flat_map(|list| list.as_array().unwrap());
        entries.map(|entry| entry.as_str().unwrap()).collect::<Vec<_>>().join(", ")
    };
    let each = |group| ["fill", "rcc", "whole"].map(|key| list(group, key)).join(" | ");
    file["group"].as_array().unwrap().iter().map(each).collect()
}

#[test]
fn groups_go_down_to_children_and_up_to_lookups_within_bounds() {
    const CUSTOMER: &str = "customer.id | customer.id -> orders.customer_id, orders.id -> line.order_id, \
        line.product_id -> product.id | category, region";
    let backend = Backend::with_settings("autovacuum = off", SHOP);
    let url = backend.url();
    for statistics in ["SELECT", "ANALYZE"] {
        backend.client().run(statistics);
        let file = init(&url, &["Customer.ID"]);
        assert_eq!(groups(&file), [CUSTOMER]);
        assert_has(
            &file,
            &["customer.referrer_id -> customer.id, since it would close a heterogeneous cycle"],
        );
        // All of it fits.
        assert_eq!(
            groups(&init(&url, &[])),
            [" |  | category, customer, line, orders, product, region"]
        );
        // A region has a quarter of everything. Its 500 customers are few enough, their orders are not.
        let file = init(&url, &["region.id"]);
        assert_eq!(groups(&file), ["region.id | region.id -> customer.region_id | "]);
        assert_has(&file, &["region.id would load 1500 of the 6000 rows of orders"]);
    }
    // Both lead down to the lines, so only one of them may lead up from there to the other.
    let file = init(&url, &["customer.id", "product.id", "customer.email"]);
    let lines = [
        "customer.id, product.id, customer.email |",
        "orders.id -> line.order_id",
        "product.id -> line.product_id",
    ];
    assert_has(&groups(&file)[0], &lines);
    assert_has(&file, &["since it would close a heterogeneous cycle"]);
}

#[test]
fn groups_serve_the_reads_in_the_history_and_no_others() {
    let event = "CREATE TABLE event (id int PRIMARY KEY, customer_id int);
        INSERT INTO event SELECT i, i % 2000 FROM generate_series(1, 600000) i;
        CREATE INDEX ON event (customer_id); ANALYZE";
    let backend = Backend::start(&format!("{SHOP} {event}"));
    backend
        .superuser()
        .run("CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset()");
    let reads = |n| {
        [
            format!("SELECT \"t\".id FROM public.customer AS \"t\" WHERE \"t\".\"email\" = 'c{n}'"),
            format!("SELECT count(*) FROM event WHERE customer_id IN ({n}, 9)"),
            "WITH RECURSIVE r AS (SELECT id FROM region UNION SELECT id FROM r) SELECT count(*) FROM r".into(),
        ]
    };
    let mut app = backend.client();
    for n in 0..5 {
        for sql in reads(n) {
            app.run(&sql);
        }
        app.run(&format!("UPDATE product SET name = 'x' WHERE name = 'product {n}'"));
    }
    app.run("SELECT count(*) FROM orders");
    let file = init(&backend.url(), &[]);
    assert_eq!(groups(&file), ["event.customer_id |  | customer"]);
    assert_has(&file, &["the statements in pg_stat_statements", "watch = [\"region\"]"]);
    let mut world = serve(&file, backend);
    for sql in reads(7) {
        world.hit(&sql);
    }
}

const AWKWARD: &str = r#"
    CREATE SCHEMA "Ö.x";
    CREATE TABLE "Ö.x"."The ""Firm""" (land char(2), "No" int, name text, city text, PRIMARY KEY (land, "No"));
    CREATE TABLE "line
break \ #" (id uuid PRIMARY KEY, "firm -> no" int8, land char(2), UNIQUE (id, land),
        FOREIGN KEY ("firm -> no", land) REFERENCES "Ö.x"."The ""Firm""" ("No", land));
    CREATE TABLE event (id int, day date, land char(2), firm int, PRIMARY KEY (id, day),
        FOREIGN KEY (land, firm) REFERENCES "Ö.x"."The ""Firm""") PARTITION BY RANGE (day);
    CREATE TABLE event_all PARTITION OF event DEFAULT;
    CREATE TABLE remark (id int PRIMARY KEY, event int, day date, FOREIGN KEY (event, day) REFERENCES event);
    CREATE TABLE log (land char(2), firm int, FOREIGN KEY (land, firm) REFERENCES "Ö.x"."The ""Firm""");
    CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY);
    CREATE TABLE level (x float8 PRIMARY KEY, a int, b int, c int);
    CREATE TABLE hen (id int PRIMARY KEY, egg_id int, x float8 REFERENCES level);
    CREATE TABLE egg (id int PRIMARY KEY, hen_id int REFERENCES hen, other_id int REFERENCES hen);
    ALTER TABLE hen ADD FOREIGN KEY (egg_id) REFERENCES egg;
    CREATE TABLE nothing ();
    INSERT INTO "Ö.x"."The ""Firm""" VALUES ('de', 1, 'one');
    INSERT INTO event VALUES (1, '2024-01-01', 'de', 1);
    INSERT INTO remark VALUES (1, 1, '2024-01-01');"#;

#[test]
fn awkward_schemas_get_a_configuration_that_works() {
    let backend = Backend::start("SELECT");
    let (url, folder) = (backend.url(), open_folder());
    let refusal =
        |arguments: &[&str]| run(folder.path(), &[&["init"], arguments].concat()).failure();
    assert_has(&refusal(&[&url]), &["has no table that can be cached"]);
    backend.client().run(AWKWARD);
    for (fill, message) in [
        ("hen", "--fill hen cannot be read"),
        ("hem.id", "there is no table hem\n  help: did you mean hen?"),
        ("hen.eg_id", "--fill \"hen.eg_id\": table hen has no column eg_id"),
        ("hen.x", "unsupported key type double precision"),
        ("log.firm", "log has no replica identity"),
    ] {
        assert_has(&refusal(&[&url, "--fill", fill]), &[message]);
    }
    assert!(!refusal(&["mysql://u:secret@h/d"]).contains("secret"));
    for secret in [url.replace('@', ":secret@"), format!("{url}?password=secret")] {
        let file = init(&secret, &[]);
        assert!(!file.contains("secret"), "{file}");
        assert_has(&file, &[&format!("backend = {url:?}"), "PGPASSWORD"]);
    }
    init(&url, &["hen.id", "egg.id"]);
    init(&url, &["event_all.id"]);
    let given = init(&url, &[r#""Ö.x"."The ""Firm"""(land, "No")"#]);
    let file = init(&url, &[]);
    assert_has(&groups(&given)[0], &["event(id, day) -> remark(event, day)"]);
    assert_has(&file, &["log: it has no replica identity", "scratch is unlogged"]);
    let sql = "SELECT f.name, r.id, b.id FROM \"Ö.x\".\"The \"\"Firm\"\"\" f \
        JOIN event e ON e.land = f.land AND e.firm = f.\"No\" JOIN remark r ON r.event = e.id AND r.day = e.day \
        LEFT JOIN \"line\nbreak \\ #\" b ON b.land = f.land AND b.\"firm -> no\" = f.\"No\" \
        WHERE f.land = 'de' AND f.\"No\" = 1";
    assert_eq!(serve(&given, backend).hit(sql).rows(), [["one", "1", "NULL"]]);
}

#[test]
fn a_tangle_of_foreign_keys_gets_a_configuration_that_check_accepts() {
    const TABLES: usize = 60;
    let mut random = fastrand::Rng::with_seed(5);
    let (mut tables, mut keys) = (Vec::new(), Vec::new());
    for table in 0..TABLES {
        let rows = [0, 10, 300, 3000][random.usize(..4)];
        tables.push(format!(
            "CREATE TABLE t{table} (id int PRIMARY KEY, a int, b int, c int); \
             INSERT INTO t{table} SELECT i, i % 10, i % 300, i FROM generate_series(1, {rows}) i;"
        ));
        for column in &["a", "b", "c"][..random.usize(1..=3)] {
            // Half of all keys go to a few hubs.
            let among = if random.bool() { 3 } else { TABLES };
            let parent = random.usize(..among);
            keys.push(format!(
                "ALTER TABLE t{table} ADD FOREIGN KEY ({column}) REFERENCES t{parent} NOT VALID;"
            ));
        }
    }
    let backend = Backend::start(&[tables, keys].concat().concat());
    assert!(init(&backend.url(), &[]).lines().count() < 50);
    let file = init(&backend.url(), &["t0.id", "t1.id", "t7.a", "t30.id"]);
    assert_has(&file, &["rcc = [", "heterogeneous cycle"]);
    let totals = file.split(": about ").skip(1).map(|rest| rest.split(' ').next().unwrap());
    assert!(totals.map(|total| total.parse::<u32>().unwrap()).max().unwrap() <= 10_000, "{file}");
}
