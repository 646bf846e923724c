//! `max_connections`, and what a client costs.

use crate::harness::{Backend, Client, Proxy, SHOP, SHOP_GROUP, World, eventually, purchases};

#[test]
fn a_client_beyond_max_connections_is_told_so_and_gets_in_once_another_leaves() {
    let mut world = World::new(SHOP, &format!("max_connections = 5\n{SHOP_GROUP}"));
    let port = world.proxy.port;
    let connect = || Client::try_connect(port, "app", "db", &[]);
    let mut others: Vec<_> = (0..4).map(|_| eventually(connect)).collect();
    let refused = connect().err().unwrap();
    assert!(refused.contains("53300") && refused.contains("max_connections"), "{refused}");
    world.hit(&purchases(1));
    others.pop();
    assert_eq!(eventually(connect).value("SELECT 1"), "1");
}

#[cfg(target_os = "linux")]
#[test]
fn idle_clients_take_bounded_memory() {
    const CLIENTS: usize = 300;
    let backend = Backend::with_settings("max_connections = 400", SHOP);
    let mut world = World::of(Proxy::start(&backend.url(), SHOP_GROUP), backend);
    world.hit(&purchases(1));
    let resident = || world.proxy.memory("VmRSS");
    let used = |_| {
        let mut client = world.proxy.client();
        client.run(&purchases(1));
        client.run("SELECT page FROM visit");
        client
    };
    let before = resident();
    let idle: Vec<_> = (0..CLIENTS).map(used).collect();
    let each = resident().saturating_sub(before) / idle.len();
    println!("an idle client takes {each} KiB");
    assert!(each <= 64, "an idle client takes {each} KiB");
}
