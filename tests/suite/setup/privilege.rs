//! A proxy whose role has only what `sql/setup.sql` grants.

use nix::sys::signal::Signal;

use super::{assert_has, init, run, url_as};
use crate::harness::backend::{signal, tool};
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, eventually, purchases};

/// Like [`World::hit`], which would take this proxy's own statements for a client's.
fn hit(world: &mut World, sql: &str) -> Vec<Vec<String>> {
    let calls = "SELECT sum(calls) FROM pg_stat_statements WHERE userid = 'app'::regrole AND query LIKE '%c.name%'";
    eventually(|| {
        let expected = world.direct.query(sql);
        let before = world.backend.ask(calls);
        assert_eq!(world.cached.query(sql), expected);
        (world.backend.ask(calls) == before).then(|| expected.rows()).ok_or("no hit".into())
    })
}

#[test]
fn the_setup_script_is_enough_to_check_serve_and_uninstall() {
    let backend = Backend::start(SHOP);
    // As on a managed service, the administrator is no superuser either. A role stands for the
    // right to stream there; here the real superuser has to add it.
    backend.superuser().run(
        "ALTER ROLE app CREATEROLE; CREATE ROLE rds_replication; GRANT rds_replication TO app WITH ADMIN OPTION",
    );
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/sql/setup.sql");
    let mut psql = tool("psql", backend.port);
    psql.args([
        "-qf",
        script,
        "-v",
        "password=secret",
        "-v",
        "tables=customer, orders, line, product",
    ]);
    assert!(psql.status().unwrap().success());
    backend.superuser().run("ALTER ROLE accache REPLICATION");
    let powers = "SELECT rolsuper OR rolbypassrls OR rolcreaterole OR has_database_privilege(oid, 'db', 'CREATE') \
        OR has_table_privilege(oid, 'customer', 'UPDATE') FROM pg_roles WHERE rolname = 'accache'";
    assert_eq!(backend.superuser().value(powers), "f");

    let url = url_as(&backend, "accache");
    let file = init(&url, &[]);
    assert_has(&file, &["\"customer\"", "visit: role \"accache\" cannot read all of it"]);
    let mut world = World::of(Proxy::start(&url, SHOP_GROUP), backend);
    let folder = world.proxy.folder.path().to_owned();
    assert_has(&run(&folder, &["check"]).success(), &["customer.id: about"]);
    let before = hit(&mut world, &purchases(1));
    world.write("INSERT INTO line VALUES (11, 3, 50, 7)");
    assert_eq!(hit(&mut world, &purchases(1)).len(), before.len() + 1);
    world.cached.run("DELETE FROM line WHERE order_id = 11 AND n = 3");
    assert_eq!(hit(&mut world, &purchases(1)), before);

    // A published table without a key refuses updates, until the proxy takes it out.
    world.direct.run("ALTER TABLE line DROP CONSTRAINT line_pkey");
    eventually(|| world.direct.query("UPDATE line SET quantity = 2").error().map_or(Ok(()), Err));

    signal(world.proxy.process.id(), Signal::SIGINT);
    world.proxy.process.wait().unwrap();
    assert_has(&run(&folder, &["uninstall"]).success(), &["removed publication accache"]);
    assert_eq!(world.direct.value("SELECT count(*) FROM pg_publication"), "0");
    assert!(!world.proxy.store_dir().exists());
}
