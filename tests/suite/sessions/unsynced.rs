//! Sessions that PostgreSQL serves like any other: without a Sync, and with `replication=off`.

use crate::harness::extended::{run_unnamed, sync};
use crate::harness::{Client, World, wait_until};

const CREDIT: &str = "SELECT credit FROM customer WHERE id = 1";

#[test]
fn messages_reach_the_backend_without_a_sync() {
    let mut world = World::shop();
    world.hit_with(CREDIT, |client| client.talk(&[run_unnamed(CREDIT, &[]), sync()]));
    // The first statement could be a hit, had its batch ended.
    for (id, first) in [(7, CREDIT), (8, "SELECT 1")] {
        let mut client = world.proxy.client();
        client.run("BEGIN");
        let statements = [first, &format!("INSERT INTO visit VALUES ({id})"), "COMMIT"];
        client.send(&statements.map(|sql| run_unnamed(sql, &[])).concat());
        let visit = format!("SELECT FROM visit WHERE id = {id}");
        wait_until("the insert is committed", || !world.direct.run(&visit).is_empty());
    }
    let failing = "SELECT credit / 0 FROM customer WHERE id = 1";
    let (cached, direct, _) = world.compare(|client| {
        client.send(&run_unnamed(failing, &[]));
        client.read_until(b"E")
    });
    assert!(cached == direct && cached.error().is_some(), "{cached:?}");
}

#[test]
fn a_session_that_turns_replication_off_is_an_ordinary_one() {
    let mut world = World::shop();
    for (value, credit) in ["off", "FALSE", "n", "0"].into_iter().zip(1..) {
        world.cached =
            Client::try_connect(world.proxy.port, "app", "db", &[("replication", value)]).unwrap();
        world.hit(CREDIT);
        world.cached.run(&format!("UPDATE customer SET credit = {credit}"));
        assert_eq!(world.proxy.client().value(CREDIT), credit.to_string());
    }
}
