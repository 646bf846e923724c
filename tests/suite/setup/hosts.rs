//! `backend` means what it does to libpq.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::backend::{free_port, open_folder, tool};
use crate::harness::proxy::accache;
use crate::harness::{Backend, Client, Proxy, SHOP, SHOP_GROUP, World, assert_has, eventually};

const CREDIT: &str = "SELECT credit FROM customer WHERE id = 1";

type Environment<'a> = &'a [(&'a str, &'a str)];

#[test]
fn accache_connects_exactly_where_psql_does() {
    let sockets = open_folder();
    fs::set_permissions(&sockets, fs::Permissions::from_mode(0o777)).unwrap();
    let folder = sockets.path().to_str().unwrap();
    let backend = Backend::with_settings(&format!("unix_socket_directories = '{folder}'"), SHOP);
    backend.superuser().run("CREATE ROLE keyed LOGIN IN ROLE app PASSWORD 'a b'");
    crate::sessions::admit_only(
        &backend,
        "local all keyed scram-sha-256\nhost all keyed all scram-sha-256",
    );
    let (port, closed) = (backend.port, free_port().to_string());
    let [passfile, services] = ["pgpass", "services"].map(|name| format!("{folder}/{name}"));
    fs::write(&passfile, format!("{folder}:{port}:db:keyed:a b\n")).unwrap();
    fs::set_permissions(&passfile, fs::Permissions::from_mode(0o600)).unwrap();
    fs::write(&services, format!("[shop]\nhost=127.0.0.1\nport={port}\n")).unwrap();
    let tcp = format!("host=127.0.0.1 port={port} dbname=db");
    let cases: [(String, Environment, bool); 11] = [
        (
            format!("{tcp} user=keyed password='a b' keepalives_idle=30 tcp_user_timeout=9000"),
            &[],
            true,
        ),
        (format!("{tcp} user=keyed"), &[], false),
        (format!("postgres://keyed@/db?host={folder}&port={port}&passfile={passfile}"), &[], true),
        (
            format!("host={folder} port={port} dbname=db user=keyed requirepeer=nobody_"),
            &[("PGPASSWORD", "a b")],
            false,
        ),
        (
            "postgres://app@/db".into(),
            &[("PGSERVICE", "shop"), ("PGSERVICEFILE", &services), ("PGPORT", &closed)],
            true,
        ),
        ("service=other dbname=db".into(), &[("PGSERVICEFILE", &services)], false),
        (format!("postgres://app@127.0.0.1:{closed},127.0.0.1:{port}/db"), &[], true),
        (format!("host=shop.invalid hostaddr=127.0.0.1 port={port} dbname=db"), &[], true),
        (tcp.clone(), &[("PGREQUIRESSL", "1")], false),
        (tcp.clone(), &[("PGCHANNELBINDING", "require")], false),
        (
            format!(
                "{tcp} target_session_attrs=read-write options=-cdefault_transaction_read_only=on"
            ),
            &[],
            false,
        ),
    ];
    for (text, variables, connects) in cases {
        let (mut psql, mut ours) = (tool("psql", port), accache(sockets.path()));
        psql.args(["-Xwc", "SELECT 1", &text]);
        ours.args(["init", &text, "--fill", "customer.id"]).env("PGUSER", "app");
        for mut command in [psql, ours] {
            let output =
                command.envs(variables.iter().copied()).env("HOME", folder).output().unwrap();
            assert_eq!(output.status.success(), connects, "{command:?}: {output:?}");
            assert!(!String::from_utf8_lossy(&output.stdout).contains("a b'"), "{output:?}");
        }
    }
}

#[test]
fn clients_and_the_cache_go_to_the_host_that_takes_writes() {
    let [first, second] =
        [1, 2].map(|n| Backend::start(&format!("{SHOP} UPDATE customer SET credit = {n}")));
    let make_read_only = |backend: &Backend, on| {
        let mut admin = Client::connect(backend.port, "postgres", "postgres");
        admin.run(&format!("ALTER DATABASE db SET default_transaction_read_only = {on}"));
    };
    make_read_only(&first, true);
    let hosts = format!(
        "host=127.0.0.1,127.0.0.1,127.0.0.1 port={},{},{}",
        free_port(),
        first.port,
        second.port
    );
    let proxy = Proxy::start(
        &format!("{hosts} user=postgres dbname=db target_session_attrs=read-write"),
        SHOP_GROUP,
    );
    let mut world = World::of(proxy, second);
    assert_eq!(world.hit(CREDIT).rows(), [["2"]]);

    make_read_only(&world.backend, true);
    let refusal = eventually(|| {
        Client::try_connect(world.proxy.port, "app", "db", &[]).err().ok_or("admitted".into())
    });
    assert_has(&refusal, &["target_session_attrs"]);
    make_read_only(&first, false);
    let World { proxy, backend: _second, .. } = world;
    assert_eq!(World::of(proxy, first).hit(CREDIT).rows(), [["1"]]);
}
