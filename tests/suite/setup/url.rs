//! `serve`, `check` and `uninstall` with only a URL, and a proxy that learns on a backend that is unfit.

use std::fs;

use nix::sys::signal::Signal;

use super::{run, run_on, url_as};
use crate::harness::backend::{free_port, open_folder, signal};
use crate::harness::{Backend, Proxy, SHOP, SHOP_GROUP, World, assert_has, wait_until};

const CUSTOMER: &str = "SELECT name FROM customer WHERE id = 1";

#[test]
fn a_url_is_the_whole_setup_and_its_password_is_never_shown() {
    let backend = Backend::start(SHOP);
    let (url, port) = (url_as(&backend, "postgres:hunter2"), backend.port);
    let pairs = format!("host=127.0.0.1 port={port} user=postgres dbname=db password=hunter2");
    let folder = open_folder();
    assert_has(
        &run(folder.path(), &["check", &pairs]).success(),
        &["5 of 5 tables can be learned"],
    );
    for mistake in [
        ["check", &url.replace("postgres:/", "postgress:/"), "--max-size=1GB"],
        ["serve", "--monitor", &url],
        ["serve", &url, "--max-size=much"],
    ] {
        let said = run(folder.path(), &mistake).failure();
        assert!(said.contains("is invalid") && !said.contains("hunter2"), "{said}");
    }

    let monitor = format!("127.0.0.1:{}", free_port());
    let proxy = Proxy::serve(folder, &[&url, "--listen", "127.0.0.1:0", "--monitor", &monitor]);
    let mut world = World::of(proxy, backend);
    std::net::TcpStream::connect(monitor).unwrap();
    world.hit(CUSTOMER);
    world.proxy.admin().run("CACHE RELOAD");
    world.hit(CUSTOMER);
    world.proxy.assert_never_restarted();
    world.proxy.stop();
    let log = world.proxy.log();
    assert_has(&log, &["publication accache", "include *, exclude nothing", "No table is altered"]);
    assert!(!log.contains("hunter2"), "{log}");

    let printed = run(world.proxy.folder.path(), &["uninstall", &url]).success();
    assert_has(&printed, &["removed publication accache"]);
    assert!(!world.proxy.store_dir().exists());
}

#[test]
fn flags_override_the_file_also_after_a_reload() {
    let backend = Backend::start(SHOP);
    let folder = open_folder();
    let file = format!("backend = {:?}\nlisten = '127.0.0.1:1'\n{SHOP_GROUP}", backend.url());
    // A file is a file, whatever it is called.
    fs::write(folder.path().join("port=1"), file).unwrap();
    let refused = run(folder.path(), &["serve", "port=1", "--set-replica-identity"]).failure();
    assert_has(&refused, &["add [learn] to port=1"]);
    let proxy = Proxy::serve(folder, &["port=1", "--listen", "127.0.0.1:0", "--max-size", "1kB"]);
    proxy.wait_for("serving");
    signal(proxy.process.id(), Signal::SIGHUP);
    wait_until("the file is read", || proxy.log().contains("reloaded the configuration"));
    proxy.admin().query("CACHE LOAD customer.id = 1");
    wait_until("the value is evicted", || proxy.count("evictions") > 0);
}

#[test]
fn a_written_group_may_not_name_an_excluded_table() {
    let backend = Backend::start(
        "CREATE TABLE key (id int PRIMARY KEY) PARTITION BY LIST (id);
         CREATE TABLE part PARTITION OF key DEFAULT",
    );
    let own = "names table key, which [learn] excludes";
    for (pattern, error) in [("k*", own), ("public.*", own), ("part", "[learn] excludes part")] {
        let more = format!("[learn]\nexclude = ['{pattern}']\n[[group]]\nwhole = ['key']");
        for command in ["check", "serve"] {
            let said = run_on(&format!("backend = {:?}\n{more}", backend.url()), command).failure();
            assert_has(&said, &[error, "accache.toml:4:"]);
        }
    }
    assert_eq!(backend.client().value("SELECT count(*) FROM pg_publication"), "0");
}

#[test]
fn check_says_briefly_what_keeps_tables_out_and_its_sql_lets_them_in() {
    let backend = Backend::start(
        "CREATE TABLE good (id int PRIMARY KEY); CREATE TABLE secret (id int PRIMARY KEY);
         CREATE TABLE pair (a int NOT NULL, b int NOT NULL, UNIQUE (a, b)); CREATE TABLE loose (a int);
         CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY)",
    );
    let mut admin = backend.superuser();
    admin.run(
        "ALTER ROLE app REPLICATION; CREATE ROLE other; CREATE SCHEMA far AUTHORIZATION other;
         CREATE TABLE far.theirs (id int PRIMARY KEY); ALTER TABLE far.theirs OWNER TO other",
    );
    let file = format!("backend = {:?}\n[learn]\nexclude = ['secret']", url_as(&backend, "app"));
    let printed = run_on(&file, "check").success();
    let expected = [
        "1 of 6 tables can be learned; the patterns leave out 1",
        "could be cached with one (pair)",
        "cannot lose NOT NULL",
        "could be watched with one (loose)",
        "the whole old row",
        "cannot read all rows (far.theirs)",
    ];
    assert_has(&printed, &expected);
    let lines = printed.lines().map(|line| line.trim().trim_start_matches("help: "));
    lines.filter(|line| line.ends_with(';')).for_each(|sql| drop(admin.run(sql)));
    assert_has(&run_on(&file, "check").success(), &["5 of 6 tables can be learned"]);

    admin.run(
        "DO $$ BEGIN FOR i IN 1..500 LOOP EXECUTE format('CREATE TABLE t%s (a int)', i); END LOOP; END $$",
    );
    let printed = run_on(&file, "check").success();
    assert_has(&printed, &["5 of 506 tables", "and 490 more"]);
    assert!(printed.lines().count() < 50, "{printed}");
}

/// The warnings in the proxy's log, once it has tried to start for the third time.
fn warnings(world: &World) -> Vec<String> {
    let tries = || world.backend.log().matches("application_name=accache heartbeat").count();
    let before = tries();
    wait_until("it has tried again", || tries() >= before + 3);
    world.proxy.log().lines().filter(|line| line.contains("WARN")).map(Into::into).collect()
}

#[test]
fn on_an_unfit_backend_it_relays_names_the_remedy_once_and_recovers() {
    let mut backend = Backend::with_settings("log_connections = on", SHOP);
    let mut admin = backend.superuser();
    admin.run("CREATE ROLE weak LOGIN; GRANT SELECT ON customer TO weak");
    admin.run("ALTER SYSTEM SET wal_level = replica");
    let standby = backend.data().join("standby.signal");
    backend.stop();
    backend.resume();
    let url = url_as(&backend, "weak");
    let written = run_on(&format!("backend = {url:?}\n[[group]]\nwhole = ['customer']"), "serve");
    assert_has(&written.failure(), &["wal_level = replica"]);

    let mut world = World::of(Proxy::spawn(open_folder(), &url, ""), backend);
    let mut count = 0;
    let mut expect = |world: &mut World, remedy: &str| {
        wait_until(remedy, || world.proxy.log().contains(remedy));
        (world.cached, world.direct) = (world.proxy.client(), world.backend.client());
        world.both(CUSTOMER);
        // A restart of the backend is reported too.
        let new = warnings(world).split_off(count);
        count += new.len();
        let since: Vec<_> = new.iter().skip_while(|line| !line.contains(remedy)).collect();
        assert_eq!(since.len(), 1, "{new:#?}");
    };
    expect(&mut world, "ALTER SYSTEM SET wal_level = logical;");
    world.backend.superuser().run("ALTER SYSTEM RESET wal_level");
    world.backend.stop();
    world.backend.resume();
    expect(&mut world, "GRANT CREATE ON DATABASE \"db\" TO \"weak\";");
    world.backend.superuser().run("CHECKPOINT");
    world.backend.stop();
    fs::write(&standby, "").unwrap();
    world.backend.resume();
    expect(&mut world, "point backend at the primary");
    let mut admin = world.backend.superuser();
    admin.run("SELECT pg_promote()");
    admin.run("GRANT CREATE ON DATABASE db TO weak");
    expect(&mut world, "ALTER ROLE \"weak\" REPLICATION;");
    admin.run("ALTER ROLE weak REPLICATION");
    wait_until("it names the owner", || {
        world.both(CUSTOMER);
        world.proxy.log().contains("GRANT \"app\" TO \"weak\";")
    });
    admin.run("GRANT app TO weak");
    world.hit_as_plain_role(CUSTOMER);
    assert_eq!(world.proxy.log().matches("GRANT \"app\"").count(), 1);
}
