//! Without `ORDER BY`, rows that have not changed come in the order in which the backend has them.

use crate::harness::World;

#[test]
fn rows_are_loaded_in_the_backends_physical_order() {
    // The widths vary, so that a short row would fit into a gap on an earlier page.
    let schema = "
        CREATE TABLE colour (id int PRIMARY KEY, name text);
        INSERT INTO colour SELECT i * 37 % 1009, repeat('x', i * i % 1500) FROM generate_series(1, 1000) i;
        CREATE TABLE basket (id int PRIMARY KEY); INSERT INTO basket VALUES (9), (7), (8);
        CREATE TABLE line (id int PRIMARY KEY, basket int);
        INSERT INTO line SELECT i * 37 % 5003, i % 50 FROM generate_series(1, 5000) i;
        UPDATE line SET id = -id WHERE id % 3 = 0;";
    let group =
        "[[group]]\nwhole = ['colour']\nfill = ['basket.id']\nrcc = ['basket.id -> line.basket']";
    let mut world = World::new(schema, group);
    world.proxy.admin().run("CACHE LOAD basket.id IN (7, 8, 9)");
    world.hit("SELECT * FROM line WHERE basket = 7");
    world.hit("SELECT * FROM line WHERE basket = 9");
    world.hit("SELECT * FROM colour");
}
