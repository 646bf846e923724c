//! The store dies, hangs or runs out of disk. Clients notice nothing.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::Signal;

use super::load::{Clients, GROUP, Load, SCHEMA};
use super::{is_running, process_field, store_processes};
use crate::harness::backend::signal;
use crate::harness::{World, wait_until};

/// Limits the size of the files that a process writes, which to PostgreSQL is like a full disk.
fn limit_files(pid: u32, bytes: libc::rlim_t) {
    let id = |name| process_field(pid, name).map(|id| id.parse().unwrap());
    let (Some(user), Some(group)) = (id("Uid"), id("Gid")) else { return };
    let (_, most) = getrlimit(Resource::RLIMIT_FSIZE).unwrap();
    let limit = libc::rlimit { rlim_cur: bytes.min(most), rlim_max: most };
    let set = move || {
        // SAFETY: a bare system call, with a pointer to a live value.
        match unsafe {
            libc::prlimit(
                pid.cast_signed(),
                libc::RLIMIT_FSIZE,
                &raw const limit,
                std::ptr::null_mut(),
            )
        } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    // A process's own user needs no privilege for this, so a child of that user does it.
    // SAFETY: the closure neither allocates nor locks.
    let result = unsafe { Command::new("true").uid(user).gid(group).pre_exec(set).status() };
    assert!(result.is_ok() || !is_running(pid), "cannot limit process {pid}: {result:?}");
}

#[test]
fn clients_outlive_a_store_that_is_killed_or_hangs() {
    let world = World::new(SCHEMA, GROUP);
    let load = Load::start(&world.proxy, Clients::StayConnected);
    load.hits(&world.backend);
    // The postmaster alone, which leaves its children behind, and then one of those.
    for victim in [0, 1] {
        let processes = store_processes(&world.proxy);
        signal(processes[victim], Signal::SIGKILL);
        wait_until("the old store is gone", || !processes.iter().any(|&pid| is_running(pid)));
        load.hits(&world.backend);
    }
    let processes = store_processes(&world.proxy);
    let thaw = Thaw(&processes);
    for &pid in &processes {
        signal(pid, Signal::SIGSTOP);
    }
    load.goes_on();
    drop(thaw);
    load.hits(&world.backend);
}

/// Lets the processes go on, also if the test fails.
struct Thaw<'a>(&'a [u32]);

impl Drop for Thaw<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|&pid| signal(pid, Signal::SIGCONT));
    }
}

#[test]
fn clients_outlive_a_store_that_is_out_of_disk() {
    const ROOM: libc::rlim_t = 64 << 10;
    const MANY: &str = "SELECT count(*) FROM copy WHERE counter_id = 2";
    let mut world = World::new(SCHEMA, GROUP);
    let load = Load::start(&world.proxy, Clients::StayConnected);
    world.direct.run("INSERT INTO counter VALUES (2, 0)");
    world.proxy.admin().run("CACHE LOAD counter.id = 2");
    load.hits(&world.backend);
    // The proxy hands its limit on, so no new store can be made either.
    let mut processes = store_processes(&world.proxy);
    processes.insert(0, world.proxy.process.id());
    for pid in processes {
        limit_files(pid, ROOM);
    }
    world.cached.run("INSERT INTO copy SELECT id, 2, 0 FROM generate_series(4, 5000) id");
    wait_until("a new store has failed to start", || {
        world.both(MANY);
        world.proxy.status("reason").contains("cannot start the store")
    });
    load.goes_on();
    limit_files(world.proxy.process.id(), libc::RLIM_INFINITY);
    load.hits(&world.backend);
    assert_eq!(world.cached.value(MANY), "4997");
}
