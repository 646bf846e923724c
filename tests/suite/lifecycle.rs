//! Starting and stopping: the store, the publication, and the demo.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::harness::backend::{open_folder, signal, tool};
use crate::harness::proxy::{accache, is_running};
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, eventually, purchases, wait_until};

fn store_pid(proxy: &Proxy) -> u32 {
    let pid_file = proxy.store_dir().join("data/postmaster.pid");
    eventually(|| {
        fs::read_to_string(&pid_file)
            .ok()
            .and_then(|text| text.lines().next()?.parse().ok())
            .ok_or("no store".into())
    })
}

fn slots(backend: &Backend) -> String {
    backend.ask("SELECT count(*) FROM pg_replication_slots")
}

#[test]
fn the_store_runs_under_a_private_home_and_leaves_with_the_proxy() {
    let (backend, folder) = (Backend::start(SHOP), open_folder());
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o700)).unwrap();
    let mut world = World::of(Proxy::spawn(folder, &backend.url(), SHOP_GROUP), backend);
    world.hit(&purchases(1));
    let (pid, data) =
        (store_pid(&world.proxy), world.proxy.store_dir().join("data").canonicalize().unwrap());
    signal(world.proxy.process.id(), Signal::SIGINT);
    assert!(world.proxy.process.wait().unwrap().success());
    assert!(!is_running(pid) && !data.exists());
    wait_until("the slot is gone", || slots(&world.backend) == "0");
}

#[test]
fn a_killed_proxy_leaves_no_slot_and_no_store_and_the_next_one_starts() {
    let mut world = World::shop();
    let pid = store_pid(&world.proxy);
    world.proxy.process.kill().unwrap();
    wait_until("the store and the slot are gone", || {
        !is_running(pid) && slots(&world.backend) == "0"
    });
    let config =
        format!("[store]\ndir = {:?}\n{SHOP_GROUP}", world.proxy.store_dir().to_str().unwrap());
    let next = Proxy::start(&world.backend.url(), &config);
    world.cached = next.client();
    world.hit(&purchases(1));
}

#[test]
fn a_killed_store_comes_back_with_its_values_while_clients_stay_connected() {
    let mut world = World::shop();
    world.hit(&purchases(1));
    let pid = store_pid(&world.proxy);
    signal(pid, Signal::SIGKILL);
    wait_until("a new store has loaded the value again", || {
        world.both("SELECT name FROM customer WHERE id = 1");
        store_pid(&world.proxy) != pid && world.proxy.count("values") == 1
    });
    world.hit(&purchases(1));
}

#[test]
fn hits_come_once_a_backend_that_was_down_is_up() {
    let mut backend = Backend::start(SHOP);
    backend.stop();
    let proxy = Proxy::spawn(open_folder(), &backend.url(), SHOP_GROUP);
    let refused = crate::harness::Client::try_connect(proxy.port, "app", "db", &[]).err().unwrap();
    assert!(refused.contains("accache cannot reach the backend"), "{refused}");
    backend.resume();
    World::of(proxy, backend).hit(&purchases(1));
}

#[test]
fn a_store_folder_that_is_in_use_or_somebody_elses_is_refused() {
    let world = World::shop();
    let folder = world.proxy.folder.path();
    let refusal =
        || String::from_utf8(accache(folder).arg("serve").output().unwrap().stderr).unwrap();
    assert!(refusal().contains("another accache is using the store"));
    fs::create_dir_all(folder.join("mine/data")).unwrap();
    let config =
        format!("backend = {:?}\n[store]\ndir = 'mine'\n{SHOP_GROUP}", world.backend.url());
    fs::write(folder.join("accache.toml"), config).unwrap();
    assert!(refusal().contains("holds files that are not a store's"));
    assert!(folder.join("mine/data").exists());
}

#[test]
fn a_role_that_may_not_publish_is_told_the_sql_and_relays_meanwhile() {
    let backend = Backend::start(SHOP);
    backend.superuser().run("CREATE ROLE weak LOGIN REPLICATION; GRANT SELECT ON customer, orders, line, product TO weak");
    let mut world = World::of(
        Proxy::spawn(open_folder(), &backend.url().replace("postgres@", "weak@"), SHOP_GROUP),
        backend,
    );
    let sql = eventually(|| {
        let reason = world.proxy.status("reason");
        reason.split_once("run: ").map(|(_, sql)| sql.to_owned()).ok_or(reason)
    });
    assert!(world.proxy.log().contains(&sql));
    world.both(&purchases(1));
    world.direct.run(&sql);
    world.proxy.wait_for("serving");
    wait_until("there is a hit", || {
        world.both(&purchases(1));
        world.proxy.count("hits") > 0
    });
}

#[test]
fn the_setup_script_is_all_that_a_role_without_privileges_needs() {
    let backend = Backend::start(SHOP);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/sql/setup.sql");
    let variables = [
        "-v",
        "password=secret",
        "-v",
        "tables=customer, orders, line, product",
        "-v",
        "ON_ERROR_STOP=1",
    ];
    assert!(
        tool("psql", backend.port)
            .args(["-qU", "postgres", "-f", script])
            .args(variables)
            .status()
            .unwrap()
            .success()
    );
    let mut world = World::of(
        Proxy::start(&backend.url().replace("postgres@", "accache@"), SHOP_GROUP),
        backend,
    );
    world.write("UPDATE line SET quantity = 7");
    wait_until("there is a hit", || {
        world.both(&purchases(1));
        world.proxy.count("hits") > 0
    });
}

#[test]
fn the_demo_shows_its_tour_and_leaves_nothing_behind() {
    let folder = open_folder();
    let output = accache(folder.path())
        .args(["demo", "--tour"])
        .env("TMPDIR", folder.path())
        .output()
        .unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    let routes: Vec<_> =
        printed.lines().filter_map(|line| line.strip_prefix("   => ")?.split(',').next()).collect();
    assert_eq!(routes, ["miss", "hit", "hit", "hit"], "{printed}");
    let zones: Vec<_> = printed
        .lines()
        .filter_map(|line| line.strip_prefix("   zone ")?.split_whitespace().nth(1))
        .collect();
    assert_eq!(zones, ["place", "actor", "role", "film", "director"]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}
