//! A client stalls or vanishes, and the others carry on.

use super::load::{Clients, GROUP, Load, SCHEMA};
use crate::harness::client::query;
use crate::harness::proxy::is_pooled;
use crate::harness::{World, wait_until};

/// A megabyte, from rows that the load keeps changing.
const LARGE: &str = "SELECT repeat('x', 350000), n FROM copy WHERE counter_id = 1 ORDER BY id";

/// So many of those do not fit into the sockets' buffers.
const COUNT: usize = 24;

#[test]
fn a_client_that_stalls_or_vanishes_holds_up_nobody() {
    let world = World::new(SCHEMA, GROUP);
    let load = Load::start(&world.proxy, Clients::StayConnected);
    load.hits(&world.backend);
    wait_until("the large reply is a hit", || {
        let mut client = world.proxy.client();
        client.run(LARGE);
        client.run(&format!("EXPLAIN CACHE {LARGE}"))[0][1] != "backend"
    });
    let cached = query(LARGE).repeat(COUNT);
    let relayed = query(&LARGE.replace("n FROM", "n, random() FROM")).repeat(COUNT);
    let writing = [query("UPDATE counter SET n = n WHERE id = 1"), cached.clone()].concat();
    let copying = query("COPY (SELECT repeat('x', 1000) FROM generate_series(1, 30000)) TO STDOUT");
    let stall = |requests: &[u8]| {
        let mut client = world.proxy.client();
        client.send(requests);
        client.read_until(b"Dd");
        client
    };
    let (mut patient, mut torn) = (stall(&cached), world.proxy.client());
    torn.send(&cached[..20]);
    let stalled = [&cached, &relayed, &writing, &copying].map(|requests| stall(requests));
    load.hits(&world.backend);

    // The one that reads on gets every reply whole, and none that is older than the one before.
    patient.read_until(b"Z");
    let mut last = 0;
    for _ in 1..COUNT {
        let rows = patient.read_until(b"Z").rows();
        let count: u64 = rows[0][1].parse().unwrap();
        assert!(rows.len() == 3 && rows.iter().all(|row| *row == rows[0]) && count >= last);
        last = count;
    }

    // This one takes its lock with it.
    let mut locking = world.proxy.client();
    locking.run("BEGIN; UPDATE counter SET n = -1");
    locking.send(&relayed);
    locking.read_until(b"D");
    drop((stalled, patient, torn, locking));
    load.hits(&world.backend);
    drop(load);
    // What remains is the world's two connections, and the one that asks.
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'";
    let at_work = format!("{sessions} AND state <> 'idle'");
    let (sessions, left) = if is_pooled() { (&*at_work, "0") } else { (sessions, "2") };
    wait_until("their sessions have ended", || {
        world.backend.ask(sessions) == left && world.proxy.count("clients") == 2
    });
}
