//! `accache uninstall`.

use std::fs;

use nix::sys::signal::Signal;

use super::{assert_has, run, run_on, url_as};
use crate::harness::backend::signal;
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, purchases, wait_until};

#[test]
fn it_waits_for_the_proxy_to_stop_and_removes_only_what_is_ours() {
    let mut world = World::shop();
    world.direct.run("CREATE PUBLICATION theirs FOR TABLE customer; CREATE PUBLICATION alike FOR TABLE visit WITH (publish_via_partition_root)");
    let (folder, store) = (world.proxy.folder.path().to_owned(), world.proxy.store_dir());
    let url = world.backend.url();
    let file = |url: &str, more: &str| format!("backend = {url:?}\n{more}\n{SHOP_GROUP}");
    let mut direct = world.backend.client();
    let mut publications =
        || direct.value("SELECT string_agg(pubname, ' ' ORDER BY pubname) FROM pg_publication");

    assert_has(&run(&folder, &["uninstall"]).failure(), &["stop the proxy first"]);
    // From another folder, as from another host, the backend tells.
    assert_has(
        &run_on(&file(&url, ""), "uninstall").failure(),
        &["a proxy named accache is running"],
    );
    for name in ["theirs", "alike"] {
        let printed = run_on(&file(&url, &format!("name = '{name}'")), "uninstall").success();
        assert_has(&printed, &[&format!("kept publication {name}")]);
    }
    assert_eq!(publications(), "accache alike theirs");
    world.hit(&purchases(1));

    // A killed proxy leaves its store's files.
    let data = store.join("data").canonicalize().unwrap();
    world.proxy.process.kill().unwrap();
    world.proxy.process.wait().unwrap();
    wait_until("the store has stopped", || !data.join("postmaster.pid").exists());
    world.backend.superuser().run("CREATE ROLE weak LOGIN");
    let denied = run_on(&file(&url_as(&world.backend, "weak"), ""), "uninstall").failure();
    assert_has(&denied, &["as its owner, run: DROP PUBLICATION \"accache\";"]);
    fs::write(store.join("notes.txt"), "mine").unwrap();
    assert_has(
        &run(&folder, &["uninstall"]).success(),
        &["removed publication accache", "kept the folder"],
    );
    assert_eq!(publications(), "alike theirs");
    assert!(!data.exists());
    let left: Vec<_> =
        fs::read_dir(&store).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(left, ["notes.txt"]);

    // The folder is no store any more, whatever is in it.
    fs::create_dir(store.join("data")).unwrap();
    assert_has(
        &run(&folder, &["uninstall"]).success(),
        &["there is no store", "there is no publication"],
    );
    assert!(store.join("data").exists());
}

#[test]
fn a_given_database_is_emptied_unless_somebody_else_has_used_it() {
    let backend = Backend::start(SHOP);
    backend.superuser().run("CREATE DATABASE given");
    let mut given = crate::harness::Client::connect(backend.port, "postgres", "given");
    let url = backend.url().replace("/db", "/given");
    let mut proxy = Proxy::start(&backend.url(), &format!("[store]\nurl = {url:?}\n{SHOP_GROUP}"));
    let folder = proxy.folder.path().to_owned();
    run(&folder, &["check"]).success();
    signal(proxy.process.id(), Signal::SIGINT);
    proxy.process.wait().unwrap();

    given.run("CREATE TABLE theirs ()");
    assert_has(
        &run(&folder, &["uninstall"]).failure(),
        &["nothing was removed", "table public.theirs"],
    );
    assert_has(&run(&folder, &["check"]).failure(), &["table public.theirs"]);
    assert_eq!(backend.client().value("SELECT count(*) FROM pg_publication"), "1");
    given.run("DROP TABLE theirs");
    wait_until("the database is free", || {
        given.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == "0"
    });
    assert_has(
        &run(&folder, &["uninstall"]).success(),
        &["emptied the store", "removed publication"],
    );
    assert_eq!(given.value("SELECT count(*) FROM pg_namespace WHERE nspname ~ 'cache'"), "0");
}
