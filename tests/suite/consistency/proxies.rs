//! Several proxies on one backend, and the backend's synchronous replication.

use super::{CREDIT, LATE, LAX, RAISE, credit, require, spared};
use crate::harness::backend::open_folder;
use crate::harness::client::query;
use crate::harness::{Backend, Link, Proxy, SHOP, SHOP_GROUP, World, eventually, wait_until};

fn config(name: &str) -> String {
    format!("name = '{name}'\n{LAX}\n{SHOP_GROUP}")
}

fn set_standbys(backend: &Backend, names: &str) {
    let mut admin = backend.superuser();
    admin.run(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"));
    admin.run("SELECT pg_reload_conf()");
    wait_until("the setting counts", || backend.ask("SHOW synchronous_standby_names") == names);
}

fn waiting_commits(backend: &Backend) -> String {
    backend.ask("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
}

/// Writes past all proxies, until the first read on each of them is a hit. It must show the write.
fn each_sees_a_commit_at_once(backend: &Backend, proxies: [&Proxy; 2], level: &str) {
    let mut direct = backend.client();
    let mut clients = proxies.map(Proxy::client);
    for client in &mut clients {
        client.run(&format!("SET accache.consistency = {level}"));
    }
    for _ in 0..5 {
        eventually(|| {
            let new: i32 = direct.value(&format!("{RAISE} RETURNING credit")).parse().unwrap();
            let (seen, hit) = spared(backend, || clients.each_mut().map(credit));
            assert_eq!(seen, [new; 2]);
            require(hit, "a read was relayed")
        });
    }
}

#[test]
fn proxies_work_apart_and_in_eager_mode_a_commit_waits_for_them_all() {
    let backend = Backend::with_settings("synchronous_commit = remote_apply", SHOP);
    let link = Link::to(backend.port, std::time::Duration::ZERO);
    link.delay_stream(LATE);
    let near = Proxy::start(&backend.url(), &config("near"));
    let mut far = Proxy::start(&link.url(), &config("far"));
    assert_eq!(backend.superuser().value("SELECT count(*) FROM pg_publication"), "2");
    each_sees_a_commit_at_once(&backend, [&near, &far], "strong");

    set_standbys(&backend, "ANY 2 (near, far)");
    let mut writer = backend.client();
    // Commits begin to wait a moment after the setting is shown.
    link.freeze_stream(true);
    eventually(|| {
        writer.send(&query("SELECT pg_logical_emit_message(true, 'test', '')"));
        let busy = "SELECT count(*) FROM pg_stat_activity \
            WHERE usename = 'app' AND state = 'active' AND wait_event IS DISTINCT FROM 'SyncRep'";
        wait_until("the commit waits or is done", || backend.ask(busy) == "0");
        require(waiting_commits(&backend) == "1", "commits do not wait")
            .inspect_err(|_| _ = writer.read_until(b"Z"))
    });
    link.freeze_stream(false);
    writer.read_until(b"Z");
    each_sees_a_commit_at_once(&backend, [&near, &far], "eventual");
    // A commit also waits for the proxy that it came through, and DDL streams no rows to report.
    far.client().run(&format!("{RAISE}; ALTER TABLE visit ADD n int"));

    // While one is down, commits wait, and the other does not show what the backend does not.
    let mut reader = near.client();
    let old = credit(&mut reader);
    far.process.kill().unwrap();
    far.process.wait().unwrap();
    writer.send(&query(RAISE));
    wait_until("the commit waits", || waiting_commits(&backend) == "1");
    near.catch_up_with(&backend.ask("SELECT pg_current_wal_flush_lsn()"), &backend);
    assert_eq!(credit(&mut reader), old);

    // Its new slot waits for that commit, which waits for the proxy.
    let store = format!(
        "name = 'far'\n{LAX}\n[store]\ndir = {:?}\n{SHOP_GROUP}",
        far.store_dir().to_str().unwrap()
    );
    let again = Proxy::spawn(open_folder(), &link.url(), &store);
    assert_eq!(writer.read_until(b"Z").error(), None);
    assert_eq!(credit(&mut reader), old + 1);
    each_sees_a_commit_at_once(&backend, [&near, &again], "eventual");

    // So it is when only the stream is lost.
    link.cut_stream();
    each_sees_a_commit_at_once(&backend, [&near, &again], "eventual");
}

impl Proxy {
    /// Waits until the store is at `position`, without a commit on the backend.
    fn catch_up_with(&self, position: &str, backend: &Backend) {
        wait_until("the proxy has the position", || {
            backend.ask(&format!("SELECT '{}'::pg_lsn >= '{position}'", self.status("position")))
                == "t"
        });
    }
}

#[test]
fn a_proxy_that_would_count_as_a_replica_does_not_stream() {
    let mut world = World::shop();
    world.hit(CREDIT);
    set_standbys(&world.backend, "*");
    wait_until("the proxy says why it relays", || {
        world.proxy.status("reason").contains("synchronous_standby_names has *")
    });
    let streams = "SELECT count(*) FROM pg_stat_replication";
    wait_until("the stream has ended", || world.backend.ask(streams) == "0");
    world.both(CREDIT);
    set_standbys(&world.backend, "");
    world.hit(CREDIT);
}
