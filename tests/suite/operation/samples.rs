//! `sample_rate`: the proxy compares some of its answers with the backend's.

use super::in_store;
use crate::harness::extended::{run_unnamed, sync};
use crate::harness::{Client, Reply, SHOP, SHOP_GROUP, World, assert_has, purchases, wait_until};
use crate::monitor::{MONITOR, address};

fn world(schema: &str) -> World {
    let world =
        World::new(&format!("{SHOP}{schema}"), &format!("sample_rate = 1\n{MONITOR}{SHOP_GROUP}"));
    world.proxy.admin().run("CACHE LOAD customer.id IN (1, 2, 3)");
    world
}

/// Repeats a conversation until it has been sampled. The client gets the backend's reply.
#[track_caller]
fn sample(world: &mut World, talk: impl Fn(&mut Client) -> Reply) {
    let before = world.proxy.count("samples");
    wait_until("a sample is judged", || {
        let (cached, direct, _) = world.compare(&talk);
        assert_eq!(cached, direct);
        world.proxy.count("samples") > before
    });
}

#[test]
fn a_row_that_is_changed_by_hand_is_caught_and_its_shape_is_relayed() {
    let mut world = world("");
    let simple = "SELECT name FROM customer WHERE id = 1 AND email <> 'secret' LIMIT 1";
    let prepared =
        "SELECT name FROM orders JOIN customer c ON c.id = customer_id WHERE c.id = $1 LIMIT 21";
    let talks: [&dyn Fn(&mut Client) -> Reply; 2] = [&|client| client.query(simple), &|client| {
        client.talk(&[run_unnamed(prepared, &["1"]), sync()])
    }];
    for talk in talks {
        sample(&mut world, talk);
    }
    assert_eq!(world.proxy.count("differences"), 0);
    in_store(&world.proxy, "UPDATE \"cache.public\".customer SET name = 'tampered' WHERE id = 1");
    for (talk, count) in talks.into_iter().zip(1..) {
        wait_until("the difference is found", || {
            sample(&mut world, talk);
            world
                .proxy
                .admin()
                .run("SHOW CACHE STATUS")
                .iter()
                .filter(|row| row[0] == "distrusted")
                .count()
                == count
        });
    }
    assert_has(&world.relayed(simple), &["a sample of this shape differed"]);
    let shape = "SELECT name FROM customer WHERE id = ? AND email <> ? LIMIT ?";
    let get = |path| {
        ureq::get(address(&world.proxy) + path).call().unwrap().body_mut().read_to_string().unwrap()
    };
    let status = format!("{:?}", world.proxy.admin().run("SHOW CACHE STATUS"));
    for said in [status, world.proxy.log(), get("/dashboard.json")] {
        assert_has(&said, &[shape]);
        assert!(!said.contains("secret") && !said.contains("tampered"), "{said}");
    }
    assert_eq!(world.proxy.status("distrusted"), "a shape that only administrators may see");
    assert_has(&get("/metrics"), &["accache_differences_total", "accache_distrusted_shapes 2"]);

    // Other shapes are still answered, and a flush mends the rows and ends the distrust.
    sample(&mut world, |client| client.query(&purchases(2)));
    world.proxy.admin().run("CACHE FLUSH");
    let differences = world.proxy.count("differences");
    sample(&mut world, |client| client.query(simple));
    assert_eq!(world.proxy.count("differences"), differences);
}

#[test]
fn what_sql_leaves_open_is_no_difference() {
    let mut world = world(
        "UPDATE line SET quantity = 1; ALTER TABLE orders ADD share numeric, ADD weight float8;
        UPDATE orders SET share = round(1, id % 10), weight = (ARRAY[1e16, 1, -1e16])[id % 10]",
    );
    // The store now has the same rows as the backend, in the opposite order.
    in_store(
        &world.proxy,
        "SET search_path = \"cache.public\"; CREATE TEMP TABLE kept AS TABLE orders; TRUNCATE orders; \
         INSERT INTO orders SELECT * FROM kept ORDER BY id % 10 = 2, id DESC",
    );
    let from = "FROM orders WHERE customer_id = 1";
    for sql in [
        format!("SELECT id {from}"),
        format!("SELECT id {from} ORDER BY customer_id LIMIT 1"),
        format!("SELECT id {from} OFFSET 1"),
    ] {
        sample(&mut world, |client| client.query(&sql));
    }
    // No sample could tell anything of these, so they hit.
    for outputs in [
        "array_agg(id)",
        "sum(weight)",
        "sum(round(id) / 7)",
        "max(share)",
        "DISTINCT share",
        "id, row_number() OVER ()",
        "DISTINCT ON (note) id",
    ] {
        let sql = format!("SELECT {outputs} {from}");
        wait_until(&sql, || world.compare(|client| client.query(&sql)).2);
    }
    assert_eq!(world.proxy.count("differences"), 0);
}
