//! A cancel request reaches the statement of the client whose key it bears, and no other.

use std::thread::{scope, sleep};
use std::time::Duration;

use super::{RELAYED, world};
use crate::harness::client::{cancel, query};
use crate::harness::{Reply, World, wait_until};

#[track_caller]
fn assert_cancelled(reply: &Reply) {
    assert!(reply.error().is_some_and(|error| error.starts_with("57014")), "{reply:?}");
}

/// Waits until so many statements wait for a lock.
fn wait_for_blocked(world: &World, count: usize) {
    let sql = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    wait_until("the statements are blocked", || world.backend.ask(sql) == count.to_string());
}

#[test]
fn a_key_cancels_only_its_own_clients_statement() {
    let mut world = world("");
    let [mut former, mut target, mut bystander] = [(); 3].map(|()| world.login("ann"));
    former.run(RELAYED);
    world.wait_for_returns("ann");
    world.direct.run("BEGIN; LOCK visit");
    // The bystander now has the connection that the former client had.
    for (client, count) in [(&mut bystander, 1), (&mut target, 2)] {
        client.send(&query(RELAYED));
        wait_for_blocked(&world, count);
    }
    let key = bystander.key();
    cancel(world.proxy.port, &former.key());
    cancel(world.proxy.port, &[&key[..4], &vec![0; key.len() - 4]].concat());
    // The proxy has made the key up, so the backend does not know it.
    cancel(world.backend.port, &key);
    cancel(world.proxy.port, &target.key());
    assert_cancelled(&target.read_until(b"Z"));

    world.direct.run("COMMIT");
    assert_eq!(bystander.read_until(b"Z").rows(), [["/home"]]);
    for client in [&mut former, &mut target] {
        assert_eq!(client.value(RELAYED), "/home");
    }
}

#[test]
fn a_statement_that_waits_for_a_connection_can_be_cancelled() {
    let world = world("wait_timeout = '5min'");
    let (mut holder, mut waiter) = (world.holder("solo"), world.login("solo"));
    waiter.send(&query("INSERT INTO visit VALUES (2)"));
    world.wait_for_pool("solo", |pool| pool.waiting == 1);
    cancel(world.proxy.port, &waiter.key());
    assert_cancelled(&waiter.read_until(b"Z"));
    holder.run("COMMIT");
    assert_eq!(waiter.value("SELECT count(*) FROM visit"), "1");
}

#[test]
fn a_request_that_comes_late_never_reaches_the_next_borrower() {
    let world = world("");
    let (mut target, mut next) = (world.login("solo"), world.login("solo"));
    let (port, key) = (world.proxy.port, target.key());
    // It takes about as long as a cancel request, so that many of those arrive as it ends.
    let brief = "SELECT count(*) FROM visit, generate_series(1, 20000)";
    scope(|scope| {
        let turns = scope.spawn(move || {
            let (mut rounds, mut cancelled) = (0, 0);
            wait_until("enough statements were cancelled", || {
                let reply = target.query(brief);
                if reply.error().is_some() {
                    assert_cancelled(&reply);
                    cancelled += 1;
                }
                assert_eq!(next.value(brief), "20000");
                rounds += 1;
                rounds >= 100 && cancelled >= 5
            });
        });
        let mut random = fastrand::Rng::with_seed(0);
        while !turns.is_finished() {
            cancel(port, &key);
            sleep(Duration::from_micros(random.u64(..4000)));
        }
    });
}
