//! The proxy's memory stays bounded whatever passes through it. `ACCACHE_TEST_FULL=1` runs a million
//! statements and a gigabyte in each direction.

#![cfg(target_os = "linux")]

use std::io::Write;

use crate::harness::client::{message, query};
use crate::harness::extended::{close_statement, parse, run_prepared, sync};
use crate::harness::{Client, SHOP, SHOP_GROUP, World, wait_until};

/// How far the peak of the proxy's resident memory may rise, in MiB.
const BOUND: usize = 160;

fn is_full() -> bool {
    std::env::var_os("ACCACHE_TEST_FULL").is_some()
}

/// The size of a transfer in MiB. Even the small one would break the bound if it were held.
fn transfer() -> usize {
    if is_full() { 1024 } else { 192 }
}

fn peak(world: &World) -> usize {
    world.proxy.memory("VmHWM") >> 10
}

fn bounded(what: &str, world: &mut World, work: impl FnOnce(&mut World)) {
    let before = peak(world);
    work(world);
    let after = peak(world);
    println!("{what}: the peak went from {before} to {after} MiB");
    assert!(after < before + BOUND, "{what}: the peak went from {before} to {after} MiB");
}

/// Reads one reply, and returns the MiB in its rows.
fn discard(client: &mut Client) -> usize {
    let mut bytes = 0;
    loop {
        match client.read_message().unwrap() {
            (b'Z', _) => return bytes >> 20,
            (b'E', body) => panic!("{}", body.escape_ascii()),
            (b'D' | b'd', body) => bytes += body.len(),
            _ => {}
        }
    }
}

#[test]
fn bounded_memory_under_a_large_result() {
    let mut world = World::shop();
    let rows = |count| {
        format!(
            "SELECT repeat('x', 65536) FROM customer, generate_series(1, 16384) n WHERE id = 1 AND n <= {count}"
        )
    };
    world.hit(&rows(1));
    // The store is tried first, and the client reads only when the backend can write no more.
    bounded("a result", &mut world, |world| {
        let stuck = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'ClientWrite'";
        world.cached.send(&query(&rows(16 * transfer())));
        wait_until("the backend waits", || world.backend.ask(stuck) == "1");
        assert_eq!(discard(&mut world.cached), transfer());
    });
    bounded("one row", &mut world, |world| {
        world.cached.send(&query("SELECT repeat(repeat('x', 1 << 20), 170)"));
        assert_eq!(discard(&mut world.cached), 170);
    });
}

#[test]
fn bounded_memory_under_a_large_copy() {
    let (mut world, count) = (World::shop(), 16 * transfer());
    bounded("COPY out", &mut world, |world| {
        let sql =
            format!("COPY (SELECT repeat('x', 65536) FROM generate_series(1, {count})) TO STDOUT");
        world.cached.send(&query(&sql));
        assert_eq!(discard(&mut world.cached), transfer());
    });
    bounded("COPY in", &mut world, |world| {
        world.cached.run("CREATE UNLOGGED TABLE sink (a text)");
        world.cached.send(&query("COPY sink FROM STDIN"));
        let line = message(b'd', &[&vec![b'x'; 65536], b"\n"]);
        (0..count).for_each(|_| world.cached.send(&line));
        world.cached.send(&message(b'c', &[]));
        discard(&mut world.cached);
        assert_eq!(world.direct.value("SELECT count(*) FROM sink"), count.to_string());
    });
}

#[test]
fn bounded_memory_under_distinct_statements() {
    let mut world = World::new(SHOP, &format!("[store]\nmemo_size = \"8MB\"\n{SHOP_GROUP}"));
    // The few statements of the small run are long instead.
    let (count, padding) = if is_full() { (1_000_000, 0) } else { (3200, 64 << 10) };
    let padding = "x".repeat(padding);
    let text = |n| format!("SELECT name FROM customer WHERE id = 1 AND name <> '{n}{padding}'");
    world.hit(&text(0));
    let batch = |n: usize| {
        let name = format!("s{n}");
        let prepared = |sql: &str| {
            [parse(&name, sql), run_prepared(&name, &[]), close_statement(&name), sync()].concat()
        };
        match n % 5 {
            0 => query(&text(n)),
            1 => prepared(&text(n)),
            2 => query(&text(n).replacen("name", &format!("name AS shape{n}"), 1)),
            3 => query(&text(n).replacen("id", &format!("credit + {n}"), 1)),
            _ => prepared(&format!("SELECT {n} AS relayed{n}")),
        }
    };
    bounded("distinct statements", &mut world, |world| {
        for n in 0..count / 2 {
            world.cached.send(&batch(n));
            discard(&mut world.cached);
        }
        // The second half is one pipeline, which never runs empty.
        let (mut writer, rest) = (world.cached.writer(), || count / 2..count);
        std::thread::scope(|scope| {
            scope.spawn(move || rest().for_each(|n| writer.write_all(&batch(n)).unwrap()));
            rest().for_each(|_| _ = discard(&mut world.cached));
        });
    });
    assert!(world.proxy.count("store_hits") > count as u64 / 20);
    assert!(world.proxy.count("memo_bytes") <= 8 << 20);
}
