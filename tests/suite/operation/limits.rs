//! `max_connections`.

use crate::harness::{Client, SHOP, SHOP_GROUP, World, eventually, purchases};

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
