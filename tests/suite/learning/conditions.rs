//! Learning under bad conditions.

use std::fmt::Write;

use super::{published, restart, verdict};
use crate::harness::{Backend, Proxy, SHOP, World, assert_has, purchases};

#[test]
fn a_damaged_file_is_named_once_and_learning_starts_afresh() {
    let mut world = World::new(SHOP, "");
    world.hit(&purchases(1));
    let cut = |text: String| text[..text.len() / 2].to_owned();
    let later = |text: String| text.replace("\"version\":1", "\"version\":2");
    for damage in [cut, later] {
        world = restart(world, "", |folder| {
            let file = folder.join("learned.json");
            std::fs::write(&file, damage(std::fs::read_to_string(&file).unwrap())).unwrap();
        });
        assert_eq!(world.proxy.log().matches("learning starts afresh").count(), 1);
        assert!(world.proxy.store_dir().join("learned.json.old").exists());
        world.hit(&purchases(1));
    }
}

#[test]
fn migrations_in_the_middle_of_learning_leave_the_answers_right() {
    let mut world = World::new(SHOP, "");
    for migration in [
        "ALTER TABLE product ADD weight int DEFAULT 3",
        "ALTER TABLE product RENAME TO old_product; CREATE TABLE product (id int PRIMARY KEY); INSERT INTO product VALUES (9)",
        "DROP TABLE old_product; ALTER TABLE product RENAME id TO number",
    ] {
        world.both("SELECT * FROM product ORDER BY 1");
        world.cached.run(migration);
        world.hit("SELECT * FROM product ORDER BY 1");
    }
    // A table that is locked for long holds up no other.
    world.both("TABLE visit");
    let mut migrator = world.backend.client();
    migrator.run("BEGIN; LOCK visit");
    world.both("SELECT name FROM customer ORDER BY 1");
    verdict(&world.proxy, "customer", "whole");
    migrator.run("ALTER TABLE visit ADD seen bool; COMMIT");
    world.proxy.catch_up(&world.backend);
    world.hit("TABLE visit");
    world.proxy.assert_never_restarted();
}

#[test]
fn a_whole_table_that_outgrows_the_store_makes_way_and_is_not_loaded_again() {
    let mut world = World::new(SHOP, "[store]\nmax_size = '300kB'");
    let reads = ["SELECT count(*) FROM visit", "SELECT name FROM product WHERE id = 1"];
    for (sql, table) in reads.into_iter().zip(["visit", "product"]) {
        world.hit(sql);
        verdict(&world.proxy, table, "whole");
    }
    world.proxy.wait_for_fills();
    let fills = world.proxy.count("fills");
    for start in [2, 10_000] {
        world.write(&format!("INSERT INTO visit SELECT generate_series({start}, {start} + 8000)"));
        for sql in reads {
            world.hit(sql);
        }
        assert_eq!(["rows", "fills"].map(|name| world.proxy.count(name)), [50, fills]);
    }
    assert_has(
        &world.proxy.log(),
        &["table visit is not cached: it has outgrown the store's max_size"],
    );
    world.proxy.assert_never_restarted();
}

#[test]
fn a_table_that_the_role_may_not_read_or_publish_is_named_with_the_grant() {
    let backend = Backend::start(SHOP);
    backend.superuser().run(
        "CREATE ROLE cache LOGIN REPLICATION; GRANT CREATE ON DATABASE db TO cache; GRANT SELECT ON visit TO cache",
    );
    let url = backend.url().replace("postgres@", "cache@");
    let mut world = World::of(Proxy::start(&url, "admins = ['postgres']"), backend);
    for sql in ["SELECT * FROM visit", "SELECT * FROM product"] {
        world.both(sql);
    }
    let unread = verdict(&world.proxy, "product", "no: role \"cache\" cannot read").remove(2);
    assert_eq!(unread, "GRANT SELECT ON \"public\".\"product\" TO \"cache\";");
    let unowned = verdict(&world.proxy, "visit", "no: role \"cache\" may not publish it").remove(2);
    assert_has(&world.proxy.log(), &["is read but not cached", "remedy: GRANT"]);
    assert_eq!(published(&world.backend), "");
    world.backend.superuser().run(&unowned);
    verdict(&world.proxy, "visit", "whole");
    verdict(&world.proxy, "product", "whole");
}

#[test]
fn many_tables_and_a_flood_of_shapes_are_learned_in_bounded_memory() {
    let (tables, shapes) = if std::env::var("ACCACHE_TEST_FULL").is_ok() {
        (10_000, 1_000_000)
    } else {
        (500, 10_000)
    };
    let backend = Backend::start(SHOP);
    for first in (0..tables).step_by(100) {
        let mut sql = String::new();
        (first..first + 100)
            .for_each(|n| write!(sql, "CREATE TABLE t{n} (id int PRIMARY KEY);").unwrap());
        backend.client().run(&sql);
    }
    let mut world = World::of(Proxy::start(&backend.url(), ""), backend);
    for number in 0..shapes {
        world.cached.run(&format!("SELECT id AS a{number} FROM t{}", number * 7 % (tables / 10)));
        if number % 100 == 0 {
            world.cached.run(&purchases(1));
        }
    }
    world.hit(&purchases(1));
    assert!(world.proxy.admin().run("SHOW CACHE TABLES").len() > tables);
    let peak = world.proxy.memory("VmHWM");
    assert!(peak < 400 << 10, "{peak} KiB");
    world.proxy.assert_never_restarted();
}
