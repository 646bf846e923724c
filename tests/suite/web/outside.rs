//! With a real Varnish, and the client in Node and in Chromium. `tests/web/run.sh` runs these.

use std::fs::{self, File};
use std::net::TcpStream;
use std::process::{Child, Command};
use std::time::Duration;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::http;
use super::site::{self, Site, WRITER};
use crate::harness::backend::{free_port, open_folder, signal};
use crate::harness::{Link, eventually, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

const SCHEMA: &str = "
    CREATE TABLE counter (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
    CREATE TABLE note (day numeric, title text, big int8, real float8, doc jsonb, PRIMARY KEY (day, title));
    INSERT INTO counter SELECT generate_series(1, 200)";

const TABLES: &str = "tables = ['counter', 'note']\n[[group]]\nwhole = ['counter', 'note']";

/// Varnish with the shipped configuration.
struct Varnish {
    port: u16,
    process: Child,
    _folder: TempDir,
}

impl Varnish {
    fn start(port: u16, origin: u16) -> Self {
        let folder = open_folder();
        let path = |name| folder.path().join(name);
        let shipped = fs::read_to_string(format!("{ROOT}/varnish/accache.vcl")).unwrap();
        fs::write(path("vcl"), shipped.replace("\"8080\"", &format!("\"{origin}\""))).unwrap();
        let mut command = Command::new("varnishd");
        command.args(["-F", "-T", "none", "-s", "malloc,16m", "-p", "thread_pool_min=20"]);
        command.args(["-a", &format!("127.0.0.1:{port}"), "-f"]).arg(path("vcl"));
        command.arg("-n").arg(path("state")).stderr(File::create(path("log")).unwrap());
        let process = command.spawn().unwrap();
        eventually(|| {
            let log = fs::read_to_string(path("log")).unwrap();
            let started = log.contains("Child starts");
            TcpStream::connect(("127.0.0.1", port)).ok().filter(|_| started).ok_or(log)
        });
        Self { port, process, _folder: folder }
    }
}

impl Drop for Varnish {
    fn drop(&mut self) {
        signal(self.process.id(), Signal::SIGTERM);
        self.process.wait().unwrap();
    }
}

/// Runs a script of `tests/web`.
fn node(arguments: &[&str], backend: u16, origin: u16, varnish: u16) {
    let mut command = Command::new("node");
    command.args(arguments).current_dir(format!("{ROOT}/tests/web")).env("CREDENTIALS", WRITER);
    command.env("BACKEND", format!("postgres://app@127.0.0.1:{backend}/db"));
    command.env("ORIGIN", format!("http://127.0.0.1:{origin}"));
    command.env("VARNISH", format!("http://127.0.0.1:{varnish}"));
    assert!(command.status().unwrap().success());
}

/// Purging is off, so only the sketch keeps reads fresh.
fn scenarios(runtime: &str) {
    let backend = site::backend(SCHEMA);
    let site = Site::start(&backend.url(), &format!("ttl = '20s'\norigins = ['*']\n{TABLES}"));
    let varnish = Varnish::start(free_port(), site.port);
    node(&["scenarios.js", runtime], backend.port, site.port, varnish.port);
}

#[test]
#[ignore = "needs Varnish and Node"]
fn the_client_in_node() {
    scenarios("node");
}

#[test]
#[ignore = "needs Varnish, Node and Chromium"]
fn the_client_in_chromium() {
    scenarios("chromium");
}

#[test]
#[ignore = "needs Varnish"]
fn varnish_takes_purges_from_us_alone_and_honours_revalidation() {
    let (backend, port) = (site::backend(SCHEMA), free_port());
    let (cache, monitor) = (format!("http://127.0.0.1:{port}"), free_port());
    let head = format!("[monitor]\nlisten = '127.0.0.1:{monitor}'");
    let web = format!("ttl = '1h'\norigins = ['https://a.example']\npurge = ['{cache}']");
    let site = Site::with_head(&backend.url(), &head, &format!("{web}\n{TABLES}"));
    let _varnish = Varnish::start(port, site.port);
    wait_until("the start's purge has arrived", || {
        site::metric(monitor, "purges_total", &cache) > 0
    });
    let get = |url: &str, headers: &[&str]| http::send(port, &format!("GET {url}"), headers, "");
    // A hit carries the number of the request that fetched it too.
    let is_hit = |url: &str, headers: &[&str]| get(url, headers).header("x-varnish").contains(' ');
    let (row, absent) = ("/db/counter/1", "/db/counter/0");
    let copies =
        [(row, &[][..]), (row, &["Origin: https://a.example"]), (absent, &["Cookie: a=b"])];
    let mut direct = backend.client();
    for (change, expected) in [
        ("UPDATE counter SET n = 5 WHERE id = 1; INSERT INTO counter VALUES (0, 5)", "\"n\":5"),
        ("ALTER TABLE counter RENAME n TO m", "\"m\":5"),
        ("TRUNCATE counter", "absent"),
    ] {
        for (url, headers) in copies {
            wait_until("Varnish has a copy", || is_hit(url, headers));
        }
        direct.run(change);
        for (url, headers) in copies {
            wait_until("the copy is purged", || get(url, headers).body.contains(expected));
        }
    }

    site.proxy.catch_up(&backend);
    wait_until("Varnish has a copy", || is_hit(row, &[]));
    for header in ["Cache-Control: no-cache", "Cache-Control: max-age=0", "Pragma: no-cache"] {
        assert!(!is_hit(row, &[header]), "{header}");
    }
    for url in ["/sketch", "/db/counter?id=1", "/db/counter/01"] {
        assert!(!is_hit(url, &[]) && !is_hit(url, &[]), "{url}");
    }
    let forwarded = "X-Forwarded-For: 192.0.2.1";
    http::send(port, "PURGE /db/*", &[forwarded], "").expect(403, "Only accache");
    http::send(port, "POST /commit", &[&http::basic(WRITER), forwarded], "{}")
        .expect(403, "need TLS");
    // Another address of the loopback network is another host to Varnish.
    let purge = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 2], 0).into())?;
        socket.connect(([127, 0, 0, 1], port).into()).await?.into_std()
    });
    let socket = purge.unwrap();
    socket.set_nonblocking(false).unwrap();
    http::exchange(socket, &http::request(&format!("PURGE {row}"), &[], ""))
        .expect(403, "Only accache");
    wait_until("Varnish has a copy", || is_hit(row, &[]));
}

#[test]
#[ignore = "a measurement, which needs Varnish and Node"]
fn latency() {
    let backend = site::backend(SCHEMA);
    let site = Site::start(&backend.url(), TABLES);
    let link = Link::to(site.port, Duration::from_millis(165));
    let varnish = Varnish::start(free_port(), link.port);
    node(&["latency.js"], backend.port, link.port, varnish.port);
}
