//! A session is served only from the server that it is connected to.

use super::{CREDIT, RAISE, credit, linked};
use crate::harness::proxy::is_pooled;
use crate::harness::{Backend, SHOP, World, wait_until};

#[test]
fn the_cache_follows_an_address_that_moves_while_the_old_primary_lives_on() {
    let (mut old, link) = linked("", "", "");
    old.hit(CREDIT);
    // Its positions are far ahead of the old server's, which the cache must not wait for.
    let promoted = Backend::start(&format!("{SHOP} UPDATE customer SET credit = 500"));
    promoted.ask("SELECT pg_switch_wal()");
    link.lead_to(promoted.port);
    // In a pool, only a login that goes to the backend finds out.
    wait_until("a new client is on the new server", || credit(&mut old.proxy.client()) == 500);
    let mut writer = old.proxy.client();
    writer.run(RAISE);
    assert_eq!(credit(&mut writer), 501);

    let World { cached: mut left_behind, proxy, backend: old, .. } = old;
    let mut new = World::of(proxy, promoted);
    new.hit(CREDIT);
    writer.run(RAISE);
    assert_eq!(new.hit(CREDIT).rows(), [["502"]]);
    if is_pooled() {
        assert_eq!(credit(&mut left_behind), 502, "a client that holds no connection moves along");
    } else {
        left_behind.run(RAISE);
        assert_eq!(credit(&mut left_behind), 101);
        let explained = left_behind.run(&format!("EXPLAIN CACHE {CREDIT}"));
        assert_eq!(explained[1][1], "the session is on another server than the cache");
    }
    new.hit(CREDIT);
    wait_until("the old slot is gone", || {
        old.ask("SELECT count(*) FROM pg_replication_slots") == "0"
    });
}
