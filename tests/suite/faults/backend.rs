//! The backend is down at the start, restarts, or is replaced by another cluster.

use std::fs::File;
use std::io::Write;

use super::load::{Clients, GROUP, Load, SCHEMA};
use crate::harness::backend::open_folder;
use crate::harness::{Backend, Proxy};

#[test]
fn hits_return_whatever_comes_up_on_the_backends_port() {
    const AHEAD: u64 = 1_000_000;
    let mut first = Backend::start(SCHEMA);
    // It has the same OIDs and other rows, and its WAL positions and transaction ids are lower.
    let mut second = Backend::start(SCHEMA);
    second.client().run(&format!("UPDATE counter SET n = {AHEAD}; UPDATE copy SET n = {AHEAD}"));
    second.stop();
    second.port = first.port;
    let settings = File::options().append(true).open(second.data().join("postgresql.conf"));
    writeln!(settings.unwrap(), "port = {}", second.port).unwrap();
    for _ in 0..3 {
        first.ask("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal()");
    }

    first.stop();
    let proxy = Proxy::spawn(open_folder(), &first.url(), GROUP);
    let load = Load::start(&proxy, Clients::Reconnect);
    first.resume();
    load.hits(&first);

    first.stop();
    first.resume();
    load.hits(&first);

    first.stop();
    second.resume();
    load.expect_at_least(AHEAD);
    load.hits(&second);
}
