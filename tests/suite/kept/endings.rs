//! What ends a kept reply, what does not, and who shares it.

use std::mem::replace;

use super::{NEWEST, forum};
use crate::harness::{Client, World};

impl World {
    /// Checks that `change`, made through the proxy, changes the kept reply to `sql` at once.
    #[track_caller]
    fn assert_ends(&mut self, sql: &str, change: &str) {
        let before = self.kept(sql);
        self.proxy.admin().run(change);
        let (cached, direct, _) = self.compare(|client| client.query(sql));
        assert_eq!(cached, direct, "{sql} after {change}");
        assert_ne!(cached, before, "{sql} after {change}");
    }
}

#[test]
fn every_kind_of_write_ends_it() {
    let mut world = forum();
    let events = "SELECT * FROM event ORDER BY id";
    let topics = "SELECT count(*), max(title) FROM topic";
    for (sql, change) in [
        (NEWEST, "INSERT INTO post (id, at) VALUES (13, '2025-01-01')"),
        (NEWEST, "UPDATE post SET author = 'somebody' WHERE id = 13"),
        (NEWEST, "DELETE FROM post WHERE id = 13"),
        (NEWEST, "SET synchronous_commit = off; DELETE FROM post WHERE id = 12"),
        ("SELECT * FROM busy ORDER BY 1", "UPDATE post SET topic_id = 9 WHERE id = 1"),
        (NEWEST, "TRUNCATE post"),
        // The store has none of these rows.
        (topics, "UPDATE topic SET title = 'zoo' WHERE id = 5"),
        (events, "INSERT INTO event_high VALUES (102, 'login')"),
        (events, "UPDATE event SET id = 150 WHERE id = 1"),
        (events, "TRUNCATE event_high"),
        (events, "INSERT INTO event VALUES (2, 'login')"),
        (events, "ALTER TABLE event DETACH PARTITION event_low"),
        (events, "ALTER TABLE event ATTACH PARTITION event_low FOR VALUES FROM (0) TO (100)"),
    ] {
        world.assert_ends(sql, change);
    }
}

#[test]
fn a_change_of_the_catalog_ends_it() {
    let mut world = forum();
    let mut admin = world.proxy.admin();
    admin.run("CREATE TEXT SEARCH CONFIGURATION own (COPY = english)");
    let function = |body| {
        format!("CREATE OR REPLACE FUNCTION least_id() RETURNS int LANGUAGE sql STABLE AS '{body}'")
    };
    admin.run(&function("SELECT 3"));
    let (call, replace) =
        ("SELECT count(*) FROM post WHERE id > least_id()", function("SELECT min(id) FROM event"));
    let search =
        "SELECT count(*) FROM post WHERE to_tsvector('own', body) @@ to_tsquery('own', 'dog')";
    let count = "SELECT count(*) FROM post";
    for (sql, change) in [
        (
            "SELECT * FROM busy ORDER BY 1",
            "CREATE OR REPLACE VIEW busy AS SELECT id AS topic_id, 0::int8 AS posts FROM topic",
        ),
        ("SELECT * FROM busy ORDER BY 1", "DELETE FROM topic WHERE id = 9"),
        (call, &replace),
        (call, "DELETE FROM event WHERE id = 1"),
        (search, "ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH simple"),
        ("SELECT * FROM post ORDER BY id", "ALTER TABLE post ADD likes int DEFAULT 1"),
        ("SELECT sum(likes) FROM post", "ALTER TABLE post ALTER likes TYPE int USING likes + 1"),
        (count, "REVOKE SELECT ON post FROM app"),
    ] {
        world.assert_ends(sql, change);
    }
}

#[test]
fn row_security_that_comes_to_apply_ends_it() {
    let change = "ALTER TABLE post ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY";
    forum().assert_ends("SELECT count(*) FROM post", change);
}

#[test]
fn a_swap_of_schemas_ends_it() {
    let mut world = forum();
    world.cached.run(
        "CREATE SCHEMA api; CREATE FUNCTION api.price(int) RETURNS int STABLE RETURN $1 * 10;
         CREATE SCHEMA next; CREATE FUNCTION next.price(int) RETURNS int STABLE RETURN $1 * 20",
    );
    world.both("SET search_path = public, api");
    let swap = "ALTER SCHEMA api RENAME TO old; ALTER SCHEMA next RENAME TO api";
    world.assert_ends("SELECT price(id) FROM post ORDER BY id", swap);
}

#[test]
fn other_changes_leave_it() {
    let mut world = forum();
    let file = world.proxy.folder.path().join("accache.toml");
    let config = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, config + "\n[[group]]\nwhole = ['draft']").unwrap();
    world.kept(NEWEST);
    for change in [
        "UPDATE topic SET title = 'new' WHERE id = 1",
        "INSERT INTO event VALUES (2, 'login')",
        "BEGIN; DELETE FROM post; ROLLBACK",
        "CREATE TABLE other (id int); CREATE ROLE other",
        "CACHE RELOAD",
    ] {
        world.proxy.admin().run(change);
        // An explanation runs nothing, so it cannot have had the reply kept anew.
        world.assert_route(NEWEST, "kept");
    }
    world.proxy.admin().run("CACHE FLUSH");
    assert_eq!(world.explain(NEWEST)[0], "route: backend");
    world.kept(NEWEST);
}

#[test]
fn a_write_while_its_table_was_not_watched_ends_it() {
    let mut world = forum();
    let file = world.proxy.folder.path().join("accache.toml");
    let config = std::fs::read_to_string(&file).unwrap();
    let before = world.kept(NEWEST);
    std::fs::write(&file, config.replace("'post', ", "")).unwrap();
    world.proxy.admin().run("CACHE RELOAD");
    world.write("DELETE FROM post WHERE id = 12");
    std::fs::write(&file, config).unwrap();
    world.proxy.admin().run("CACHE RELOAD");
    assert_ne!(world.kept(NEWEST), before);
}

#[test]
fn sessions_with_other_settings_have_their_own() {
    let mut world = forum();
    let search = "SELECT count(*) FROM post WHERE to_tsvector(body) @@ to_tsquery('dog')";
    for (sql, setting) in [
        (NEWEST, "SET TimeZone = 'Asia/Tokyo'"),
        (NEWEST, "SELECT set_config('DateStyle', 'German', false)"),
        (search, "SET default_text_search_config = 'english'"),
    ] {
        let before = world.kept(sql);
        world.both(setting);
        assert_ne!(world.kept(sql), before, "{setting}");
    }
    if world.backend.install("pg_trgm") {
        world.proxy.catch_up(&world.backend);
        let similar = "SELECT count(*) FROM post WHERE body % 'dog runs'";
        let before = world.kept(similar);
        // A new session has not loaded the extension, which defines the setting.
        (world.cached, world.direct) = (world.proxy.client(), world.backend.client());
        world.both("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German");
        world.both("SET default_text_search_config = 'english'");
        world.both("SET pg_trgm.similarity_threshold = 0.99");
        assert_ne!(world.kept(similar), before);
    }
}

#[test]
fn each_role_has_its_own() {
    let mut world = forum();
    world.cached.run(
        "ALTER TABLE post ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON post USING (author = current_user)",
    );
    let (posts, events) = ("SELECT count(*) FROM post", "SELECT count(*) FROM event");
    assert_eq!(world.kept(posts).rows(), [["12"]]);
    world.kept(events);
    let who = "SELECT current_user, count(*) FROM busy";
    world.cached.run("GRANT SELECT ON busy TO guest");
    assert_eq!(world.kept(who).rows(), [["app", "3"]]);
    let _owner = replace(&mut world.cached, Client::connect(world.proxy.port, "guest", "db"));
    world.direct = Client::connect(world.backend.port, "guest", "db");
    assert_eq!(world.never_kept(|client| client.query(posts)).rows(), [["6"]]);
    assert_eq!(world.kept(who).rows(), [["guest", "3"]]);
    let denied = world.never_kept(|client| client.query(events)).error().unwrap();
    assert!(denied.starts_with("42501"), "{denied}");
    world.both("SET row_security = off");
    assert!(world.never_kept(|client| client.query(posts)).error().is_some());
}

#[test]
fn each_level_sees_the_writes_that_it_promises() {
    let mut world = forum();
    let count = "SELECT count(*) FROM post";
    for (level, id) in [("eventual", 1), ("session", 2), ("strong", 3)] {
        world.both(&format!("SET accache.consistency = {level}"));
        world.kept(count);
        let delete = format!("DELETE FROM post WHERE id = {id}");
        match level {
            "eventual" => world.write(&delete),
            "session" => _ = world.proxy.client().run(&delete),
            _ => _ = world.direct.run(&delete),
        }
        assert_eq!(world.cached.value(count), (12 - id).to_string(), "{level}");
    }
    world.kept(count);
    world.both("SET accache.consistency = off");
    world.never_kept(|client| client.query(count));
}
