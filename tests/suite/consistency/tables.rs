//! Rows that the stream describes in part: partitions, generated columns, TOAST values and new keys.

use crate::harness::World;

const SCHEMA: &str = "
    CREATE FUNCTION noise(seed int, words int) RETURNS text LANGUAGE sql
        AS 'SELECT string_agg(md5((seed * 10000 + n)::text), '''') FROM generate_series(1, words) n';
    CREATE TABLE sale (id int, year int, shop int, amount int, PRIMARY KEY (id, year)) PARTITION BY RANGE (year);
    CREATE TABLE sale_old PARTITION OF sale FOR VALUES FROM (0) TO (10) PARTITION BY HASH (id);
    CREATE TABLE sale_even PARTITION OF sale_old FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE sale_odd PARTITION OF sale_old FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE sale_new (amount int, gone int, shop int, year int NOT NULL, id int NOT NULL);
    ALTER TABLE sale_new DROP gone;
    ALTER TABLE sale ATTACH PARTITION sale_new DEFAULT;
    INSERT INTO sale SELECT n, n * 3, n % 2, n FROM generate_series(1, 6) n;

    CREATE TABLE paper (
        twice int GENERATED ALWAYS AS (pages * 2) STORED, id int PRIMARY KEY, shop int, body text,
        digest text GENERATED ALWAYS AS (md5(body) || pages) STORED, pages int);
    INSERT INTO paper (id, shop, body, pages) SELECT n, n % 2, noise(n, 400), n FROM generate_series(1, 4) n;

    CREATE TABLE tag (name text PRIMARY KEY, shop int, uses int);
    ALTER TABLE tag ALTER name SET STORAGE EXTERNAL;
    INSERT INTO tag SELECT noise(n, 70), n % 2, n FROM generate_series(1, 2) n;

    CREATE TABLE seat (id int PRIMARY KEY, code text NOT NULL UNIQUE, shop int);
    ALTER TABLE seat REPLICA IDENTITY USING INDEX seat_code_key;
    CREATE TABLE desk (id int PRIMARY KEY, shop int, note text);
    ALTER TABLE desk REPLICA IDENTITY FULL;
    INSERT INTO seat SELECT n, 's' || n, n % 2 FROM generate_series(1, 4) n;
    INSERT INTO desk SELECT n, n % 2, noise(n, 400) FROM generate_series(1, 4) n;";

const GROUP: &str =
    "[[group]]\nfill = ['sale.shop', 'paper.shop', 'tag.shop', 'seat.shop', 'desk.shop']";

/// The table, whether the stream alone says enough, and a write that changes the rows of shop 1.
const WRITES: &[(&str, bool, &str)] = &[
    ("sale", true, "INSERT INTO sale VALUES (7, 1, 1, 7), (8, 50, 1, 8)"),
    ("sale", true, "UPDATE sale_new SET amount = amount + 100"),
    ("sale", true, "UPDATE sale SET year = 12 - year WHERE year < 12"),
    ("sale", true, "UPDATE sale SET shop = 1 - shop, id = id + 11"),
    ("sale", true, "DELETE FROM sale_new"),
    ("paper", true, "UPDATE paper SET pages = pages + 1"),
    ("paper", true, "UPDATE paper SET body = noise(id + 10, 400)"),
    ("paper", true, "UPDATE paper SET id = id + 10"),
    (
        "paper",
        true,
        "UPDATE paper SET body = noise(id, 400); UPDATE paper SET pages = 0; UPDATE paper SET id = -id",
    ),
    (
        "paper",
        true,
        "INSERT INTO paper (id, shop, body) VALUES (5, 1, noise(5, 400)); UPDATE paper SET pages = 9",
    ),
    // The rows that move in come without their bodies.
    ("paper", false, "UPDATE paper SET shop = 1 - shop"),
    ("paper", true, "UPDATE paper SET body = NULL"),
    ("tag", true, "UPDATE tag SET uses = uses + 1"),
    ("tag", true, "UPDATE tag SET shop = 1"),
    ("tag", true, "UPDATE tag SET name = noise(uses + 10, 70)"),
    ("tag", true, "DELETE FROM tag WHERE uses = 2"),
    ("seat", true, "UPDATE seat SET id = id + 10"),
    ("seat", true, "UPDATE seat SET code = code || 'x', shop = 1 - shop"),
    (
        "seat",
        true,
        "UPDATE seat SET code = '' WHERE id = 12; UPDATE seat SET code = 's2x' WHERE id = 14; \
         UPDATE seat SET code = 's4x' WHERE id = 12",
    ),
    ("desk", true, "UPDATE desk SET id = id + 10, shop = 1 - shop"),
    ("desk", true, "DELETE FROM desk WHERE id = 12"),
];

#[test]
fn every_write_is_followed_in_place_unless_the_stream_leaves_out_too_much() {
    let mut world = World::new(SCHEMA, GROUP);
    for (table, in_place, write) in WRITES {
        let read = format!("SELECT * FROM {table} WHERE shop = 1 ORDER BY 1, 2");
        let before = world.hit(&read);
        let fills = world.proxy.count("fills");
        world.cached.run(write);
        assert_ne!(world.hit(&read), before, "{write}");
        assert_eq!(world.proxy.count("fills") == fills, *in_place, "{write}");
    }
}
