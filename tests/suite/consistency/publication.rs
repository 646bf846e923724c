//! What the publication really sends, and that no write fails because of it.

use super::{CREDIT, RAISE};
use crate::harness::extended::{run_unnamed, sync};
use crate::harness::{
    Backend, Client, Proxy, SHOP, SHOP_GROUP, World, assert_has, purchases, wait_until,
};

const PRODUCT: &str = "SELECT price FROM product WHERE id = 11";

fn published(backend: &Backend) -> String {
    backend
        .client()
        .value("SELECT string_agg(tablename, ' ' ORDER BY tablename) FROM pg_publication_tables")
}

#[test]
fn a_partition_is_cached_only_while_its_changes_come_under_its_own_name() {
    let schema = "CREATE TABLE log (id int PRIMARY KEY, n int) PARTITION BY LIST (id);
        CREATE TABLE log1 PARTITION OF log DEFAULT; INSERT INTO log VALUES (1, 0); CREATE TABLE u (id int PRIMARY KEY)";
    let mut world = World::new(schema, "[[group]]\nfill = ['log1.id', 'u.id']");
    let (read, mut admin) = ("SELECT n FROM log1 WHERE id = 1", world.backend.superuser());
    let mut ways = vec![("FOR TABLE log", true), ("FOR ALL TABLES", false), ("", true)];
    ways.extend((world.backend.major() >= 15).then_some(("FOR TABLES IN SCHEMA public", false)));
    for (tables, hits) in ways {
        admin.run(&format!(
            "DROP PUBLICATION accache; CREATE PUBLICATION accache {tables} WITH (publish_via_partition_root)"
        ));
        world.proxy.catch_up(&world.backend);
        for _ in 0..2 {
            world.hit("SELECT * FROM u WHERE id = 1");
            if hits {
                world.hit(read);
            } else {
                assert_has(&world.relayed(read), &["sends its changes under that name"]);
            }
            world.cached.run("UPDATE log1 SET n = n + 1");
        }
    }
}

#[test]
fn a_table_that_is_locked_or_being_written_joins_later_and_holds_nobody_up() {
    let backend = Backend::start(SHOP);
    let (mut analysis, mut write) = (backend.client(), backend.client());
    analysis.run("BEGIN; LOCK visit IN SHARE UPDATE EXCLUSIVE MODE");
    let config = format!("{SHOP_GROUP}\n[[group]]\nfill = ['visit.id']");
    let mut world = World::of(Proxy::start(&backend.url(), &config), backend);
    let visit = "SELECT page FROM visit WHERE id = 1";
    world.hit(&purchases(1));
    world.relayed(visit);
    assert_has(&world.proxy.uncached(), &["table visit: it waits to be published"]);
    write.run("BEGIN; UPDATE visit SET page = 'before'");
    analysis.run("COMMIT");
    // An older server gets the table only once the write has ended.
    let is_mended = ["1400", "18", "1500", "13"].chunks(2).all(|it| {
        let version = world.backend.ask("SHOW server_version_num");
        version.strip_prefix(it[0]).is_none_or(|minor| minor >= it[1])
    });
    wait_until("it is published", || !is_mended || published(&world.backend).contains("visit"));
    write.run("UPDATE visit SET page = page || ' and after'; COMMIT");
    world.proxy.catch_up(&world.backend);
    world.hit(visit);
    world.write("UPDATE visit SET page = 'later'");
    world.hit(visit);
    world.proxy.assert_never_restarted();
}

#[test]
fn a_long_migration_of_one_table_does_not_keep_the_catalog_from_being_read() {
    let mut world = World::new(
        &format!("{SHOP} CREATE VIEW prices AS SELECT id, price FROM product"),
        SHOP_GROUP,
    );
    let view = "SELECT price FROM prices WHERE id = 11";
    world.hit(&purchases(1));
    let mut migration = world.backend.client();
    migration.run("BEGIN; LOCK product");
    world.write("CREATE FUNCTION unrelated() RETURNS int RETURN 1");
    world.hit(CREDIT);
    migration.run("ROLLBACK");
    world.hit(view);
}

/// Each is a list of messages, in which `product` takes an update while it has no key.
const KEYLESS: [&[&str]; 11] = [
    &[
        "DO $$ BEGIN EXECUTE 'ALTER TABLE product DROP CONSTRAINT ' || 'product_pkey'; UPDATE; ALTER TABLE product ADD PRIMARY KEY (id); END $$",
    ],
    &[
        "DO $$ BEGIN EXECUTE format('ALTER TABLE %I DROP CONSTRAINT product_pkey', 'product'); UPDATE; ALTER TABLE product ADD PRIMARY KEY (id); END $$",
    ],
    &[
        "ALTER INDEX product_pkey RENAME TO old; ALTER TABLE product DROP CONSTRAINT old; UPDATE; ALTER TABLE product ADD PRIMARY KEY (id)",
    ],
    &[
        "BEGIN",
        "LOCK product",
        "ALTER TABLE product RENAME TO old",
        "ALTER TABLE old DROP CONSTRAINT product_pkey",
        "ALTER TABLE old RENAME TO product",
        "UPDATE",
        "ROLLBACK",
    ],
    &[
        "BEGIN",
        "CREATE SCHEMA away",
        "ALTER TABLE product SET SCHEMA away",
        "ALTER TABLE away.product DROP id",
        "ALTER TABLE away.product SET SCHEMA public",
        "UPDATE",
        "ROLLBACK",
    ],
    &[
        "ALTER TABLE product DROP CONSTRAINT product_pkey",
        "UPDATE",
        "ALTER TABLE product ADD PRIMARY KEY (id)",
    ],
    &[
        "ALTER TABLE product REPLICA IDENTITY NOTHING; UPDATE; ALTER TABLE product REPLICA IDENTITY DEFAULT",
    ],
    &[
        "DO $$ BEGIN ALTER TABLE product DROP CONSTRAINT product_pkey; UPDATE; ALTER TABLE product ADD PRIMARY KEY (id); END $$",
    ],
    &["ALTER TABLE product SET UNLOGGED", "UPDATE", "ALTER TABLE product SET LOGGED"],
    &[
        "BEGIN",
        "ALTER TABLE product ADD tenant int DEFAULT 1",
        "OTHERS HIT",
        "ALTER TABLE public.product DROP CONSTRAINT product_pkey",
        "UPDATE",
        "OTHERS HIT",
        "ALTER TABLE product ADD PRIMARY KEY (id)",
        "COMMIT",
    ],
    // The table is locked before we know that its key will go.
    &[
        "BEGIN",
        "LOCK product",
        "UPDATE",
        "ALTER TABLE product DROP CONSTRAINT product_pkey",
        "UPDATE",
        "OTHERS ARE RIGHT",
        "ALTER TABLE product ADD PRIMARY KEY (id)",
        "COMMIT",
    ],
];

#[test]
fn a_migration_through_the_proxy_may_drop_the_key_and_then_update() {
    let mut world = World::shop();
    for extended in [false, true] {
        for migration in KEYLESS {
            let mut migrator = world.proxy.client();
            world.hit(&purchases(1));
            for step in migration {
                let sql = step.replace("UPDATE", "UPDATE product SET price = price + 1");
                if step.starts_with("OTHERS") {
                    world.cached.run(RAISE);
                    world.both(CREDIT);
                    if *step == "OTHERS HIT" {
                        world.hit(CREDIT);
                    }
                } else if extended && migration.len() > 1 {
                    assert_eq!(
                        migrator.talk(&[run_unnamed(&sql, &[]), sync()]).error(),
                        None,
                        "{sql}"
                    );
                } else {
                    migrator.run(&sql);
                }
            }
            world.both(PRODUCT);
            world.hit(&purchases(1));
            world.cached.run(
                "UPDATE product SET price = price + 1; ALTER TABLE product DROP IF EXISTS tenant",
            );
        }
    }
    // So it is in a message that is too large to be held.
    let padding = format!("SELECT length('{}');", "x".repeat(2 << 20));
    world.cached.run(&format!(
        "BEGIN; {padding} ALTER TABLE product DROP id; UPDATE product SET price = 0; {padding} ROLLBACK"
    ));
    world.hit(&purchases(1));
    // A table that stays without a key stays out.
    for sql in ["BEGIN", "LOCK product", "ALTER TABLE product DROP id", "COMMIT"] {
        world.cached.run(sql);
    }
    wait_until("the publication is whole again", || {
        world.direct.run("UPDATE product SET price = 0");
        world.direct.value("SELECT pubupdate FROM pg_publication") == "t"
    });
    world.direct.run("UPDATE product SET price = 0");
}

#[test]
fn a_key_may_also_go_by_way_of_a_parent_a_type_or_a_partition() {
    let schema = "
        CREATE TABLE parent (id int PRIMARY KEY, n int) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF parent DEFAULT; INSERT INTO parent VALUES (1, 0);
        CREATE DOMAIN code AS int; CREATE TABLE coded (id code PRIMARY KEY, n int); INSERT INTO coded VALUES (1, 0);
        CREATE TABLE root (id int PRIMARY KEY, n int) PARTITION BY LIST (id);
        CREATE TABLE loose (LIKE root); ALTER TABLE loose REPLICA IDENTITY NOTHING; INSERT INTO loose VALUES (1, 0)";
    let mut world = World::new(schema, "[[group]]\nfill = ['part.id', 'coded.id', 'root.id']");
    for (table, migration) in [
        ("part", "ALTER TABLE parent DROP CONSTRAINT parent_pkey"),
        ("coded", "DROP DOMAIN code CASCADE"),
        ("root", "LOCK root; ALTER TABLE root ATTACH PARTITION loose DEFAULT"),
    ] {
        world.hit(&format!("SELECT n FROM {table} WHERE id = 1"));
        let mut migrator = world.proxy.client();
        for sql in format!("BEGIN; {migration}; UPDATE {table} SET n = 1; ROLLBACK").split(';') {
            migrator.run(sql);
        }
    }
}

#[test]
fn a_role_that_cannot_alter_a_table_does_not_withdraw_it() {
    let mut world = World::shop();
    world.backend.superuser().run("CREATE ROLE stranger LOGIN");
    world.hit(&purchases(1));
    let mut stranger = Client::connect(world.proxy.port, "stranger", "db");
    stranger.run("BEGIN");
    assert!(stranger.query("ALTER TABLE product DROP id").error().unwrap().starts_with("42501"));
    assert!(published(&world.backend).contains("product"));
    world.hit(&purchases(1));
}

#[test]
fn two_proxies_of_one_name_share_the_publication_until_one_is_gone() {
    let mut old = World::new(SHOP, "[[group]]\nfill = ['customer.id', 'product.id']");
    let new = Proxy::start(&old.backend.url(), "[[group]]\nfill = ['customer.id', 'visit.id']");
    let entries = "SELECT string_agg(oid::text, ' ' ORDER BY oid) FROM pg_publication_rel";
    let before = old.direct.value(entries);
    old.hit(PRODUCT);
    old.cached = new.client();
    old.hit("SELECT * FROM visit WHERE id = 1");
    for proxy in [&old.proxy, &new] {
        proxy.catch_up(&old.backend);
    }
    assert_eq!(old.direct.value(entries), before);
    assert_eq!(published(&old.backend), "customer product visit");
    let World { proxy, backend, .. } = old;
    drop(proxy);
    wait_until("the old one's table is out", || published(&backend) == "customer visit");
}
