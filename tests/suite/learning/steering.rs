//! `[learn]`, and what the admin statements show of learning.

use super::{groups, published, reconfigure, restart, verdict};
use crate::harness::{Proxy, SHOP, SHOP_GROUP, World, assert_has, purchases, wait_until};

const VISITS: &str = "SELECT page FROM visit";

#[test]
fn an_excluded_table_is_never_published_not_even_as_part_of_another() {
    let schema = format!(
        "{SHOP} CREATE VIEW pages AS TABLE visit;
         CREATE TABLE event (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE event_secret PARTITION OF event DEFAULT;"
    );
    let mut world = World::new(&schema, "[learn]\nexclude = ['VISIT', '*_secret']");
    for sql in [VISITS, "TABLE pages", "TABLE event", "SELECT 1 FROM product, visit"] {
        world.relayed(sql);
    }
    world.hit("SELECT name FROM customer ORDER BY id");
    verdict(&world.proxy, "visit", "no: [learn] excludes it");
    verdict(&world.proxy, "event", "no: [learn] excludes event_secret");
    assert_eq!(published(&world.backend), "customer");

    reconfigure(&world, "[learn]\nexclude = ['customer']");
    assert!(!groups(&world.proxy).contains("customer"));
    world.relayed("SELECT name FROM customer ORDER BY id");
    wait_until("customer is unpublished", || !published(&world.backend).contains("customer"));
    world.hit(VISITS);
    let world = restart(world, "[learn]\ninclude = ['c*']", |_| ());
    assert!(!groups(&world.proxy).contains("visit"));
}

#[test]
fn a_file_with_groups_learns_only_if_it_says_so_and_only_beside_them() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    world.relayed(VISITS);
    assert_eq!(world.proxy.admin().run("SHOW CACHE TABLES").len(), 4);
    reconfigure(&world, &format!("[learn]\n{SHOP_GROUP}"));
    world.hit(VISITS);
    world.hit("SELECT count(*) FROM orders");
    verdict(&world.proxy, "orders", "partial: group shop names it");
    reconfigure(&world, SHOP_GROUP);
    world.relayed(VISITS);
}

#[test]
fn the_groups_in_force_are_shown_as_a_file_that_serves_the_same() {
    let mut world = World::new(SHOP, &format!("[learn]\n{SHOP_GROUP}"));
    world.hit(VISITS);
    let shown = groups(&world.proxy);
    assert_has(&shown, &["name = \"shop\"", "whole = [\"public.visit\"]"]);
    assert_has(&world.cached.query("SHOW CACHE CONFIG").error().unwrap(), &["permission denied"]);
    let World { proxy, backend, .. } = world;
    drop(proxy);
    let mut world = World::of(Proxy::start(&backend.url(), &shown), backend);
    world.hit(VISITS);
    world.hit(&purchases(2));
    assert_eq!(groups(&world.proxy), shown);
}

#[test]
fn a_table_without_a_key_is_altered_only_with_leave() {
    let schema = "CREATE TABLE tagging (post int NOT NULL, tag int NOT NULL, UNIQUE (post, tag));
        CREATE TABLE note (body text); INSERT INTO tagging VALUES (1, 2); INSERT INTO note VALUES ('a');";
    let reads = ["SELECT tag FROM tagging WHERE post = 1", "SELECT body FROM note"];
    let mut world = World::new(schema, "");
    for sql in reads {
        world.relayed(sql);
    }
    let remedy = verdict(&world.proxy, "tagging", "no: it has no replica identity").remove(2);
    assert_has(&remedy, &["REPLICA IDENTITY USING INDEX"]);
    assert_eq!(world.explain(reads[0]).last().unwrap(), &format!("remedy: {remedy}"));
    world.direct.run("UPDATE tagging SET tag = 3; UPDATE note SET body = 'b'");
    let identities = "SELECT string_agg(relreplident::text, '' ORDER BY relname) FROM pg_class WHERE relname IN ('note', 'tagging')";
    assert_eq!(world.direct.run(identities), [["dd"]]);

    reconfigure(&world, "[learn]\nset_replica_identity = true");
    for sql in reads {
        world.hit(sql);
    }
    assert_eq!(world.direct.run(identities), [["fi"]]);
    verdict(&world.proxy, "tagging", "whole");
    verdict(&world.proxy, "note", "watched");
    world.write("UPDATE tagging SET tag = 4; UPDATE note SET body = 'c'");
    assert_eq!(reads.map(|sql| world.hit(sql).rows()), [[["4"]], [["c"]]]);
}
