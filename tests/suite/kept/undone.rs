//! Changes of the catalog that are made and undone between two heartbeats.

use super::{NEWEST, forum_with};
use crate::harness::{Client, World, assert_has, wait_until};

/// The forum with a second between two heartbeats, so that a brief change all but always escapes them.
fn slow_forum() -> World {
    let mut world = forum_with("max_staleness = '8s'");
    world.kept(NEWEST);
    world
}

impl World {
    /// Reads `sql` through the proxy, between a change and its undoing that are both sent past it.
    #[track_caller]
    fn read_during(&mut self, sql: &str, change: &str, undoing: &str) {
        let mut superuser = self.backend.superuser();
        self.proxy.catch_up(&self.backend);
        self.cached.run(NEWEST);
        superuser.run(change);
        let during = self.cached.query(sql);
        superuser.run(undoing);
        assert_ne!(during, self.direct.query(sql), "{change}");
        self.proxy.catch_up(&self.backend);
    }
}

#[test]
fn a_partition_that_was_briefly_attached_is_in_no_kept_reply() {
    let mut world = slow_forum();
    world
        .cached
        .run("CREATE TABLE stage (LIKE event INCLUDING ALL); INSERT INTO stage VALUES (201)");
    let attach = "ALTER TABLE event ATTACH PARTITION stage FOR VALUES FROM (200) TO (300)";
    // The first time changes the fingerprint for good.
    for sql in ["SELECT count(*) FROM event", "SELECT max(id) FROM event"] {
        world.read_during(sql, attach, "ALTER TABLE event DETACH PARTITION stage");
        world.kept(sql);
    }
}

#[test]
fn rows_that_briefly_passed_row_security_are_in_no_kept_reply() {
    let mut world = slow_forum();
    world.backend.superuser().run(
        "CREATE ROLE boss; ALTER TABLE post ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON post USING (author = current_user); CREATE POLICY boss ON post TO boss USING (true)",
    );
    world.cached = Client::connect(world.proxy.port, "guest", "db");
    world.direct = Client::connect(world.backend.port, "guest", "db");
    let sql = "SELECT count(*) FROM post";
    for (change, undoing) in [
        ("CREATE POLICY everybody ON post USING (true)", "DROP POLICY everybody ON post"),
        ("ALTER ROLE guest BYPASSRLS", "ALTER ROLE guest NOBYPASSRLS"),
        ("GRANT boss TO guest", "REVOKE boss FROM guest"),
    ] {
        world.read_during(sql, change, undoing);
        assert_eq!(world.cached.value(sql), "6", "{change}");
    }
    assert_has(&world.relayed(sql), &["the row security of post"]);
}

#[test]
fn a_name_that_was_briefly_hidden_is_in_no_kept_reply() {
    let mut world = slow_forum();
    world.cached.run("CREATE SCHEMA early");
    world.both("SET search_path = early, public");
    let sql = "SELECT count(*) FROM post";
    let hide = "CREATE VIEW early.post AS SELECT 1; GRANT SELECT ON early.post TO app";
    world.read_during(sql, hide, "DROP VIEW early.post");
    assert_eq!(world.cached.value(sql), "12");
    assert_has(&world.relayed(sql), &["which one in schema early could hide"]);
    world.kept("SELECT count(*) FROM public.post");
}

#[test]
fn an_operator_that_briefly_existed_is_in_no_kept_reply() {
    let mut world = slow_forum();
    world.cached.run("CREATE FUNCTION zero(int, numeric) RETURNS numeric RETURN 0");
    let sql = "SELECT max(id + 0.5) FROM post";
    let create = "CREATE OPERATOR + (FUNCTION = zero, LEFTARG = int, RIGHTARG = numeric)";
    world.read_during(sql, create, "DROP OPERATOR + (int, numeric)");
    assert_eq!(world.kept(sql).rows(), [["12.5"]]);
}

#[test]
fn the_reply_of_a_function_that_briefly_existed_ends_once_the_drop_is_counted() {
    let mut world = slow_forum();
    if world.backend.major() < 15 {
        return;
    }
    let sql = "SELECT upper(author::varchar) FROM post WHERE id = 2";
    let create = "CREATE FUNCTION upper(varchar) RETURNS text RETURN 'brief'";
    world.read_during(sql, create, "DROP FUNCTION upper(varchar)");
    wait_until("the reply has ended", || world.cached.value(sql) == "APP");
    world.kept(sql);
}
