//! Counting kept replies, checking them by samples, and giving up on those that do not pay.

use super::{NEWEST, forum, forum_with};
use crate::harness::{World, assert_has, wait_until};
use crate::monitor::{MONITOR, address};

/// The calls, hits and reason of the shape that counts posts.
fn statistics(world: &World) -> [String; 3] {
    let rows = world.proxy.admin().run("SHOW CACHE QUERIES");
    let row = rows.iter().find(|row| row[0] == "SELECT count(*) FROM post").unwrap();
    [1, 2, 6].map(|column| row[column].clone())
}

#[test]
fn each_execution_counts_as_a_hit_or_as_a_miss_of_its_shape() {
    let mut world = forum_with(MONITOR);
    let mut calls = 0;
    wait_until("three hits", || {
        world.cached.run("SELECT count(*) FROM post");
        calls += 1;
        world.proxy.count("kept_hits") == 3
    });
    let [all, hits, reason] = statistics(&world);
    assert_eq!([all, hits], [calls.to_string(), "3".into()]);
    assert!(reason.contains("post"), "{reason}");
    assert_eq!(["hits", "memo_hits"].map(|name| world.proxy.count(name)), [3, 0]);
    let mut metrics = ureq::get(address(&world.proxy) + "/metrics").call().unwrap();
    let metrics = metrics.body_mut().read_to_string().unwrap();
    assert_has(&metrics, &["accache_hits_total{route=\"kept\"} 3", "_count{route=\"kept\"} 3"]);
}

#[test]
fn a_shape_whose_replies_end_unread_rests_and_is_tried_again() {
    let mut world = forum();
    wait_until("the shape rests", || {
        world.cached.run(NEWEST);
        world.cached.run("UPDATE post SET at = at + interval '1 second'");
        world.explain(NEWEST)[1].contains("earlier ones that ended unread")
    });
    assert_eq!(world.proxy.count("kept_hits"), 0);
    world.kept(NEWEST);
}

#[test]
fn a_sample_finds_a_kept_reply_that_is_wrong() {
    let mut world = forum_with("sample_rate = 0.5");
    if !world.backend.install("pg_surgery") {
        return;
    }
    world.proxy.catch_up(&world.backend);
    let sql = "SELECT id FROM post";
    wait_until("a sample agrees", || {
        world.both(sql);
        world.proxy.count("samples") > 0
    });
    assert_eq!(world.proxy.count("differences"), 0);
    // This takes a row out of its page, which the stream does not report.
    world.backend.superuser().run("SELECT heap_force_kill('post', ARRAY['(0,1)'::tid])");
    wait_until("a sample differs", || {
        world.cached.run(sql);
        world.proxy.count("differences") > 0
    });
    assert!(world.relayed(sql).contains("a sample of this shape differed"));
}
