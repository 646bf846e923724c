//! The dashboard in Chromium. `tests/browser/run.sh` installs what this needs, and runs it.

use std::process::Command;

use super::{MONITOR, address};
use crate::harness::backend::bin_dir;
use crate::harness::{SHOP, SHOP_GROUP, World, purchases};

const MARKUP: &str = r#""<img src=x onerror=alert(1)>""#;

#[test]
#[ignore = "needs Chromium and Node.js"]
fn the_dashboard_shows_the_cache_live_and_keeps_names_as_text() {
    let schema = format!("{SHOP} CREATE TABLE {MARKUP} (\"</text><b>\" int PRIMARY KEY)");
    let group = format!("[[group]]\nname = '<i>odd</i>'\nfill = ['{MARKUP}.\"</text><b>\"']");
    let mut world = World::new(&schema, &format!("{MONITOR}{SHOP_GROUP}\n{group}"));
    world.hit(&purchases(1));
    let mut node = Command::new("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/dashboard.test.js"));
    node.env("PSQL", bin_dir().join("psql")).env("MONITOR", address(&world.proxy));
    node.env("PROXY", format!("postgres://postgres@127.0.0.1:{}/db", world.proxy.port));
    assert!(
        node.env("PROXY_PID", world.proxy.process.id().to_string()).status().unwrap().success()
    );
}
