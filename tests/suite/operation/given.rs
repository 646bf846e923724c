//! `store.url`.

use super::assert_verified;
use crate::harness::backend::open_folder;
use crate::harness::proxy::accache;
use crate::harness::{Backend, Client, Proxy, SHOP, SHOP_GROUP, World, purchases, wait_until};

fn config(url: &str) -> String {
    format!("[store]\nurl = {url:?}\n{SHOP_GROUP}")
}

/// The store's owner is no superuser.
fn url_of(store: &Backend, database: &str) -> String {
    format!("postgres://app@127.0.0.1:{}/{database}", store.port)
}

#[track_caller]
fn refusal(backend: &Backend, url: &str) -> String {
    let folder = open_folder();
    let text = format!("backend = {:?}\nlisten = '127.0.0.1:0'\n{}", backend.url(), config(url));
    std::fs::write(folder.path().join("accache.toml"), text).unwrap();
    let output = accache(folder.path()).arg("serve").output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn an_empty_database_serves_as_the_store_through_a_crash_and_a_restart() {
    let schema = format!(
        "{SHOP}; CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('glad'); \
         ALTER TABLE customer ADD mood mood DEFAULT 'glad', ADD nick citext DEFAULT 'Al'"
    );
    let (backend, mut store) = (Backend::start(&schema), Backend::start("SELECT"));
    let url = url_of(&store, "db");
    let mut world = World::of(Proxy::start(&backend.url(), &config(&url)), backend);
    world.hit(&purchases(1));
    assert_eq!(store.client().value(r#"SELECT count(*) FROM "cache.public".line"#), "6");
    assert!(!world.proxy.store_dir().join("data").exists());
    assert!(refusal(&world.backend, &url).contains("another accache is using the store"));

    // Recovery empties the cache tables. Each new constant has the store compute the answer.
    store.stop();
    store.resume();
    let (hits, mut credit) = (world.proxy.count("store_hits"), 1000);
    wait_until("the store answers again", || {
        credit += 1;
        world.both(&format!("SELECT * FROM customer WHERE id = 1 AND credit < {credit}"));
        world.proxy.count("store_hits") > hits
    });
    assert_verified(&world.proxy);

    let World { proxy, backend, .. } = world;
    drop(proxy);
    let mut world = World::of(Proxy::start(&backend.url(), &config(&url)), backend);
    world.hit("SELECT mood, nick FROM customer WHERE id = 2");
}

#[test]
fn a_database_that_is_not_ours_to_fill_is_refused_and_left_alone() {
    let backend = Backend::start(SHOP);
    let said = refusal(&backend, &backend.url().replace("127.0.0.1", "localhost"));
    assert!(said.contains("store.url names the backend itself"), "{said}");
    // What somebody adds to a database that has been a store is theirs too.
    let used = |sql: &str| {
        format!(
            "CREATE SCHEMA accache_store AUTHORIZATION app CREATE UNLOGGED TABLE token (); {sql}"
        )
    };
    for (number, (options, contents, error)) in [
        ("", "CREATE TABLE mine ()", "holds table public.mine, which is not a store's"),
        ("", "CREATE SCHEMA accache", "holds schema accache"),
        ("", "CREATE TYPE mine AS ENUM ()", "holds type public.mine"),
        ("", "SELECT lo_create(7)", "holds large object 7"),
        ("", "CREATE SCHEMA accache_store CREATE TABLE mine ()", "holds schema accache_store"),
        ("ENCODING LATIN1 TEMPLATE template0", "SELECT", "has the encoding LATIN1"),
        ("CONNECTION LIMIT -1", "ALTER DATABASE s6 OWNER TO postgres", "app cannot create tables"),
        ("", &used("CREATE TABLE later ()"), "holds table public.later"),
        ("", &used("CREATE SCHEMA accache CREATE TABLE later ()"), "holds table accache.later"),
        ("", &used("CREATE TYPE later AS ENUM ()"), "holds type public.later"),
        ("", &used("CREATE EXTENSION citext"), "holds extension citext"),
    ]
    .into_iter()
    .enumerate()
    {
        let name = format!("s{number}");
        backend.superuser().run(&format!("CREATE DATABASE {name} OWNER app {options}"));
        let mut client = Client::connect(backend.port, "postgres", &name);
        client.run(contents);
        let count = "SELECT (SELECT count(*) FROM pg_type) + (SELECT count(*) FROM pg_namespace)";
        let (before, said) = (client.value(count), refusal(&backend, &url_of(&backend, &name)));
        assert!(said.contains(error), "{said}");
        assert_eq!(client.value(count), before);
    }
    assert_eq!(backend.client().value("SELECT count(*) FROM pg_publication"), "0");
}
