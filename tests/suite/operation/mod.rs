//! Running it unattended: eviction, reloads, restarts, limits, and a store that is given to us.

mod bench;
mod eviction;
mod given;
mod limits;
mod queries;
mod reload;
mod restart;
mod saved;
mod verify;

use std::process::Command;

use crate::harness::Proxy;
use crate::harness::backend::tool;

/// Runs SQL in the proxy's own store as its superuser, and returns what psql prints.
#[track_caller]
fn in_store(proxy: &Proxy, sql: &str) -> String {
    let mut psql: Command = tool("psql", 5432);
    psql.env("PGHOST", proxy.store_dir().join("socket").canonicalize().unwrap());
    let output = psql.args(["-qAtU", "accache", "-d", "cache", "-c", sql]).output().unwrap();
    assert!(output.status.success(), "{sql}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// The loaded fill values, in the order of their text.
fn values(proxy: &Proxy) -> Vec<String> {
    let rows = proxy.admin().run("SHOW CACHE VALUES");
    let mut values: Vec<_> = rows.into_iter().map(|mut row| row.remove(1)).collect();
    values.sort();
    values
}

#[track_caller]
fn assert_verified(proxy: &Proxy) {
    assert_eq!(proxy.admin().run("CACHE VERIFY"), Vec::<Vec<String>>::new());
}
