//! Far more clients than the backend has connections: 500, or 5,000 with `ACCACHE_TEST_FULL=1`.

#![cfg(target_os = "linux")]

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{CACHED, RELAYED, STEADY, world_with};
use crate::harness::client::query;
use crate::harness::extended::{run_unnamed, sync};

/// The proxy's resident memory for each client, in KiB.
const BOUND: usize = 64;

const ROUNDS: usize = 5;

#[test]
fn a_crowd_that_mostly_reads_shares_fifty_connections_in_bounded_memory() {
    let count = if std::env::var_os("ACCACHE_TEST_FULL").is_some() { 5000 } else { 500 };
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(1 << 16)), hard).unwrap();
    let mut world = world_with("max_connections = 50", &format!("{STEADY}\n[pool]"));
    let lookup = [run_unnamed("SELECT name FROM customer WHERE id = $1", &["1"]), sync()].concat();
    // One request in five needs the backend, so that each round asks for more connections than it has.
    let mut requests = vec![query(RELAYED), query("UPDATE visit SET page = page WHERE id = 0")];
    requests.extend(vec![[query(CACHED), lookup.clone()]; 4].concat());
    let expected: Vec<_> =
        requests.iter().map(|request| world.direct.talk(std::slice::from_ref(request))).collect();
    world.warm_up("ann");
    world.cached = world.login("ann");
    world.hit_with(CACHED, |client| client.talk(std::slice::from_ref(&lookup)));

    let (memory, calls) = (world.proxy.memory("VmRSS"), world.backend.calls());
    let mut clients: Vec<_> = (0..count).map(|_| world.login("ann")).collect();
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..ROUNDS {
        let choices: Vec<_> = clients.iter().map(|_| random.usize(..requests.len())).collect();
        for (client, &choice) in clients.iter_mut().zip(&choices) {
            client.send(&requests[choice]);
        }
        for (client, &choice) in clients.iter_mut().zip(&choices) {
            assert_eq!(client.read_until(b"Z"), expected[choice]);
        }
    }
    let each = world.proxy.memory("VmRSS").saturating_sub(memory) / count;
    let (calls, sent) = (world.backend.calls() - calls, (ROUNDS * count) as u64);
    println!(
        "{count} clients took {each} KiB each, and the backend ran {calls} of {sent} requests"
    );
    assert!(each < BOUND, "{each} KiB for each client");
    assert!(calls < sent / 2, "the backend ran {calls} statements for {sent} requests");
}
