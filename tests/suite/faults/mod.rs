//! Faults under load. No answer may be wrong, and hits must return by themselves.

mod backend;
mod clients;
pub mod load;
mod memory;
mod proxy;
mod rows;
#[cfg(target_os = "linux")]
mod store;
mod stream;

use std::fs;

use crate::harness::proxy::{is_running, process_field};
use crate::harness::{Proxy, eventually};

/// The processes of the proxy's store, the postmaster first.
fn store_processes(proxy: &Proxy) -> Vec<u32> {
    let children = |parent: u32| {
        let entries = fs::read_dir("/proc").unwrap().flatten();
        let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        all.filter(move |&pid| process_field(pid, "PPid") == Some(parent.to_string()))
    };
    let is_server = |&pid: &u32| {
        is_running(pid) && process_field(pid, "Name").is_some_and(|name| name == "postgres")
    };
    let postmaster = eventually(|| {
        children(proxy.process.id()).find(is_server).ok_or("the store is not running".into())
    });
    std::iter::once(postmaster).chain(children(postmaster)).collect()
}
