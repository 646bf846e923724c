//! SIGTERM, and the hottest values after a restart.

use std::fs;

use nix::sys::signal::Signal;

use super::values;
use crate::harness::backend::{open_folder, signal};
use crate::harness::{
    Backend, Client, Link, Proxy, SHOP, SHOP_GROUP, World, purchases, wait_until,
};

#[test]
fn sigterm_lets_transactions_end_and_the_next_proxy_loads_the_same_values() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    world.hit(&purchases(3));
    let mut busy = world.proxy.client();
    busy.run("BEGIN; UPDATE customer SET credit = 7 WHERE id = 1");
    signal(world.proxy.process.id(), Signal::SIGTERM);

    let farewell = "57P01: terminating connection because accache is shutting down";
    assert_eq!(world.cached.read_until(b"").error().unwrap(), farewell);
    assert!(Client::try_connect(world.proxy.port, "app", "db", &[]).is_err());
    busy.run("UPDATE customer SET credit = credit + 1 WHERE id = 1");
    busy.run("COMMIT");
    assert_eq!(busy.read_until(b"").error().unwrap(), farewell);
    assert!(world.proxy.process.wait().unwrap().success());
    assert_eq!(world.direct.value("SELECT credit FROM customer WHERE id = 1"), "8");

    let config =
        format!("[store]\ndir = {:?}\n{SHOP_GROUP}", world.proxy.store_dir().to_str().unwrap());
    let next = Proxy::start(&world.backend.url(), &config);
    wait_until("the values are back", || values(&next) == ["1", "3"]);
    world.cached = next.client();
    world.hit(&purchases(3));
}

#[test]
fn the_file_of_hottest_values_opens_or_is_passed_over() {
    let backend = Backend::start(SHOP);
    let version_1 =
        r#"{"version":1,"values":[["customer.id",["2"]],["gone.id",["1"]],["customer.id",["x"]]]}"#;
    for (contents, loaded) in [(version_1, &["2", "4"][..]), ("{\"vers", &["4"])] {
        let folder = open_folder();
        let home = folder.path().join(".accache");
        fs::create_dir(&home).unwrap();
        fs::write(home.join("accache.lock"), "").unwrap();
        fs::write(home.join("hottest.json"), contents).unwrap();
        let proxy = Proxy::spawn(folder, &backend.url(), SHOP_GROUP);
        proxy.wait_for("serving");
        proxy.admin().run("CACHE LOAD customer.id = 4");
        wait_until("the values are loaded", || values(&proxy) == loaded);
        assert_eq!(proxy.log().contains("starts cold"), loaded.len() == 1);
    }
}

#[test]
fn the_values_load_again_after_a_lost_stream() {
    let backend = Backend::start(SHOP);
    let link = Link::to(backend.port, std::time::Duration::ZERO);
    let proxy = Proxy::start(&link.url(), SHOP_GROUP);
    proxy.admin().run("CACHE LOAD customer.id IN (2, 4)");
    let fills = proxy.count("fills");
    link.cut_stream();
    wait_until("they are loaded anew", || {
        proxy.count("fills") > fills && proxy.count("values") == 2
    });
    assert_eq!(values(&proxy), ["2", "4"]);
}

#[test]
fn a_stop_during_the_warm_up_keeps_the_whole_list_in_its_order() {
    let (backend, folder) = (Backend::start(SHOP), open_folder());
    let home = folder.path().join(".accache");
    let values: Vec<_> = (1..=50_000).map(|id| ("customer.id", [id.to_string()])).collect();
    let saved = serde_json::json!({"version": 1, "values": values});
    fs::create_dir(&home).unwrap();
    fs::write(home.join("accache.lock"), "").unwrap();
    fs::write(home.join("hottest.json"), format!("{saved} ")).unwrap();
    let mut proxy = Proxy::spawn(folder, &backend.url(), SHOP_GROUP);
    wait_until("some are loaded", || proxy.count("values") > 200);
    signal(proxy.process.id(), Signal::SIGINT);
    proxy.process.wait().unwrap();
    let text = fs::read_to_string(home.join("hottest.json")).unwrap();
    assert!(!text.ends_with(' '), "the file was not written");
    assert!(serde_json::from_str::<serde_json::Value>(&text).unwrap() == saved);
}
