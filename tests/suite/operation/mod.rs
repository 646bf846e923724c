//! Running it unattended: eviction, reloads, restarts, limits, and a store that is given to us.

mod bench;
mod eviction;
mod given;
mod limits;
mod queries;
mod regroup;
mod reload;
mod restart;
mod samples;
mod saved;
mod verify;
mod whole;

use crate::harness::Proxy;

#[track_caller]
fn in_store(proxy: &Proxy, sql: &str) -> String {
    proxy.in_store(sql).unwrap()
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
