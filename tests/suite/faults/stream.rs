//! The change stream is cut, frozen or lost without a word. Clients notice nothing.

use std::time::Duration;

use super::load::{Clients, GROUP, Load, SCHEMA};
use crate::harness::{Backend, Link, Proxy, wait_until};

#[test]
fn clients_outlive_a_stream_that_is_cut_frozen_or_stranded() {
    // Left to itself, this backend would keep a silent stream's slot, and its WAL, for ever.
    let backend = Backend::with_settings("wal_sender_timeout = 0", SCHEMA);
    let link = Link::to(backend.port, Duration::ZERO);
    let proxy = Proxy::start(&link.url(), &format!("max_staleness = '1s'\n{GROUP}"));
    let load = Load::start(&proxy, Clients::StayConnected);
    load.hits(&backend);
    let end_connections = |name: &str| {
        backend.ask(&format!(
            "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE application_name = '{name}'"
        ))
    };
    let faults: [&dyn Fn(); 4] = [
        &|| link.cut_stream(),
        &|| assert_ne!(end_connections("accache"), "0"),
        &|| assert_ne!(end_connections("accache sounder"), "0"),
        &|| link.strand_stream(),
    ];
    for fault in faults {
        let slot = backend.ask("SELECT slot_name FROM pg_replication_slots");
        fault();
        wait_until("there is a new slot, and no other", || {
            load.goes_on();
            let slots = backend.ask("SELECT string_agg(slot_name, ' ') FROM pg_replication_slots");
            slots != slot && slots != "NULL" && !slots.contains(' ')
        });
        load.hits(&backend);
    }
    link.freeze_stream(true);
    wait_until("the proxy has stopped serving", || proxy.status("state") != "serving");
    load.goes_on();
    link.freeze_stream(false);
    load.hits(&backend);
}
