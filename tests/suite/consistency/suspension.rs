//! A group that no longer fits the schema is suspended and retried, and the publication is mended.

use super::{CREDIT, RAISE, require};
use crate::harness::{SHOP, World, eventually, purchases, wait_until};

const GROUPS: &str = r#"
    [[group]]
    name = "shop"
    fill = ["customer.id"]
    rcc = ["customer.id -> orders.customer_id", "orders.id -> line.order_id", "line.product_id -> product.id"]
    [[group]]
    name = "web"
    fill = ["visit.id"]"#;

const VISIT: &str = "SELECT page FROM visit WHERE id = 1";

fn is_published(world: &mut World, table: &str) -> bool {
    let sql = format!("SELECT FROM pg_publication_tables WHERE tablename = '{table}'");
    !world.direct.run(&sql).is_empty()
}

#[test]
fn a_suspended_group_shows_its_reason_and_comes_back_with_the_schema() {
    let mut world = World::new(SHOP, GROUPS);
    for (breaks, reason, mends) in [
        (
            "ALTER TABLE orders RENAME customer_id TO buyer",
            "has no column customer_id",
            "ALTER TABLE orders RENAME buyer TO customer_id",
        ),
        (
            "ALTER TABLE line RENAME TO gone",
            "there is no table line",
            "ALTER TABLE gone RENAME TO line",
        ),
        (
            "ALTER TABLE line ALTER product_id TYPE float8",
            "unsupported key type",
            "ALTER TABLE line ALTER product_id TYPE int",
        ),
        (
            "ALTER TABLE product DROP CONSTRAINT product_pkey",
            "no replica identity",
            "ALTER TABLE product ADD PRIMARY KEY (id)",
        ),
        ("CREATE TABLE heir () INHERITS (product)", "inherit", "DROP TABLE heir"),
    ] {
        world.hit(&purchases(1));
        world.write(breaks);
        let shown = world.proxy.status("suspended");
        assert!(shown.starts_with("shop: ") && shown.contains(reason), "{breaks}: {shown}");
        world.relayed(CREDIT);
        world.hit(VISIT);
        // Its tables have left the publication, so even one without a key takes updates.
        world.direct.run(&format!("{RAISE}; UPDATE product SET price = price + 1"));
        world.write(mends);
        assert_eq!(world.proxy.status("suspended"), "");
    }
    world.hit(&purchases(1));

    // A transaction that is open while its table joins the publication may be streamed in part.
    world.write("ALTER TABLE line RENAME TO gone");
    let mut open = world.backend.client();
    open.run(&format!("BEGIN; {RAISE}"));
    world.write("ALTER TABLE gone RENAME TO line");
    world.relayed_while_pending(CREDIT);
    open.run(&format!("{RAISE}; COMMIT"));
    world.proxy.catch_up(&world.backend);
    world.hit(CREDIT);
}

impl World {
    fn relayed_while_pending(&mut self, sql: &str) {
        wait_until("its value is pending", || {
            let (cached, direct, spared) = self.compare(|client| client.query(sql));
            assert!(cached == direct && !spared, "{sql}");
            self.proxy.count("pending") > 0
        });
        self.hit(VISIT);
    }
}

#[test]
fn the_publication_is_kept_in_order() {
    let mut world = World::new(SHOP, GROUPS);
    let mut admin = world.backend.superuser();
    // Each of these hides a write from the stream.
    for script in [
        "ALTER PUBLICATION accache DROP TABLE customer; RAISE",
        "ALTER PUBLICATION accache DROP TABLE customer; RAISE; ALTER PUBLICATION accache ADD TABLE customer",
        "ALTER PUBLICATION accache SET (publish = 'insert'); RAISE",
        "ALTER PUBLICATION accache DROP TABLE customer; ALTER TABLE customer SET UNLOGGED; RAISE; \
         ALTER TABLE customer SET LOGGED",
        "DROP PUBLICATION accache; RAISE",
    ] {
        world.hit(CREDIT);
        admin.run(&script.replace("RAISE", RAISE));
        world.proxy.catch_up(&world.backend);
        world.hit(CREDIT);
        world.write(RAISE);
        world.hit(CREDIT);
    }

    // A table without a key is unpublished even if a lock, as of an index build, is in the way at first.
    admin.run(
        "BEGIN; ALTER TABLE visit DROP CONSTRAINT visit_pkey; COMMIT; \
         BEGIN; LOCK visit IN SHARE UPDATE EXCLUSIVE MODE",
    );
    eventually(|| require(world.proxy.status("suspended").starts_with("web"), "not suspended"));
    world.hit(CREDIT);
    admin.run("COMMIT");
    wait_until("the table has left the publication", || !is_published(&mut world, "visit"));
    world.direct.run("UPDATE visit SET page = '/cart'");
}
