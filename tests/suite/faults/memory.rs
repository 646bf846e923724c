//! A backend transaction of `ACCACHE_TEST_ROWS` rows passes through in bounded memory.

use std::time::{Duration, Instant};

use crate::harness::client::query;
use crate::harness::{PATIENCE, World};

const SCHEMA: &str = "
    CREATE TABLE shelf (id int PRIMARY KEY);
    CREATE TABLE book (id int PRIMARY KEY, shelf_id int, author_id int, title text);
    CREATE TABLE author (id int PRIMARY KEY);
    CREATE INDEX ON book (shelf_id);
    INSERT INTO shelf VALUES (1), (2);
    INSERT INTO book VALUES (0, 1, 0, 'first');";

const CONFIG: &str = "
    [store]
    max_size = '8MB'
    [[group]]
    fill = ['shelf.id']
    rcc = ['shelf.id -> book.shelf_id', 'book.author_id -> author.id']
    max_fill_rows = 5000";

/// What the proxy may grow by, whatever the number of rows.
const LIMIT_MB: usize = 160;

fn count(shelf: u32) -> String {
    format!("SELECT count(*), max(title) FROM book WHERE shelf_id = {shelf}")
}

#[test]
fn a_huge_transaction_passes_in_bounded_memory() {
    let rows: u64 = std::env::var("ACCACHE_TEST_ROWS").map_or(60_000, |rows| rows.parse().unwrap());
    // Few rows are wide ones, so that even they would not fit into the limit all at once.
    let width = (200_000_000 / rows).clamp(20, 100_000);
    let mut world = World::new(SCHEMA, CONFIG);
    let peak_mb = |world: &World| world.proxy.memory("VmHWM") >> 10;
    world.hit(&count(1));
    world.hit(&count(2));
    let before = peak_mb(&world);
    // Half of the rows belong to a cached value, which they make too large, and half to none.
    let sql = format!(
        "INSERT INTO book SELECT n, 2 + n % 2, n, repeat('x', {width}) FROM generate_series(1, {rows}) n; \
         UPDATE book SET title = 'last' WHERE id = 0"
    );
    world.direct.send(&query(&sql));
    // This takes as long as it takes, so it is polled for, with the answers checked meanwhile.
    let mut other = world.backend.client();
    let title = "SELECT title FROM book WHERE id = 0";
    let deadline = Instant::now() + PATIENCE * u32::try_from(2 + rows / 250_000).unwrap();
    let mut position = None;
    while position.as_ref().is_none_or(|end| {
        other.value(&format!("SELECT '{}'::pg_lsn < '{end}'", world.proxy.status("position")))
            == "t"
    }) {
        assert!(Instant::now() < deadline, "the transaction has not arrived");
        if position.is_none() && other.value(title) == "last" {
            position = Some(other.value("SELECT pg_current_wal_flush_lsn()"));
        }
        let seen = world.cached.run(&count(1));
        assert!(seen == [["1", "first"]] || seen == [["1", "last"]], "{seen:?}");
        std::thread::sleep(Duration::from_millis(50));
    }
    assert_eq!(world.direct.read_until(b"Z").error(), None);
    world.proxy.catch_up(&world.backend);
    assert_eq!(world.hit(&count(1)).rows(), [["1", "last"]]);
    world.both("SELECT count(*) FROM book WHERE shelf_id = 2");
    let growth = peak_mb(&world) - before;
    println!(
        "{rows} rows of {width} bytes: the proxy's peak memory grew by {growth} MB from {before} MB"
    );
    assert!(growth < LIMIT_MB, "{growth} MB");
    assert!(!world.proxy.log().contains("relaying everything"), "{}", world.proxy.log());
}
