//! A connection that has seen new data on the backend never gets older data from the cache.

use super::{LAX, RAISE, credit, linked, require, spared};
use crate::harness::extended::{parse, run_prepared, run_unnamed, sync};
use crate::harness::{Client, eventually, wait_until};

type Talk<'a> = &'a dyn Fn(&mut Client);

#[test]
fn no_hit_is_older_than_what_the_backend_has_shown() {
    let (mut world, link) = linked("", "", LAX);
    let mut other = world.proxy.client();
    other.run("SET accache.consistency = eventual");
    let simple = |sql: &'static str| move |client: &mut Client| _ = client.query(sql);
    let extended = |client: &mut Client| {
        client.talk(&[run_unnamed("SELECT page FROM visit WHERE id = $1", &["1"]), sync()]);
    };
    let many = |client: &mut Client| (0..40).for_each(|_| _ = client.run("TABLE visit"));
    let notified = |client: &mut Client| _ = client.read_until(b"A");
    // What the connection does before the write, and how it learns of it.
    let cases: [(&str, Talk<'_>); 12] = [
        ("", &simple("SELECT page FROM visit")),
        ("", &extended),
        ("", &many),
        ("", &simple("SELECT credit, random() FROM customer WHERE id = 1")),
        ("", &simple("COPY visit TO STDOUT")),
        ("", &simple("SELECT pg_advisory_lock(1), pg_advisory_unlock(1)")),
        ("", &simple("SELECT page::int FROM visit")),
        ("", &simple("INSERT INTO visit VALUES (1)")),
        ("", &simple("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE visit; ROLLBACK")),
        ("BEGIN", &simple("SELECT page FROM visit")),
        ("BEGIN; TABLE visit", &extended),
        ("LISTEN news", &notified),
    ];
    for (number, (before, learn)) in cases.into_iter().enumerate() {
        eventually(|| {
            world.cached.query("ROLLBACK");
            world.cached.run(before);
            wait_until("there is a hit", || spared(&world.backend, || credit(&mut world.cached)).1);
            let old = credit(&mut other);
            link.freeze_stream(true);
            world.direct.run(&format!("{RAISE}; UPDATE visit SET page = page || '/'; NOTIFY news"));
            learn(&mut world.cached);
            assert_eq!(credit(&mut world.cached), old + 1, "case {number}");
            // The cache did have the old answer.
            let was_old = credit(&mut other) == old;
            link.freeze_stream(false);
            wait_until("the write has arrived", || credit(&mut other) > old);
            require(was_old, format!("case {number} left no old answer to avoid"))
        });
    }
}

#[test]
fn nor_than_what_the_last_of_many_prepared_relays_has_shown() {
    let (mut world, link) = linked("", "", LAX);
    let mut other = world.proxy.client();
    other.run("SET accache.consistency = eventual");
    world.cached.talk(&[parse("visits", "TABLE visit"), sync()]);
    let relay = |client: &mut Client| _ = client.talk(&[run_prepared("visits", &[]), sync()]);
    eventually(|| {
        wait_until("there is a hit", || spared(&world.backend, || credit(&mut world.cached)).1);
        let old = credit(&mut other);
        (0..40).for_each(|_| relay(&mut world.cached));
        // The cache is now fresh as of all relays but the next.
        world.proxy.catch_up(&world.backend);
        link.freeze_stream(true);
        world.direct.run(&format!("{RAISE}; UPDATE visit SET page = page || '/'"));
        relay(&mut world.cached);
        assert_eq!(credit(&mut world.cached), old + 1);
        let was_old = credit(&mut other) == old;
        link.freeze_stream(false);
        wait_until("the write has arrived", || credit(&mut other) > old);
        require(was_old, "no old answer was left to avoid")
    });
}
