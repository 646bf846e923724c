//! The proxy is killed, or a second one is started on its store.

use super::load::{Clients, GROUP, Load, SCHEMA};
use super::{is_running, store_processes};
use crate::harness::backend::open_folder;
use crate::harness::proxy::accache;
use crate::harness::{Proxy, World, wait_until};

#[test]
fn a_busy_proxy_is_not_disturbed_by_a_second_and_leaves_nothing_when_killed() {
    let mut world = World::new(SCHEMA, GROUP);
    let load = Load::start(&world.proxy, Clients::StayConnected);
    load.hits(&world.backend);
    let postmaster = store_processes(&world.proxy)[0];
    let second = accache(world.proxy.folder.path()).arg("serve").output().unwrap();
    assert!(!second.status.success());
    load.hits(&world.backend);
    assert!(is_running(postmaster) && !world.proxy.log().contains("relaying everything"));
    drop(load);

    let load = Load::start(&world.proxy, Clients::Reconnect);
    load.hits(&world.backend);
    let processes = store_processes(&world.proxy);
    world.proxy.process.kill().unwrap();
    world.proxy.process.wait().unwrap();
    wait_until("no process of the store is left", || !processes.iter().any(|&pid| is_running(pid)));
    let left = "SELECT (SELECT count(*) FROM pg_replication_slots) + count(*) FROM pg_stat_activity \
        WHERE application_name LIKE 'accache%'";
    wait_until("no slot and no connection is left", || world.backend.ask(left) == "0");

    // The next proxy must not take over rows that have changed meanwhile.
    world.direct.run("UPDATE counter SET n = n + 1000; UPDATE copy SET n = n + 1000");
    load.expect_at_least(world.direct.value("SELECT n FROM counter").parse().unwrap());
    let config = format!("[store]\ndir = {:?}\n{GROUP}", world.proxy.store_dir().to_str().unwrap());
    let next = Proxy::spawn(open_folder(), &world.backend.url(), &config);
    load.redirect(&next);
    load.hits(&world.backend);
}
