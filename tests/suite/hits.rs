//! What is a hit, what is not, and what loads.

use crate::harness::client::query;
use crate::harness::extended::{bind, execute, parse, run_prepared, run_unnamed, sync};
use crate::harness::{SHOP, World, purchases, wait_until};

#[test]
fn one_lookup_makes_the_joins_of_that_value_hits() {
    let mut world = World::shop();
    // The shape is admitted with a customer who does not exist.
    world.hit(&purchases(99));
    world.cached.run("SELECT name FROM customer WHERE id = 2");
    world.proxy.wait_for_fills();
    world.assert_route(&purchases(2), "store");
    assert_eq!(world.hit(&purchases(2)).rows().len(), 6);
    world.assert_route(&purchases(2), "memo");
    assert_eq!(
        world.explain(&purchases(3))[1],
        "reason: the value for customer.id is not loaded yet"
    );
    let tables = world.proxy.admin().run("SHOW CACHE TABLES");
    let rows: Vec<_> = tables.iter().map(|row| format!("{} {}", row[0], row[2])).collect();
    assert_eq!(rows, ["customer 1", "orders 3", "line 6", "product 4"]);
}

#[test]
fn connections_that_prepare_a_statement_together_share_its_memos() {
    let mut world = World::shop();
    let (known, new) = (purchases(1), "SELECT email FROM customer WHERE id = $1");
    world.hit(&known);
    let mut pool: Vec<_> = (0..8).map(|_| world.proxy.client()).collect();
    for client in &mut pool {
        client.run(&known);
    }
    let before = world.proxy.count("memos");
    let prepare = [parse("a", new), run_prepared("a", &["1"]), sync()].concat();
    for client in &mut pool {
        client.send(&prepare);
    }
    world.direct.talk(&[prepare]);
    for mut client in pool {
        client.read_until(b"Z");
        world.cached = client;
        world.hit_with(new, |client| client.talk(&[run_prepared("a", &["1"]), sync()]));
    }
    assert_eq!(world.proxy.count("memos"), before + 1);
}

#[test]
fn large_replies_keep_their_places_among_small_ones_and_relays() {
    let mut world = World::shop();
    let rows = |width: u32| {
        format!(
            "SELECT n, repeat(p.name, {width}) FROM orders o JOIN line ON order_id = o.id \
                 JOIN product p ON p.id = product_id WHERE customer_id = 1 ORDER BY o.id, n"
        )
    };
    // The largest is more than a socket takes at once.
    let [small, large, huge] = [1, 900, 100_000].map(rows);
    let run = |sql: &str| run_unnamed(sql, &[]);
    let some = [parse("", &large), bind("", "", &[]), execute("", 4)].concat();
    let many = vec![run(&large); 12].concat();
    let hits = [run(&huge), run(&small), some, many, sync(), query(&huge), query(&small)];
    world.hit(&purchases(1));
    world.hit_with(&large, |client| client.talk(&hits));
    // A relay takes back the replies of its own batch, and no others.
    let mixed = [query(&huge), run(&large), run("TABLE visit"), sync(), query(&large)];
    let (cached, direct, _) = world.compare(|client| client.talk(&mixed));
    assert!(cached == direct, "{} for {}", cached.tags(), direct.tags());
    world.cached.send(&query(&huge));
    assert!(world.cached.finish() == world.direct.query(&huge), "a half-closed client got less");
}

#[test]
fn entry_points_are_fill_columns_rcc_targets_and_unique_columns() {
    let mut world = World::shop();
    world.hit("SELECT * FROM customer WHERE id IN (1, 2, 77) ORDER BY id");
    world.hit("SELECT count(*), max(placed) FROM orders WHERE customer_id = 3");
    world.hit("SELECT name FROM customer WHERE email = 'c2@example.com'");
    world.hit("SELECT * FROM line WHERE order_id = 21 AND n = 2");
    world.hit("SELECT p.name FROM line l JOIN product p ON p.id = l.product_id WHERE l.order_id = 12 ORDER BY 1 LIMIT 1");
    // Nothing says that no other row has these values.
    assert_eq!(
        world.relayed("SELECT name FROM customer WHERE email = 'c4@example.com'"),
        "the value for customer.email is not complete"
    );
    assert_eq!(
        world.relayed("SELECT * FROM line WHERE order_id = 41 ORDER BY n"),
        "the value for line.order_id is not complete"
    );
}

#[test]
fn absent_values_are_cached_until_a_row_appears() {
    let mut world = World::shop();
    assert!(world.hit(&purchases(7)).rows().is_empty());
    world.write("INSERT INTO customer VALUES (7, 'new')");
    assert_eq!(world.hit(&purchases(7)).rows().len(), 1);
}

#[test]
fn what_is_not_proved_is_relayed() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    for (sql, reason) in [
        ("SELECT count(*) FROM customer", "customer is not anchored"),
        (
            "SELECT l.n FROM product p JOIN line l ON l.product_id = p.id WHERE p.id = 12 ORDER BY 1",
            "line is not anchored",
        ),
        ("SELECT page FROM visit, customer c WHERE c.id = 1", "visit is in no cache group"),
        (
            "SELECT now() > '2000-01-01' FROM customer WHERE id = 1",
            "the store cannot reproduce the function now",
        ),
        (
            "SELECT ctid FROM customer WHERE id = 1",
            "the store cannot reproduce the system column ctid",
        ),
        (
            "SELECT name FROM customer WHERE id = 1 FOR UPDATE",
            "the syntax at \"FOR\" is not analysed",
        ),
    ] {
        assert_eq!(world.relayed(sql), reason);
    }
    let explained =
        world.explain("SELECT 1 FROM product p JOIN line l ON l.product_id = p.id WHERE p.id = 12");
    assert_eq!(explained[2], "remedy: [[group]]\nfill = [\"product.id\", \"line.product_id\"]");
}

#[test]
fn invalid_sql_gets_the_backends_own_error() {
    let mut world = World::shop();
    world.hit("SELECT credit / 1 FROM customer WHERE id = 1 AND credit / 1 > 0");
    for sql in [
        "SELEC 1",
        "SELECT nme FROM customer WHERE id = 1",
        "SELECT name FROM customer WHERE id = 'one'",
        "SELECT name FROM customer WHERE id = 1 END",
        "SELECT name, count(*) FROM customer WHERE id = 1",
        "SELECT credit / 0 FROM customer WHERE id = 1",
        "SELECT name FROM customer WHERE id = $1",
    ] {
        assert!(world.cached.query(sql).error().is_some(), "{sql}");
        world.relayed(sql);
    }
}

#[test]
fn only_and_except_choose_what_loads() {
    let config = r#"[[group]]
        fill = [{ column = "customer.id", only = [1, 2] }, { column = "product.name", except = ["product 2"] }]"#;
    let mut world = World::new(SHOP, config);
    world.hit("SELECT * FROM customer WHERE id = 2");
    world.relayed("SELECT * FROM customer WHERE id = 3");
    world.hit("SELECT * FROM product WHERE name = 'product 3'");
    world.relayed("SELECT * FROM product WHERE name = 'product 2'");
}

#[test]
fn groups_share_tables_and_have_composite_keys_and_whole_tables() {
    let schema = r#"
        CREATE SCHEMA archive;
        CREATE TABLE country (code char(2) PRIMARY KEY, name text);
        CREATE TABLE film (studio text, code int, country char(2), year int, PRIMARY KEY (studio, code));
        CREATE TABLE archive."Print" (id bigint PRIMARY KEY, film_code bigint, studio varchar(9));
        INSERT INTO country VALUES ('fr', 'France'), ('jp', 'Japan');
        INSERT INTO film VALUES ('a', 1, 'fr', 1960), ('a', 2, 'jp', 1961), ('b', 1, 'jp', 1961), ('b', 2, NULL, 1962);
        INSERT INTO archive."Print" VALUES (1, 1, 'a'), (2, 1, 'a'), (3, 1, 'b'), (4, 2, 'b'), (5, NULL, 'b');"#;
    let config = r#"
        [[group]]
        fill = ["film(studio, code)"]
        rcc = ['film(studio, code) -> archive."Print"(studio, film_code)']
        [[group]]
        fill = ["film.year"]
        whole = ["country"]"#;
    let mut world = World::new(schema, config);
    let prints = r#"SELECT p.id, c.name FROM film f JOIN archive."Print" p ON p.studio = f.studio AND p.film_code = f.code
        LEFT JOIN country c ON c.code = f.country"#;
    world.hit("SELECT * FROM country ORDER BY name");
    assert_eq!(
        world.hit(&format!("{prints} WHERE f.studio = 'a' AND f.code = 1 ORDER BY 1")).rows().len(),
        2
    );
    // The other group's rows bring their prints too.
    assert_eq!(world.hit(&format!("{prints} WHERE f.year = 1961")).rows(), [["3", "Japan"]]);
    world.relayed(&format!("{prints} WHERE f.studio = 'b' ORDER BY 1"));
}

#[test]
fn a_homogeneous_cycle_loads_one_round_and_leaves_whole() {
    let config = r#"[[group]]
        fill = ["orders.id"]
        rcc = ["orders.customer_id -> customer.id", "customer.id -> orders.customer_id"]"#;
    let mut world = World::new(SHOP, config);
    let siblings = "SELECT b.id FROM orders a JOIN customer c ON c.id = a.customer_id JOIN orders b ON b.customer_id = c.id WHERE a.id = 21 ORDER BY 1";
    assert_eq!(world.hit(siblings).rows(), [["21"], ["22"], ["23"]]);
    assert_eq!(world.proxy.count("rows"), 4);
    world.proxy.admin().run("CACHE EVICT orders.id = 21");
    assert_eq!(world.proxy.count("rows"), 0);
}

#[test]
fn a_recursive_group_follows_a_chain_within_max_fill_rows() {
    let schema = "CREATE TABLE node (id int PRIMARY KEY, parent int); INSERT INTO node SELECT i, nullif(i - 1, 0) FROM generate_series(1, 100) i";
    let mut world = World::new(
        schema,
        "[[group]]\nfill = ['node.id']\nrcc = ['node.parent -> node.id']\nrecursive = true\nmax_fill_rows = 10",
    );
    let grandparent = |id| {
        format!(
            "SELECT c.id FROM node a JOIN node b ON b.id = a.parent JOIN node c ON c.id = b.parent WHERE a.id = {id}"
        )
    };
    assert_eq!(world.hit(&grandparent(10)).rows(), [["8"]]);
    assert_eq!(world.proxy.count("rows"), 10);
    world.relayed(&grandparent(50));
    let refused = world.proxy.admin().query("CACHE LOAD node.id = 60").error().unwrap();
    assert_eq!(refused, "54000: node.id = 60 needs more than max_fill_rows = 10");
}

#[test]
fn a_batch_that_is_too_large_together_loads_in_parts() {
    let mut world =
        World::new(SHOP, &format!("{}\nmax_fill_rows = 15", crate::harness::SHOP_GROUP));
    world.proxy.admin().run("CACHE LOAD customer.id IN (1, 2, 3, 4)");
    assert_eq!(world.proxy.count("values"), 4);
    world.hit(&purchases(4));
}

#[test]
fn max_size_holds_and_hot_values_stay() {
    let schema = "CREATE TABLE page (id int PRIMARY KEY, body text); INSERT INTO page SELECT i, repeat('x', 900) FROM generate_series(1, 500) i";
    let mut world = World::new(schema, "[store]\nmax_size = '50kB'\n[[group]]\nfill = ['page.id']");
    let mut admin = world.proxy.admin();
    world.hit("SELECT body FROM page WHERE id = 1");
    wait_until("the hit is credited", || admin.run("SHOW CACHE VALUES")[0][4] != "0");
    for id in 2..=500 {
        world.cached.run(&format!("SELECT body FROM page WHERE id = {id}"));
    }
    // A full store does not take a value at its first miss, so these are forced in as well.
    for id in 2..=500 {
        admin.run(&format!("CACHE LOAD page.id = {id}"));
    }
    assert!(world.proxy.count("evictions") > 400);
    assert!((40 << 10..=50 << 10).contains(&world.proxy.count("size_bytes")));
    assert_eq!(admin.run("SHOW CACHE VALUES")[0][..2], ["page.id", "1"]);
}
