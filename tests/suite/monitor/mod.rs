//! The monitor: metrics, health, the dashboard, and the logs.

mod browser;
mod endpoints;

pub use endpoints::{get, metric};

use crate::harness::{Proxy, eventually};

pub const MONITOR: &str = "[monitor]\nlisten = '127.0.0.1:0'\n";

/// The monitor's URL, without a path.
pub fn address(proxy: &Proxy) -> String {
    eventually(|| {
        let log = proxy.log();
        let found = log.split_once("dashboard is at ").and_then(|(_, rest)| rest.split_once("/\n"));
        found.map(|(url, _)| url.to_owned()).ok_or(log.clone())
    })
}
