//! Which form each table gets, and how that follows the workload.

use super::{LARGE_SHOP, groups, page, published, restart, verdict};
use crate::harness::{Client, SHOP, World, assert_has, eventually, purchases, wait_until};

#[test]
fn tables_that_are_read_and_fit_are_cached_whole_and_no_others_are_published() {
    let mut world = World::new(SHOP, "");
    assert_eq!(published(&world.backend), "");
    world.cached.run("INSERT INTO visit VALUES (2, '/only/written')");
    world.hit(&purchases(1));
    verdict(&world.proxy, "line", "whole: it is read");
    verdict(&world.proxy, "visit", "no: no statement");
    assert_eq!(published(&world.backend), "customer line orders product");

    // A later table joins without ending what is cached.
    world.assert_route(&purchases(1), "memo");
    world.hit("SELECT page FROM visit ORDER BY id");
    world.assert_route(&purchases(1), "memo");
    world.write("UPDATE product SET name = 'renamed'");
    assert_eq!(world.hit(&purchases(1)).rows()[0][4], "renamed");
    world.proxy.assert_never_restarted();
}

#[test]
fn tables_that_do_not_fit_get_fill_columns_and_rccs_from_the_joins_and_keep_them_over_a_restart() {
    const SMALL: &str = "[store]\nmax_size = '600kB'";
    let mut world = World::new(LARGE_SHOP, SMALL);
    world.hit(&page(7));
    world.hit(&page(8));
    let learned =
        ["fill = [\"public.orders.customer_id\"]", "public.orders.id -> public.line.order_id"];
    assert_has(&groups(&world.proxy), &learned);
    verdict(&world.proxy, "product", "whole");
    verdict(&world.proxy, "line", "partial: its 30000 rows take about");
    assert!(world.proxy.count("rows") < 200);

    // No statement is sent, so all of this comes from the folder.
    let world = restart(world, SMALL, |_| ());
    assert_has(&groups(&world.proxy), &learned);
    wait_until("both customers are loaded again", || world.proxy.status("values") == "2");
}

#[test]
fn what_no_key_anchors_is_watched_and_the_missing_index_is_named() {
    let mut world = World::new(LARGE_SHOP, "[store]\nmax_size = '600kB'");
    let sql = "SELECT id FROM orders WHERE code = 'o7'";
    world.hit(sql);
    world.assert_route(sql, "kept");
    let remedy = verdict(&world.proxy, "orders", "watched").remove(2);
    world.direct.run(&remedy);
    eventually(|| {
        world.both(sql);
        Some(groups(&world.proxy)).filter(|it| it.contains("orders.code")).ok_or(remedy.clone())
    });
    world.hit("SELECT id FROM orders WHERE code = 'o8'");
}

#[test]
fn the_room_goes_to_the_table_that_is_read_now() {
    let schema =
        "CREATE TABLE old (id int PRIMARY KEY); INSERT INTO old SELECT generate_series(1, 5000);
        CREATE TABLE new (LIKE old INCLUDING ALL); INSERT INTO new TABLE old; ANALYZE";
    let mut world = World::new(schema, "[store]\nmax_size = '600kB'");
    for table in ["old", "new"] {
        let mut number = 0;
        eventually(|| {
            for _ in 0..20 {
                number += 1;
                world.both(&format!("SELECT count(*) FROM {table} WHERE id > {number}"));
            }
            let wanted = format!("whole = [\"public.{table}\"]");
            Some(groups(&world.proxy)).filter(|it| it.contains(&wanted)).ok_or(wanted)
        });
    }
    world.hit("SELECT count(*) FROM new WHERE id > 0");
    verdict(&world.proxy, "old", "the room is put to better use");
}

#[test]
fn a_table_that_is_only_written_any_more_leaves_the_publication() {
    let mut world = World::new(SHOP, "");
    world.hit("SELECT name FROM product WHERE id = 1");
    wait_until("nothing is published", || {
        world.cached.run("UPDATE product SET price = price + 1");
        published(&world.backend).is_empty()
    });
    verdict(&world.proxy, "product", "no: it is written far more");
}

#[test]
fn a_name_in_several_schemas_means_the_table_on_the_sessions_path() {
    let tenant = |name| {
        format!(
            "CREATE SCHEMA {name}; CREATE TABLE {name}.item (id int PRIMARY KEY, owner text);
             INSERT INTO {name}.item VALUES (1, '{name}'); CREATE VIEW {name}.shown AS TABLE {name}.item;"
        )
    };
    let mut world = World::new(&["a", "b", "c"].map(tenant).concat(), "");
    for (schema, all) in [("b", "b.item"), ("c", "b.item c.item")] {
        world.both(&format!("SET search_path = {schema}"));
        let read = |client: &mut Client| client.query("SELECT owner FROM shown WHERE id = 1");
        assert_eq!(world.hit_with("the tenant's item", read).rows(), [[schema]]);
        assert_eq!(published(&world.backend), all);
    }
}

#[test]
fn statements_that_differ_only_after_a_long_select_list_are_told_apart() {
    let mut world = World::new(SHOP, "");
    let columns = "id AS a_rather_long_name, ".repeat(100);
    for table in ["product", "visit"] {
        world.hit(&format!("SELECT {columns} 1 FROM {table} ORDER BY id"));
    }
}

#[test]
fn a_table_that_was_larger_than_its_estimate_is_not_loaded_again() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, body text);
        INSERT INTO t SELECT i, CASE WHEN i > 100 THEN repeat('x', 1000) END FROM generate_series(1, 900) i;
        CREATE TABLE later (id int PRIMARY KEY); CREATE TABLE last (id int PRIMARY KEY); ANALYZE";
    let mut world = World::new(schema, "[store]\nmax_size = '900kB'");
    wait_until("t has turned out too large", || {
        world.both("SELECT body FROM t WHERE id = 1");
        groups(&world.proxy).contains("fill = [\"public.t.id\"]")
    });
    // Each of these takes new advice.
    for table in ["later", "last"] {
        world.hit(&format!("SELECT * FROM {table}"));
    }
    assert_eq!(world.proxy.log().matches("learned: whole t\n").count(), 1);
    verdict(&world.proxy, "t", "partial");
}

#[test]
fn a_partitioned_table_is_learned_only_with_a_primary_key_of_its_own() {
    let schema = "CREATE TABLE f (id int, k int) PARTITION BY LIST (k);
        CREATE TABLE f1 PARTITION OF f FOR VALUES IN (1); ALTER TABLE f1 REPLICA IDENTITY FULL";
    let mut world = World::new(schema, "");
    world.relayed("SELECT count(*) FROM f");
    verdict(&world.proxy, "f", "no: it has no primary key");

    // A written group may watch it, and a new partition's updates must then still work.
    super::reconfigure(&world, "[[group]]\nwatch = ['f']");
    world.hit("SELECT count(*) FROM f");
    world.cached.run("CREATE TABLE f2 PARTITION OF f FOR VALUES IN (2); INSERT INTO f VALUES (2, 2); UPDATE f SET id = 3");
    world.both("SELECT count(*) FROM f");
}
