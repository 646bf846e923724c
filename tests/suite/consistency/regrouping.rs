//! Tables that join and leave the publication while the proxy serves.

use std::fs;
use std::time::Duration;

use crate::harness::{Backend, Link, Proxy, SHOP, World, wait_until};

const CUSTOMER: &str = "SELECT credit FROM customer WHERE id = 1";
const PRODUCT: &str = "SELECT price FROM product WHERE id = 1";

fn published(backend: &Backend) -> Vec<String> {
    backend.client().run("SELECT tablename FROM pg_publication_tables ORDER BY 1").concat()
}

fn slots(backend: &Backend) -> String {
    backend.ask("SELECT count(*) FROM pg_replication_slots")
}

#[test]
fn hits_go_on_while_many_tables_are_published_over_a_slow_link() {
    let names: Vec<_> = (0..60).map(|number| format!("t{number}")).collect();
    let create = |name| format!("CREATE TABLE {name} (id int PRIMARY KEY);");
    let backend =
        Backend::start(&format!("{SHOP} {}", names.iter().map(create).collect::<String>()));
    let link = Link::to(backend.port, Duration::from_millis(20));
    let config =
        "consistency = 'eventual'\nmax_staleness = '10min'\n[[group]]\nwhole = ['customer']";
    let mut world = World::of(Proxy::start(&link.url(), config), backend);
    world.hit(CUSTOMER);
    let path = world.proxy.folder.path().join("accache.toml");
    let before = fs::read_to_string(&path).unwrap();
    fs::write(&path, format!("{before}\n[[group]]\nwhole = {names:?}")).unwrap();
    let mut admin = world.proxy.admin();
    admin.send(&crate::harness::client::query("CACHE RELOAD"));
    let count = |world: &World| published(&world.backend).len();
    wait_until("the first table is published", || count(&world) > 1);
    world.direct.run("INSERT INTO t0 VALUES (1)");
    let mut hits = 0;
    wait_until("all are published", || {
        let (_, _, is_spared) = world.compare(|client| client.query(CUSTOMER));
        let is_over = count(&world) > names.len();
        assert!(is_spared || is_over, "a miss while tables are being published");
        hits += usize::from(!is_over);
        is_over
    });
    assert!(hits > 0);
    assert_eq!(admin.read_until(b"Z").error(), None);
    world.write("INSERT INTO t0 VALUES (2)");
    assert_eq!(world.hit("SELECT count(*) FROM t0").rows(), [["2"]]);

    fs::write(&path, before).unwrap();
    admin.run("CACHE RELOAD");
    assert_eq!(published(&world.backend), ["customer"]);
    world.proxy.assert_never_restarted();
}

#[test]
fn a_table_leaves_the_publication_only_when_no_hit_needs_its_changes() {
    let backend = Backend::start(SHOP);
    let link = Link::to(backend.port, Duration::ZERO);
    let config = "max_staleness = '10min'\n[[group]]\nwhole = ['customer', 'product']";
    let mut world = World::of(Proxy::start(&link.url(), config), backend);
    world.hit(PRODUCT);
    let path = world.proxy.folder.path().join("accache.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(", 'product'", "")).unwrap();
    let mut admin = world.proxy.admin();
    admin.send(&crate::harness::client::query("CACHE RELOAD"));
    wait_until("the table has left", || {
        let is_over = published(&world.backend) == ["customer"];
        world.cached.run("UPDATE product SET price = price + 1");
        world.both(PRODUCT);
        is_over
    });
    assert_eq!(admin.read_until(b"Z").error(), None);
}

#[test]
fn with_nothing_learned_there_is_no_slot_and_the_first_table_has_every_write() {
    let mut world = World::new(SHOP, "");
    let raise = "UPDATE customer SET credit = credit + 1";
    for _ in 0..20 {
        world.cached.run(raise);
    }
    world.proxy.catch_up(&world.backend);
    assert_eq!((published(&world.backend).len(), &*slots(&world.backend)), (0, "0"));
    wait_until("the read is a hit", || {
        world.cached.run(raise);
        (0..10).any(|_| {
            let (cached, direct, is_spared) = world.compare(|client| client.query(CUSTOMER));
            assert_eq!(cached, direct);
            is_spared
        })
    });
    assert_eq!(slots(&world.backend), "1");
    world.proxy.assert_never_restarted();
}

#[test]
fn the_last_proxy_to_stop_unpublishes_what_was_learned() {
    let config = "[learn]\n[[group]]\nwhole = ['customer']";
    let mut world = World::new(SHOP, config);
    let mut second = Proxy::start(&world.backend.url(), config);
    world.hit(PRODUCT);
    second.stop();
    assert_eq!(published(&world.backend), ["customer", "product"]);
    world.proxy.stop();
    assert_eq!(published(&world.backend), ["customer"]);

    // What a crash has left goes at the next start.
    world.backend.superuser().run("ALTER PUBLICATION accache ADD TABLE visit");
    let _third = Proxy::start(&world.backend.url(), config);
    wait_until("the table is out", || published(&world.backend) == ["customer"]);
}

#[test]
fn a_table_that_its_owner_has_published_stays_for_a_role_that_could_not_add_it() {
    let backend = Backend::start(SHOP);
    backend.superuser().run(
        "CREATE ROLE weak LOGIN REPLICATION; GRANT SELECT ON product, visit TO weak;
         CREATE PUBLICATION accache FOR TABLE product, visit WITH (publish_via_partition_root);
         ALTER PUBLICATION accache OWNER TO weak",
    );
    let url = backend.url().replace("postgres@", "weak@");
    let mut world = World::of(Proxy::start(&url, "[learn]\nexclude = ['visit']"), backend);
    world.hit_as_plain_role(PRODUCT);
    world.proxy.stop();
    assert_eq!(published(&world.backend), ["product"]);
}
