//! PostgreSQL's own programs through the proxy.

use crate::harness::backend::tool;
use crate::harness::{World, purchases};

#[track_caller]
fn run(name: &str, port: u16, arguments: &[&str]) -> String {
    let output = tool(name, port).args(arguments).output().unwrap();
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    // Newer versions of pg_dump guard their output with a random key.
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n")
}

#[test]
fn psql_pg_dump_pg_restore_and_pgbench_work() {
    let mut world = World::shop();
    let (proxy, backend) = (world.proxy.port, world.backend.port);
    world.direct.run("SELECT lo_from_bytea(4242, 'large object')");
    let before = world.hit(&purchases(1)).rows();
    for (name, arguments, expected) in [
        ("psql", &["-c", r"\d"][..], "visit"),
        ("psql", &["-c", r"\d+ customer"], "customer_email_key"),
        ("psql", &["-c", r"\di", "-c", r"\du", "-c", r"\l"], "orders_pkey"),
        ("psql", &["-c", r"\copy customer TO STDOUT CSV"], "c5@example.com"),
        ("pg_dump", &[], "c5@example.com"),
    ] {
        let output = run(name, proxy, arguments);
        assert!(output.contains(expected), "{output}");
        assert_eq!(output, run(name, backend, arguments));
    }

    let dump = world.proxy.folder.path().join("dump");
    let dump = dump.to_str().unwrap();
    run(
        "pg_dump",
        proxy,
        &["--format=directory", "--jobs=2", "--no-publications", "--no-sync", "--file", dump],
    );
    world.cached.run("DELETE FROM line; SELECT lo_unlink(4242)");
    assert_ne!(world.hit(&purchases(1)).rows(), before);
    run(
        "pg_restore",
        proxy,
        &["--clean", "--if-exists", "--single-transaction", "--dbname=db", dump],
    );
    assert_eq!(world.hit(&purchases(1)).rows(), before);
    assert_eq!(world.direct.value("SELECT encode(lo_get(4242), 'escape')"), "large object");

    run("pgbench", proxy, &["--initialize", "--quiet"]);
    assert_eq!(world.direct.value("SELECT count(*) FROM pgbench_accounts"), "100000");
    for mode in ["simple", "extended", "prepared"] {
        run(
            "pgbench",
            proxy,
            &["--no-vacuum", "--client=2", "--transactions=10", "--protocol", mode],
        );
    }
    assert_eq!(world.direct.value("SELECT count(*) FROM pgbench_history"), "60");
}
