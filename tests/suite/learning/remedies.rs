//! The remedies of `EXPLAIN CACHE`, pasted as they are printed.

use super::{LARGE_SHOP, page, reconfigure};
use crate::harness::World;

#[test]
fn a_remedy_that_is_appended_to_the_file_makes_the_query_a_hit() {
    let schema = format!(
        "{LARGE_SHOP}; CREATE SCHEMA \"Far\"; CREATE TABLE \"Far\".\"A \"\"b\"\" c\" (id int PRIMARY KEY, parent int);
         CREATE VIEW far AS TABLE \"Far\".\"A \"\"b\"\" c\"; CREATE TABLE other (id int PRIMARY KEY)"
    );
    let start =
        "[store]\nmax_size = '1MB'\n[[group]]\nfill = [{ column = 'orders.id', only = [1] }]\n";
    let mut world = World::new(&schema, start);
    for (sql, line) in [
        (&*page(7), "rcc = [\"orders.id -> line.order_id\", \"line.product_id -> product.id\"]"),
        ("SELECT code FROM orders WHERE id = 2", "fill = [\"orders.id\"]"),
        ("SELECT id FROM orders WHERE code = 'o5'", "fill = [\"orders.code\"]"),
        ("SELECT count(*) FROM product", "whole = [\"product\"]"),
        ("SELECT count(*) FROM line", "watch = [\"line\"]"),
        ("SELECT count(*) FROM orders", "watch = [\"orders\"]"),
        ("SELECT 1 FROM far a JOIN far b ON b.id = a.parent WHERE a.id = 1", "whole = ["),
        ("WITH RECURSIVE r AS (TABLE other UNION TABLE r) TABLE r", "watch = [\"other\"]"),
    ] {
        reconfigure(&world, start);
        world.relayed(sql);
        let explained = world.explain(sql);
        let remedy = explained.iter().find_map(|it| it.strip_prefix("remedy: "));
        let remedy = remedy.unwrap_or_else(|| panic!("no remedy for {sql}: {explained:?}"));
        assert!(remedy.contains(line), "{sql}: {remedy}");
        let listed = world.proxy.admin().run("SHOW CACHE QUERIES");
        assert!(listed.iter().any(|row| row[7] == remedy), "{listed:?}");
        reconfigure(&world, &format!("{start}{remedy}"));
        world.hit(sql);
    }
    let explained = world.explain("SELECT random() FROM product");
    assert!(!explained.iter().any(|line| line.starts_with("remedy")), "{explained:?}");
}
