//! Views, functions and extensions, as the backend's own catalog describes and prints them.

use super::forum;
use crate::harness::assert_has;

#[test]
fn views_and_sql_functions_are_followed_to_their_tables() {
    let mut world = forum();
    world.cached.run(
        "CREATE FUNCTION posts_by(who text DEFAULT 'app') RETURNS SETOF post STABLE LANGUAGE sql
           AS 'SELECT * FROM post WHERE author = who';
         CREATE FUNCTION posts() RETURNS int8 STABLE BEGIN ATOMIC SELECT count(*) FROM post; END;
         CREATE FUNCTION size(topic) RETURNS int8 STABLE RETURN (SELECT count(*) FROM post WHERE topic_id = $1.id);
         CREATE VIEW daily AS
           SELECT (at AT TIME ZONE 'CET')::date AS day, extract(dow FROM min(at)), count(*) FILTER (WHERE author IN ('app', 'x')),
             string_agg(trim(left(body, 3))::varchar(9), ',' ORDER BY id), rank() OVER (ORDER BY count(*))
           FROM post JOIN (VALUES ('app'), ('guest')) v(author) USING (author)
           WHERE body NOT SIMILAR TO 'x%' AND id IS DISTINCT FROM 0 AND at > timestamptz '2020-01-01' - interval '1' day
           GROUP BY ROLLUP (1)",
    );
    for (sql, id) in [
        "SELECT id FROM posts_by() ORDER BY id",
        "SELECT posts()",
        "SELECT t.size FROM topic t ORDER BY id",
        "SELECT * FROM daily ORDER BY day",
    ]
    .into_iter()
    .zip(100..)
    {
        let before = world.kept(sql);
        world.cached.run(&format!("INSERT INTO post VALUES ({id}, 1, 'app', 'new', '2024-03-02')"));
        assert_ne!(world.kept(sql), before, "{sql}");
    }
}

#[test]
fn a_function_that_cannot_be_followed_is_relayed() {
    let mut world = forum();
    for (definition, why) in [
        ("() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'", "the function f"),
        ("() RETURNS int VOLATILE RETURN 1", "the function f"),
        ("() RETURNS int STABLE SECURITY DEFINER RETURN 1", "the function f"),
        ("() RETURNS int STABLE SET search_path = other RETURN 1", "the function f"),
        (
            "(at date DEFAULT current_date) RETURNS bool STABLE RETURN at > '2000-01-01'",
            "CURRENT_DATE",
        ),
        ("() RETURNS regclass STABLE LANGUAGE sql AS 'SELECT 1259::oid'", "the type"),
        ("() RETURNS int8 IMMUTABLE RETURN (SELECT count(*) FROM draft)", "draft"),
    ] {
        world.cached.run(&format!("DROP FUNCTION IF EXISTS f; CREATE FUNCTION f{definition}"));
        let sql = "SELECT f() FROM post";
        world.never_kept(|client| client.query(sql));
        assert_has(&world.relayed(sql), &[why]);
    }
}

#[test]
fn the_listed_extensions_are_kept() {
    let mut world = forum();
    for (extension, condition) in [
        ("pg_trgm", "body % 'runing dog' AND similarity(body, 'dog') > 0"),
        ("citext", "author::citext = 'APP'"),
        ("hstore", "hstore('by', author) @> 'by=>app'::hstore"),
        ("ltree", "text2ltree(author) ~ 'app.*'::lquery"),
        ("unaccent", "unaccent(body) LIKE unaccent('%cät')"),
        ("fuzzystrmatch", "levenshtein(author, 'apt') = 1"),
    ] {
        if world.backend.install(extension) {
            let reply = world.kept(&format!("SELECT id FROM post WHERE {condition} ORDER BY id"));
            assert!(!reply.rows().is_empty(), "{condition}");
        }
    }
}
