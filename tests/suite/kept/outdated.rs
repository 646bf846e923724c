//! Sessions in which the backend itself goes by an older catalog or plan. Nobody else may get their replies.

use super::{NEWEST, forum};
use crate::harness::extended::{parse, run_prepared, run_unnamed, sync};
use crate::harness::{World, assert_has};

impl World {
    /// Checks that a statement which the backend has planned before `change` leaves no reply for others.
    #[track_caller]
    fn assert_old_plan_is_not_shared(&mut self, sql: &str, change: &str) {
        let (mut old, run) = (self.proxy.client(), [run_prepared("s", &[]), sync()]);
        old.talk(&[parse("s", sql), sync()]);
        let before = old.talk(&run).rows();
        self.proxy.admin().run(change);
        for _ in 0..3 {
            self.proxy.catch_up(&self.backend);
            old.talk(&run);
        }
        let new = self.kept_with(sql, |client| client.talk(&[run_unnamed(sql, &[]), sync()]));
        assert_ne!(new.rows(), before, "{sql} after {change}");
    }
}

#[test]
fn a_plan_that_the_backend_does_not_renew_answers_nobody_else() {
    let mut world = forum();
    world.cached.run(
        "CREATE FUNCTION label(numeric) RETURNS text STABLE RETURN 'old';
         CREATE TEXT SEARCH CONFIGURATION own (COPY = english);
         CREATE TYPE mood AS ENUM ('good', 'bad');
         ALTER TABLE post ADD mood mood DEFAULT 'good'",
    );
    world.kept(NEWEST);
    for (sql, change) in [
        (
            "SELECT label(id) FROM event",
            "CREATE FUNCTION label(int) RETURNS text STABLE RETURN 'new'",
        ),
        (
            "SELECT to_tsquery('own', 'dogs') FROM event",
            "ALTER TEXT SEARCH CONFIGURATION own ALTER MAPPING FOR asciiword WITH simple",
        ),
        (
            "SELECT count(*) FROM post WHERE mood = 'good'",
            "ALTER TYPE mood RENAME VALUE 'good' TO 'fair'; ALTER TYPE mood RENAME VALUE 'bad' TO 'good'",
        ),
    ] {
        world.assert_old_plan_is_not_shared(sql, change);
    }
}

#[test]
fn an_immutable_function_that_reads_rows_or_settings_is_relayed() {
    let mut world = forum();
    world
        .cached
        .run("CREATE FUNCTION events() RETURNS text STABLE RETURN (SELECT max(kind) FROM event)");
    let sql = "SELECT f() FROM post";
    let define =
        |value| format!("CREATE OR REPLACE FUNCTION f() RETURNS text IMMUTABLE RETURN {value}");
    for value in [
        "(SELECT max(kind) FROM event)",
        "events()",
        "current_user",
        "to_tsvector('dogs')",
        "timestamptz '2024-01-01 00:00Z'",
    ] {
        world.cached.run(&define(value));
        world.never_kept(|client| client.query(sql));
        assert_has(&world.relayed(sql), &["an IMMUTABLE function"]);
    }
    world.cached.run(&define("upper(to_tsvector('english', 'dogs')::text)"));
    world.kept(sql);
}

#[test]
fn a_statement_from_before_its_table_was_watched_gets_kept_replies() {
    let mut world = forum();
    world.cached.run("CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN 2 * $1");
    world.kept(NEWEST);
    let sql = "SELECT twice(id), to_tsvector('english', body) FROM draft";
    world.compare(|client| client.talk(&[parse("s", sql), run_prepared("s", &[]), sync()]));
    let file = world.proxy.folder.path().join("accache.toml");
    let config = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, config.replace("'post', ", "'post', 'draft', ")).unwrap();
    world.proxy.admin().run("CACHE RELOAD");
    world.kept_with(sql, |client| client.talk(&[run_prepared("s", &[]), sync()]));
}

#[test]
fn a_transaction_from_before_a_migration_answers_nobody_else() {
    let mut world = forum();
    let define =
        |value| format!("CREATE OR REPLACE FUNCTION f() RETURNS int STABLE RETURN {value}");
    world.cached.run(&define(1));
    world.kept(NEWEST);
    // A transaction looks for changes of the catalog only when it takes a lock that it does not have.
    let (mut old, sql) = (world.proxy.client(), "SELECT f() FROM post WHERE id = 1");
    for statement in ["BEGIN", sql, "SELECT f() FROM post WHERE id = 2"] {
        old.run(statement);
    }
    world.write(&define(2));
    for _ in 0..3 {
        old.run(sql);
        world.proxy.catch_up(&world.backend);
    }
    assert_eq!(world.kept(sql).rows(), [["2"]]);
}
