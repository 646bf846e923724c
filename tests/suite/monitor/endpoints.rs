//! What the monitor answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{MONITOR, address};
use crate::harness::backend::{open_folder, signal};
use crate::harness::proxy::accache;
use crate::harness::{Backend, SHOP, SHOP_GROUP, World, eventually, purchases, wait_until};

/// The status and the body.
fn send(monitor: &str, request: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(monitor.trim_start_matches("http://")).unwrap();
    socket.write_all(format!("{request}\r\nConnection: close\r\n\r\n").as_bytes()).unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn get(monitor: &str, path: &str) -> (u16, String) {
    send(monitor, &format!("GET {path} HTTP/1.1\r\nHost: localhost"))
}

#[track_caller]
pub fn metric(text: &str, name: &str) -> u64 {
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("accache_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

#[test]
fn metrics_and_the_dashboard_tell_what_the_cache_did_and_no_values() {
    let config = format!("{MONITOR}{SHOP_GROUP}\nwhole = ['\"a\\b\"']");
    let mut world =
        World::new(&format!("{SHOP} CREATE TABLE \"a\\b\" (id int PRIMARY KEY)"), &config);
    let monitor = address(&world.proxy);
    world.hit(&purchases(1));
    world.hit(&purchases(1));
    world.both("SELECT name FROM customer WHERE email = 'c1@example.com'");
    for _ in 0..50 {
        world.both("SELECT page FROM visit WHERE page = 'private' /* private */");
    }
    let (status, text) = get(&monitor, "/metrics");
    assert!(status == 200 && text.ends_with("# EOF\n"), "{text}");
    for (name, row) in [
        ("hits_total{route=\"memo\"}", "memo_hits"),
        ("query_duration_seconds_count{route=\"memo\"}", "memo_hits"),
        ("hits_total{route=\"store\"}", "store_hits"),
        ("misses_total", "misses"),
        ("relayed_total", "relayed"),
        ("values", "values"),
        ("size_bytes", "size_bytes"),
    ] {
        assert_eq!(metric(&text, name), world.proxy.count(row), "{name}");
    }
    for (name, value) in [
        ("values", 1),
        ("state{state=\"serving\"}", 1),
        ("state{state=\"paused\"}", 0),
        ("table_rows{table=\"line\"}", 6),
        (r#"table_rows{table="\"a\\b\""}"#, 0),
    ] {
        assert_eq!(metric(&text, name), value, "{name}");
    }
    assert!(metric(&text, "query_duration_seconds_count{route=\"backend\"}") >= 50);
    let documented = include_str!("../../../docs/monitoring.md");
    for name in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(documented.contains(name) || name.starts_with("accache_web_"), "{name}");
    }

    let (text, shown) = eventually(|| {
        let text = get(&monitor, "/dashboard.json").1;
        let shown: Value = serde_json::from_str(&text).unwrap();
        let busy = |sample: &Value| {
            sample["rates"][2].as_f64() > Some(0.0) && sample["latencies"][2].is_f64()
        };
        if shown["history"].as_array().unwrap().iter().any(busy) {
            Ok((text, shown))
        } else {
            Err(text)
        }
    });
    let top = &shown["misses"][0];
    assert_eq!(
        json!([top["sql"], top["misses"], top["reason"].is_string()]),
        json!(["SELECT page FROM visit WHERE page = ?", 50, true])
    );
    assert!(text.contains("WHERE email = ?"), "{text}");
    assert!(!text.contains("private") && !text.contains("example.com"), "{text}");

    for (request, status) in [
        ("GET / HTTP/1.1\r\nHost: 127.0.0.1", 200),
        ("GET /dashboard.json HTTP/1.1\r\nHost: [::1]:9432", 200),
        ("GET /dashboard.json HTTP/1.1\r\nHost: elsewhere.example", 403),
        ("POST /dashboard.json HTTP/1.1\r\nHost: localhost", 405),
        ("GET /accache.toml HTTP/1.1\r\nHost: localhost", 404),
        ("no request", 400),
    ] {
        assert_eq!(send(&monitor, request).0, status, "{request}");
    }
}

#[test]
fn readiness_follows_the_cache_and_health_the_proxy() {
    let mut world = World::new(SHOP, &format!("{MONITOR}{SHOP_GROUP}"));
    let monitor = address(&world.proxy);
    let becomes = |health: u16, readiness: u16, state: &str| {
        eventually(|| {
            let seen = (get(&monitor, "/healthz").0, get(&monitor, "/readyz"));
            let wanted = (health, (readiness, format!("{state}\n")));
            (seen == wanted).then_some(()).ok_or(format!("{seen:?}"))
        });
    };
    becomes(200, 200, "serving");
    world.proxy.admin().run("CACHE PAUSE");
    becomes(200, 503, "paused");
    world.proxy.admin().run("CACHE RESUME");
    world.backend.stop();
    becomes(200, 503, "relaying");
    assert_eq!(metric(&get(&monitor, "/metrics").1, "state{state=\"relaying\"}"), 1);
    world.backend.resume();
    becomes(200, 200, "serving");
    let mut busy = world.proxy.client();
    busy.run("BEGIN; UPDATE customer SET credit = 0");
    signal(world.proxy.process.id(), Signal::SIGTERM);
    becomes(503, 503, "draining");
    busy.run("COMMIT");
    wait_until("the proxy has ended", || world.proxy.process.try_wait().unwrap().is_some());
}

#[test]
fn logs_can_be_json_and_a_taken_address_is_refused() {
    let (backend, folder) = (Backend::start(SHOP), open_folder());
    let serve = |monitor: &str, format: &str| {
        let file =
            format!("backend = {:?}\nlisten = '127.0.0.1:0'\n{monitor}{SHOP_GROUP}", backend.url());
        std::fs::write(folder.path().join("accache.toml"), file).unwrap();
        let mut command = accache(folder.path());
        command
            .arg("serve")
            .env("ACCACHE_LOG_FORMAT", format)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let refusal = |process: std::process::Child| {
        String::from_utf8(process.wait_with_output().unwrap().stderr).unwrap()
    };
    assert!(refusal(serve("", "xml")).contains("use text or json"));
    let taken = MONITOR.replace(":0", &format!(":{}", backend.port));
    assert!(refusal(serve(&taken, "text")).contains("set monitor.listen"));

    let mut process = serve(MONITOR, "json");
    let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.next();
    signal(process.id(), Signal::SIGINT);
    let lines: Vec<_> = first.into_iter().chain(lines).collect();
    assert!(process.wait().unwrap().success(), "{lines:?}");
    let entries: Vec<Value> =
        lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        entries.iter().all(|entry| entry["timestamp"].is_string() && entry["level"].is_string())
    );
    assert!(entries.iter().any(|entry| entry["message"] == "shutting down"), "{lines:?}");
}

#[test]
fn the_dashboard_tells_how_each_table_is_cached_or_what_keeps_it_out() {
    let mut world = World::new(&format!("{SHOP} CREATE TABLE log (line text)"), MONITOR);
    world.both("SELECT line FROM log");
    world.hit("SELECT page FROM visit");
    let monitor = address(&world.proxy);
    let tables = eventually(|| {
        let snapshot: Value = serde_json::from_str(&get(&monitor, "/dashboard.json").1).unwrap();
        let tables = snapshot["tables"].clone();
        (tables[0]["name"] == "visit").then_some(tables).ok_or_else(|| snapshot.to_string())
    });
    assert_eq!([&tables[0]["cached"], &tables[0]["rows"]], [&json!("whole"), &json!(1)]);
    assert_eq!(tables[1]["remedy"], r#"ALTER TABLE "public"."log" REPLICA IDENTITY FULL;"#);
    assert_eq!(tables.as_array().unwrap().len(), 6);
}
