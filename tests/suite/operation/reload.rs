//! `CACHE RELOAD` and SIGHUP.

use std::fs;

use nix::sys::signal::Signal;

use super::{assert_verified, in_store, values};
use crate::harness::backend::signal;
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, purchases, wait_until};

const VISIT: &str = "SELECT page FROM visit WHERE id = 1";

/// The proxy's file without the `[pool]` that the harness may have appended, so that it ends with
/// its group. The harness's flag keeps the pool on.
fn file(proxy: &Proxy) -> String {
    let text = fs::read_to_string(proxy.folder.path().join("accache.toml")).unwrap();
    text.trim_end_matches("\n[pool]\n").into()
}

fn edit(proxy: &Proxy, change: impl FnOnce(&str) -> String) {
    fs::write(proxy.folder.path().join("accache.toml"), change(&file(proxy))).unwrap();
}

#[test]
fn a_reload_keeps_the_clients_and_the_rows_that_it_does_not_touch() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    world.hit(&purchases(2));
    let versions =
        |world: &World| in_store(&world.proxy, r#"SELECT xmin FROM "cache.public".line"#);
    let (before, mut admin) = (versions(&world), world.proxy.admin());

    edit(&world.proxy, |text| format!("admins = ['app']\n{text}\n[[group]]\nfill = ['visit.id']"));
    admin.run("CACHE RELOAD");
    world.cached.run("CACHE LOAD visit.id = 1");
    world.write("UPDATE visit SET page = '/new'");
    world.hit(VISIT);
    world.hit(&purchases(1));
    assert_eq!(versions(&world), before);

    edit(&world.proxy, |text| {
        let narrowed =
            text.replace("[\"customer.id\"]", "[{ column = 'customer.id', only = [2] }]");
        narrowed.replace("[[group]]\nfill = ['visit.id']", "")
    });
    admin.run("CACHE RELOAD");
    assert_eq!(values(&world.proxy), ["2"]);
    assert_eq!(world.relayed(VISIT), "it reads no cached table");
    let published = "SELECT count(*) FROM pg_publication_tables WHERE tablename = 'visit'";
    assert_eq!(world.direct.value(published), "0");
    world.hit(&purchases(2));
    assert_verified(&world.proxy);

    edit(&world.proxy, |text| format!("consistency = 'off'\n{text}"));
    signal(world.proxy.process.id(), Signal::SIGHUP);
    wait_until("the file is read", || world.proxy.log().matches("reloaded the").count() == 3);
    assert_eq!(world.relayed(&purchases(2)), "accache.consistency is off");

    edit(&world.proxy, |text| format!("{text}\n[store]\nmax_size = '1kB'"));
    admin.run("CACHE RELOAD");
    assert_eq!(world.proxy.count("rows"), 0);
}

#[test]
fn a_bad_file_leaves_the_old_configuration_running() {
    let backend = Backend::start(SHOP);
    backend.superuser().run(
        "CREATE ROLE weak LOGIN REPLICATION; GRANT SELECT ON ALL TABLES IN SCHEMA public TO weak; \
         CREATE PUBLICATION accache FOR TABLE customer, orders, line, product WITH (publish_via_partition_root)",
    );
    let proxy = Proxy::start(&backend.url().replace("postgres@", "weak@"), SHOP_GROUP);
    let mut world = World::of(proxy, backend);
    let mut admin = world.proxy.admin();
    admin.run("CACHE LOAD customer.id = 1");
    let good = file(&world.proxy);
    for (text, error) in [
        (format!("{good}\nfill ="), "accache.toml:8:"),
        (good.replace("line.order_id", "line.ordr_id"), "did you mean order_id?"),
        (good.replace(":0", ":1"), "listen has changed, which needs a restart"),
        (format!("{good}\nwhole = ['visit']"), "ALTER PUBLICATION \"accache\" ADD TABLE"),
    ] {
        edit(&world.proxy, |_| text);
        let said = admin.query("CACHE RELOAD").error().unwrap();
        assert!(said.starts_with("F0000: the configuration stays as it was"), "{said}");
        assert!(said.contains(error), "{said}");
        assert_eq!(values(&world.proxy), ["1"]);
    }
    world.hit(&purchases(1));
}

#[test]
fn a_valid_file_is_taken_also_while_the_proxy_follows_a_migration() {
    let mut world = World::new("CREATE TABLE u (id int PRIMARY KEY)", "[[group]]\nwhole = ['u']");
    let mut admin = world.proxy.admin();
    for _ in 0..10 {
        world.direct.run("DROP TABLE u; CREATE TABLE u (id int PRIMARY KEY)");
        // This has the heartbeat publish the new table just as the reload looks at it.
        world.cached.run("COMMENT ON TABLE u IS ''");
        admin.run("CACHE RELOAD");
    }
    world.hit("SELECT * FROM u");
}
