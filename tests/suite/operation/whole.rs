//! Whole tables: a write ends only the memos that it touches, with no configuration but their names.

use super::assert_verified;
use crate::harness::{World, assert_has, wait_until};

/// Ten users, of whom the first five have four posts each. Only `slug` and `title` have no index.
const BLOG: &str = "
    CREATE TABLE users (id int PRIMARY KEY, name text UNIQUE, active bool, boss_id int, karma int);
    CREATE TABLE posts (id int PRIMARY KEY, user_id int, slug text, title text);
    CREATE INDEX ON users (active); CREATE INDEX ON users (boss_id); CREATE INDEX ON posts (user_id, title);
    INSERT INTO users SELECT i, 'user ' || i, true, i / 2, 0 FROM generate_series(1, 10) i;
    INSERT INTO posts SELECT i, i % 5 + 1, 'slug ' || i, 'title' FROM generate_series(1, 20) i;";

fn blog(group: &str) -> World {
    let config = format!(
        "consistency = 'eventual'\nmax_staleness = '10min'\nsample_rate = 0\n[[group]]\n{group}"
    );
    let world = World::new(BLOG, &config);
    world.proxy.catch_up(&world.backend);
    world.proxy.wait_for_fills();
    world
}

/// Checks that the memo of `sql` outlasts each of the `unrelated` writes, and that each of the
/// `related` ones changes the answer, which is a hit again.
#[track_caller]
fn assert_scope(world: &mut World, sql: &str, unrelated: &[&str], related: &[&str]) {
    let mut last = world.hit(sql);
    for write in unrelated {
        world.write(write);
        world.assert_route(sql, "memo");
        assert_eq!(world.hit(sql), last, "{write}");
    }
    for write in related {
        world.write(write);
        let reply = world.hit(sql);
        assert_ne!(std::mem::replace(&mut last, reply), last, "{write}");
    }
}

#[test]
fn a_write_ends_only_the_lookups_of_its_old_and_new_values() {
    let mut world = blog("whole = ['users', 'posts']");
    assert_scope(
        &mut world,
        "SELECT id, title FROM posts WHERE user_id = 2 ORDER BY id",
        &["UPDATE posts SET title = 'new' WHERE user_id <> 2", "INSERT INTO posts VALUES (21, 3)"],
        &[
            "UPDATE posts SET title = 'new' WHERE id = 1",
            "UPDATE posts SET user_id = 3 WHERE id = 1",
            "UPDATE posts SET user_id = 2 WHERE id = 2",
            "INSERT INTO posts VALUES (22, 2)",
            "DELETE FROM posts WHERE id = 22",
        ],
    );
    assert_scope(
        &mut world,
        "SELECT id, karma FROM users WHERE id IN (1, 2, 40) OR name = 'user 3' ORDER BY id",
        &["UPDATE users SET karma = 1 WHERE id > 3"],
        &["INSERT INTO users VALUES (40)", "UPDATE users SET name = 'other' WHERE id = 3"],
    );
    // A lookup that finds no row.
    assert_scope(
        &mut world,
        "SELECT id FROM users WHERE name = 'nobody'",
        &["INSERT INTO users VALUES (41, 'somebody')"],
        &["UPDATE users SET name = 'nobody' WHERE id = 41", "TRUNCATE users"],
    );
    // Without a condition on a key, any row may matter.
    assert_scope(
        &mut world,
        "SELECT id FROM posts WHERE slug = 'slug 4'",
        &["INSERT INTO users VALUES (1)"],
        &["UPDATE posts SET slug = 'slug 4' WHERE id = 9"],
    );
    assert_verified(&world.proxy);
}

#[test]
fn a_join_depends_only_on_the_rows_that_it_reaches() {
    let mut world = blog("whole = ['users', 'posts']");
    assert_scope(
        &mut world,
        "SELECT u.name, u.karma, p.title FROM users u JOIN posts p ON u.id = p.user_id \
         WHERE u.active AND p.id = 3",
        &["UPDATE users SET karma = 1 WHERE id <> 4", "UPDATE posts SET title = 'x' WHERE id <> 3"],
        &[
            "UPDATE users SET karma = 2 WHERE id = 4",
            "UPDATE posts SET user_id = 60 WHERE id = 3",
            "INSERT INTO users VALUES (60, 'late', true)",
        ],
    );
    // Through a table twice, which as RCCs would be a heterogeneous cycle.
    assert_scope(
        &mut world,
        "SELECT boss.karma, count(p.id) FROM users u JOIN users boss ON boss.id = u.boss_id \
         LEFT JOIN posts p ON p.user_id = boss.id WHERE u.id = 10 GROUP BY 1",
        &["UPDATE users SET karma = 3 WHERE id < 5", "INSERT INTO posts VALUES (30, 10)"],
        &["UPDATE users SET karma = 4 WHERE id = 5", "INSERT INTO posts VALUES (31, 5)"],
    );
    // The side of an outer join whose rows all stay is not narrowed by the other.
    assert_scope(
        &mut world,
        "SELECT count(*), count(p.id) FROM users u LEFT JOIN posts p ON p.user_id = u.id AND p.id = 4",
        &["UPDATE posts SET title = 'y' WHERE id <> 4"],
        &["INSERT INTO users VALUES (61)", "DELETE FROM posts WHERE id = 4"],
    );
    // A join that leads to too many values hangs on the whole table.
    world.write("INSERT INTO posts SELECT i, 1 FROM generate_series(100, 500) i");
    assert_scope(
        &mut world,
        "SELECT count(*) FROM posts p JOIN users u ON u.id = p.id WHERE p.user_id = 1",
        &[],
        &["INSERT INTO users VALUES (100)", "INSERT INTO users VALUES (500)"],
    );
}

#[test]
fn a_fill_column_or_an_rcc_in_a_whole_table_narrows_it_and_loads_nothing() {
    let mut world = blog(
        "whole = ['users', 'posts']\nfill = ['posts.slug']\n\
         rcc = ['users.karma -> posts.id', 'posts.user_id -> users.id', 'users.boss_id -> users.id']",
    );
    let fills = world.proxy.count("fills");
    assert_scope(
        &mut world,
        "SELECT id FROM posts WHERE slug = 'slug 4' ORDER BY id",
        &["UPDATE posts SET slug = 'other' WHERE id = 5"],
        &["UPDATE posts SET slug = 'slug 4' WHERE id = 9"],
    );
    let mut admin = world.proxy.admin();
    admin.run("CACHE LOAD posts.slug = 'slug 6'");
    admin.run("CACHE EVICT posts.slug = 'slug 4'");
    assert_scope(
        &mut world,
        "SELECT p.title FROM users u JOIN posts p ON p.id = u.karma WHERE u.id = 1",
        &["UPDATE posts SET title = 'x'"],
        &["UPDATE users SET karma = 7 WHERE id = 1", "UPDATE posts SET title = 'y' WHERE id = 7"],
    );
    assert_eq!(world.proxy.count("fills"), fills);
    assert_eq!(["rows", "values", "pending"].map(|name| world.proxy.count(name)), [30, 0, 0]);
}

#[test]
fn narrowing_passes_between_whole_and_partly_cached_tables() {
    let posts = "SELECT p.id, p.title FROM users u JOIN posts p ON p.user_id = u.id \
        WHERE u.boss_id = 1 ORDER BY p.id";
    assert_scope(
        &mut blog("whole = ['users']\nrcc = ['users.id -> posts.user_id']"),
        posts,
        &[
            "UPDATE posts SET title = 'x' WHERE user_id > 3",
            "UPDATE users SET karma = 1 WHERE id > 3",
        ],
        &["UPDATE posts SET title = 'x' WHERE id = 2", "UPDATE users SET boss_id = 1 WHERE id = 5"],
    );
    assert_scope(
        &mut blog("whole = ['users']\nfill = ['posts.id']\nrcc = ['posts.user_id -> users.id']"),
        "SELECT u.karma FROM posts p JOIN users u ON u.id = p.user_id WHERE p.id = 3",
        &["UPDATE users SET karma = 1 WHERE id <> 4"],
        &["UPDATE users SET karma = 2 WHERE id = 4", "UPDATE posts SET user_id = 1 WHERE id = 3"],
    );
}

#[test]
fn a_whole_table_that_is_too_large_falls_back_on_its_fill_column() {
    let mut world =
        blog("whole = ['users', 'posts']\nfill = ['posts.user_id']\nmax_fill_rows = 15");
    let sql = "SELECT count(*) FROM posts WHERE user_id = 2";
    assert_scope(&mut world, sql, &[], &["INSERT INTO posts VALUES (21, 2)"]);
    wait_until("the user's posts are all that is loaded", || world.proxy.count("rows") == 15);
    assert_has(&world.proxy.uncached(), &["the whole of posts: it needs more than max_fill_rows"]);
    assert_verified(&world.proxy);
    world.proxy.assert_never_restarted();
}
