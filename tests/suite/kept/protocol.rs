//! Kept replies in the extended protocol and in transactions, and the replies that cannot be kept.

use super::{NEWEST, forum, forum_with};
use crate::harness::client::query;
use crate::harness::extended::{
    bind, bind_formats, close_statement, describe_portal, describe_statement, execute, parse,
    run_prepared, run_unnamed, sync,
};

const BY_AUTHOR: &str = "SELECT id, at, ARRAY[body] FROM post WHERE author = $1 ORDER BY id";

#[test]
fn statements_are_prepared_described_and_run_without_the_backend() {
    let mut world = forum();
    for author in ["app", "guest"] {
        let unnamed = [run_unnamed(BY_AUTHOR, &[author]), sync()];
        assert_eq!(world.kept_with(BY_AUTHOR, |client| client.talk(&unnamed)).rows().len(), 6);
    }
    let values = [Some(&b"app"[..])];
    for formats in [&[0][..], &[1], &[1, 0, 1]] {
        let binding = bind_formats("", "s", &[1], &values, formats);
        let named = [
            [parse("s", BY_AUTHOR), describe_statement("s"), sync()].concat(),
            [binding, describe_portal(""), execute("", 0), sync()].concat(),
            [close_statement("s"), sync()].concat(),
        ];
        world.kept_with(BY_AUTHOR, |client| client.talk(&named));
    }
}

#[test]
fn a_statement_that_was_prepared_before_a_migration_does_not_type_new_ones() {
    let mut world = forum();
    let sql = "SELECT count(*) FROM post WHERE topic_id = $1";
    let (cached, direct, _) = world.compare(|client| client.talk(&[parse("old", sql), sync()]));
    assert_eq!(cached, direct);
    world.cached.run("DROP VIEW busy; ALTER TABLE post ALTER topic_id TYPE int8");
    world.kept_with(sql, |client| client.talk(&[run_prepared("old", &["1"]), sync()]));
    let new = [parse("", sql), describe_statement(""), sync()];
    let (cached, direct, _) = world.compare(|client| client.talk(&new));
    assert_eq!(cached, direct);
}

#[test]
fn only_a_whole_reply_is_kept_and_a_part_of_it_may_be_served() {
    let mut world = forum();
    let start = [parse("", BY_AUTHOR), bind("", "", &["app"]), execute("", 2)].concat();
    let part = [start.clone(), sync()];
    let pieces = [start, execute("", 0), execute("", 0), sync()];
    assert_eq!(world.never_kept(|client| client.talk(&part)).tags(), "12DDsZ");
    assert_eq!(world.never_kept(|client| client.talk(&pieces)).tags(), "12DDsDDDDCCZ");
    world.kept_with(BY_AUTHOR, |client| client.talk(&[run_unnamed(BY_AUTHOR, &["app"]), sync()]));
    assert_eq!(world.kept_with(BY_AUTHOR, |client| client.talk(&part)).tags(), "12DDsZ");
}

#[test]
fn a_pipeline_is_kept_query_by_query() {
    let mut world = forum();
    let both = [run_unnamed(BY_AUTHOR, &["app"]), run_unnamed(NEWEST, &[]), sync()];
    world.kept_with("two queries in a batch", |client| client.talk(&both));
    let apart = [query("SELECT max(id) FROM post"), query("SELECT min(id) FROM post")];
    world.kept_with("two simple queries at once", |client| client.talk(&apart));
}

#[test]
fn a_transaction_that_has_not_written_keeps_and_is_served() {
    let mut world = forum();
    world.kept_with(NEWEST, |client| client.talk(&["BEGIN", NEWEST, "COMMIT"].map(query)));
    world.both("BEGIN");
    world.both("SELECT * FROM draft");
    world.kept("SELECT * FROM busy ORDER BY 1");
    world.both("COMMIT");
}

#[test]
fn a_portal_that_runs_under_other_settings_than_it_was_bound_under_is_not_kept() {
    let mut world = forum();
    world.kept("SELECT count(*) FROM post");
    let late = [
        query("BEGIN"),
        [parse("", NEWEST), bind("p", "", &[]), sync()].concat(),
        query("SET LOCAL TimeZone = 'Asia/Tokyo'"),
        [execute("p", 0), sync()].concat(),
        query("COMMIT"),
    ];
    let in_tokyo = world.never_kept(|client| client.talk(&late));
    let plain = world.kept_with(NEWEST, |client| client.talk(&[run_unnamed(NEWEST, &[]), sync()]));
    assert_ne!(plain.rows(), in_tokyo.rows());
}

#[test]
fn a_reply_with_an_error_or_a_notice_is_not_kept() {
    let mut world = forum();
    let failing = world.never_kept(|client| client.query("SELECT 1 / (id - 3) FROM post"));
    assert_eq!(failing.tags(), "TDDEZ");
    let stop_word =
        "SELECT count(*) FROM post WHERE to_tsvector(body) @@ to_tsquery('english', 'the')";
    // A session that is not sent the notice may keep the reply, but only for its like.
    world.both("SET client_min_messages = warning");
    world.kept(stop_word);
    world.both("RESET client_min_messages");
    assert!(world.never_kept(|client| client.query(stop_word)).tags().contains('N'));
    let extended = [run_unnamed(stop_word, &[]), sync()];
    assert!(world.never_kept(|client| client.talk(&extended)).tags().contains('N'));
}

#[test]
fn the_notice_about_a_long_name_comes_with_a_kept_reply() {
    let mut world = forum();
    let sql = format!("SELECT count(*) AS {} FROM post", "n".repeat(64));
    assert_eq!(world.kept(&sql).tags(), "NTDCZ");
    let extended = [run_unnamed(&sql, &[]), sync()];
    assert_eq!(world.kept_with(&sql, |client| client.talk(&extended)).tags(), "N12TDCZ");
}

#[test]
fn a_large_reply_is_passed_on_and_not_kept() {
    let mut world = forum_with("store.memo_size = '1MB'");
    world.write("UPDATE post SET body = repeat('x', 20000)");
    world.kept("SELECT body FROM post WHERE id = 1");
    for sql in ["SELECT body FROM post ORDER BY id", "SELECT string_agg(body, '') FROM post"] {
        world.never_kept(|client| client.query(sql));
    }
}
