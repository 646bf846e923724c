//! Which reads are kept.

use super::{FORUM, NEWEST, forum};
use crate::harness::{World, assert_has};

const SUBTREE: &str = "WITH RECURSIVE below AS (SELECT id, title FROM topic WHERE id = 2 \
    UNION ALL SELECT t.id, t.title FROM topic t JOIN below b ON t.parent = b.id) SELECT * FROM below ORDER BY id";

#[test]
fn reads_that_the_store_cannot_answer_are_kept() {
    let mut world = forum();
    for (sql, rows) in [
        (NEWEST, 3),
        (SUBTREE, 5),
        ("SELECT count(*) FROM post", 1),
        ("SELECT id FROM post WHERE id < 0", 0),
        ("SELECT title FROM topic ORDER BY id DESC LIMIT 2", 2),
        ("SELECT id FROM topic WHERE title = 'no such topic'", 0),
        (
            "SELECT t.title, p.id FROM topic t JOIN post p ON p.topic_id = t.id WHERE t.id = 1 ORDER BY 2",
            4,
        ),
        (
            "SELECT id FROM post WHERE to_tsvector('english', body) @@ to_tsquery('english', 'dog') ORDER BY id",
            8,
        ),
        ("SELECT * FROM busy ORDER BY 1", 3),
        ("SELECT kind FROM event ORDER BY id", 2),
    ] {
        assert_eq!(world.kept(sql).rows().len(), rows, "{sql}");
        world.assert_route(sql, "kept");
    }
    // What the store can answer, it still does.
    world.hit("SELECT title FROM topic WHERE id = 7");
    world.assert_route("SELECT title FROM topic WHERE id = 7", "memo");
}

#[test]
fn reads_of_postgis_are_kept() {
    let mut world = forum();
    if !world.backend.install("postgis") {
        return;
    }
    world
        .cached
        .run("ALTER TABLE post ADD place geometry; UPDATE post SET place = ST_Point(id, 0)");
    let near = "SELECT id, ST_AsText(place) FROM post WHERE ST_DWithin(place, ST_Point(3, 0), 1) ORDER BY id";
    assert_eq!(world.kept(near).rows().len(), 3);
    world.cached.run("UPDATE post SET place = ST_Point(3, 1) WHERE id = 9");
    assert_eq!(world.kept(near).rows().len(), 4);
}

#[test]
fn reads_that_depend_on_more_than_the_tables_are_relayed() {
    let mut world = forum();
    world.kept("SELECT count(*) FROM post WHERE at < '2024-03-05'");
    for sql in [
        "SELECT count(*) FROM post WHERE at < 'now'",
        "SELECT count(*) FROM post WHERE at < now()",
        "SELECT count(*) FROM post WHERE random() < 2",
        "SELECT count(*) FROM post, draft",
        "SELECT xmin FROM post WHERE id = 1",
        "SELECT id FROM post WHERE id = 1 FOR UPDATE",
    ] {
        world.never_kept(|client| client.query(sql));
        assert!(!world.relayed(sql).contains("will be kept"), "{sql}");
    }
}

#[test]
fn a_table_with_a_column_of_another_tables_row_type_is_relayed() {
    let mut world = forum();
    let sql = "SELECT to_json(p) FROM post p WHERE id = 1";
    for column in ["draft", "draft[]"] {
        world.cached.run(&format!("ALTER TABLE post ADD origin {column}"));
        world.never_kept(|client| client.query(sql));
        assert_has(&world.relayed(sql), &["the type draft"]);
        world.cached.run("ALTER TABLE post DROP origin");
        world.kept(sql);
    }
}

#[test]
fn the_second_execution_is_a_hit() {
    let mut world = forum();
    world.kept(NEWEST);
    // On a busy machine the wait for the heartbeat can run out, so one of several tries must show it.
    let is_second_a_hit = (0..20).any(|number| {
        let sql = format!("SELECT sum(id) FROM post WHERE id > {number}");
        let before = world.backend.calls();
        let replies = [(); 2].map(|()| world.cached.query(&sql));
        let calls = world.backend.calls() - before;
        assert_eq!(replies, [(); 2].map(|()| world.direct.query(&sql)));
        calls == 1
    });
    assert!(is_second_a_hit);
}

#[test]
fn explain_says_whether_a_reply_is_or_will_be_kept() {
    let mut world = forum();
    assert_has(&world.explain(NEWEST).join("\n"), &["route: backend", "reply will be kept"]);
    world.kept(NEWEST);
    world.assert_route(NEWEST, "kept");
    assert_has(&world.explain(NEWEST).join("\n"), &["ended by: a change of post"]);
    let explained = world.explain("SELECT id FROM post WHERE at < 'today'").join("\n");
    assert_has(
        &explained,
        &["route: backend", "because of a value that may name the current time"],
    );
    let explained = world.explain("SELECT id FROM post WHERE at < now()").join("\n");
    assert_has(&explained, &["route: backend", "cannot be kept because of the function now"]);
}

#[test]
fn nothing_is_kept_unless_a_table_is_watched() {
    let mut world = World::new(FORUM, "[[group]]\nfill = ['topic.id']");
    world.never_kept(|client| client.query(SUBTREE));
    assert!(!world.relayed(SUBTREE).contains("kept"));
}
