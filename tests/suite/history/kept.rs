//! Scripted histories, one for each step that places a kept reply in the order of commits. Each holds
//! the race open that chance would seldom hit. `tests/mutants/run.sh` shows that they need their steps.
//!
//! Every write sets the same number in `board`, which is watched, and in `tally`, which is cached.

use crate::harness::client::query;
use crate::harness::{Backend, Client, Link, Proxy, World, wait_until};

const SCHEMA: &str = "
    CREATE TABLE board (id int PRIMARY KEY, n int);
    CREATE TABLE tally (id int PRIMARY KEY, n int);
    CREATE TABLE spare (id int PRIMARY KEY, n int);
    CREATE VIEW shown AS SELECT * FROM board;
    INSERT INTO board VALUES (1, 0);
    INSERT INTO tally VALUES (1, 0);
    INSERT INTO spare VALUES (1, -1);";

const CONFIG: &str = "max_staleness = '10min'\n[[group]]\nfill = ['tally.id']\nwatch = ['board']";

const TALLY: &str = "SELECT n FROM tally WHERE id = 1";

/// A query of the board that has no kept reply until it has been asked with this `number`.
fn board(number: u32) -> String {
    format!("SELECT n FROM board WHERE id < {}", number + 2)
}

fn set(number: u32) -> String {
    format!("UPDATE board SET n = {number}; UPDATE tally SET n = {number}")
}

/// A world in which the stream has announced both tables, and the board's replies are being kept.
fn start(settings: &str) -> (World, Link) {
    let backend = Backend::with_settings(settings, SCHEMA);
    let link = Link::to(backend.port, std::time::Duration::ZERO);
    let mut world = World::of(Proxy::start(&link.url(), CONFIG), backend);
    world.write(&set(0));
    world.hit(TALLY);
    world.hit(&board(0));
    (world, link)
}

#[track_caller]
fn assert_shows(client: &mut Client, sql: &str, number: u32, why: &str) {
    let shown = client.value(sql);
    assert!(shown == number.to_string(), "violation: {sql} gave {shown}, although {why}");
}

#[test]
fn a_reply_that_lacks_a_streamed_commit_is_not_kept() {
    let (mut world, _link) =
        start("synchronous_standby_names = 'absent'\nsynchronous_commit = local");
    let mut writer = world.backend.client();
    writer.send(&query(&format!("SET synchronous_commit = on; {}", set(1))));
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    let count = format!("SELECT count(*) {waiting}");
    wait_until("the commit waits for the standby", || world.backend.ask(&count) == "1");
    world.proxy.catch_up(&world.backend);
    // This returns once the batch that has the commit has ended.
    world.proxy.admin().run("CACHE LOAD tally.id = 2");
    assert_shows(&mut world.cached, &board(0), 0, "the backend does not show the commit yet");
    world.backend.ask(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
    writer.read_until(b"Z");
    world.proxy.catch_up(&world.backend);
    assert_shows(&mut world.cached, &board(0), 1, "the commit is streamed and shown");
    world.hit(&board(0));
}

/// One session reads the board after write `number`. If another then gets that reply, the store must
/// not show it an older tally.
fn read_behind_another_session(world: &mut World, number: u32) {
    assert_shows(&mut world.proxy.client(), &board(number), number, "it was relayed");
    let before = world.proxy.count("kept_hits");
    assert_shows(&mut world.cached, &board(number), number, "no older reply was kept");
    if world.proxy.count("kept_hits") > before {
        assert_shows(&mut world.cached, TALLY, number, "a kept reply had shown a later state");
    }
}

#[test]
fn a_reply_with_an_unflushed_commit_is_not_served_before_the_store_has_that() {
    let (mut world, _link) = start("wal_writer_delay = 10s");
    // Something else may happen to flush one commit, but hardly all.
    for number in 1..=4 {
        world.direct.run(&format!("SET LOCAL synchronous_commit = off; {}", set(number)));
        read_behind_another_session(&mut world, number);
        world.proxy.catch_up(&world.backend);
        world.hit(TALLY);
        world.hit(&board(number));
    }
}

#[test]
fn a_reply_is_not_served_while_the_stream_is_behind_it() {
    let (mut world, link) = start("");
    link.freeze_stream(true);
    world.direct.run(&set(1));
    read_behind_another_session(&mut world, 1);
    link.freeze_stream(false);
    world.hit(&board(1));
}

#[test]
fn a_reply_is_not_served_until_the_catalog_is_known_to_be_unchanged() {
    let (mut world, link) = start("");
    world.hit("SELECT n FROM shown WHERE id < 2");
    link.freeze_daemon(Some("heartbeat"));
    world.direct.run("CREATE OR REPLACE VIEW shown AS SELECT * FROM spare");
    let sql = "SELECT n FROM shown WHERE id < 3";
    assert_eq!(world.cached.value(sql), "-1");
    world.cached.run("UPDATE spare SET n = 1");
    assert_shows(&mut world.cached, sql, 1, "this session has written that");
}

#[test]
fn a_reply_of_a_transaction_that_has_written_is_not_kept() {
    let (mut world, _link) = start("");
    let mut writer = world.proxy.client();
    for sql in ["BEGIN", &set(1), &board(1), "ROLLBACK"] {
        writer.run(sql);
    }
    world.proxy.catch_up(&world.backend);
    assert_shows(&mut world.cached, &board(1), 0, "the write was rolled back");
    world.hit(&board(1));
}

#[test]
fn a_reply_from_an_old_snapshot_is_not_kept() {
    let (mut world, _link) = start("");
    let mut reader = world.proxy.client();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    reader.run("SELECT * FROM spare");
    world.write(&set(1));
    world.hit(&board(0));
    assert_shows(&mut reader, &board(1), 0, "its snapshot is older");
    world.proxy.catch_up(&world.backend);
    assert_shows(&mut world.cached, &board(1), 1, "the commit is streamed and shown");
    world.hit(&board(1));
}
