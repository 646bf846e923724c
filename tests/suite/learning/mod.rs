//! A proxy without groups: what it learns, how users see and steer that, and the advisor's remedies.

mod choices;
mod conditions;
mod remedies;
mod steering;

use nix::sys::signal::Signal;

use crate::harness::backend::{open_folder, signal};
use crate::harness::{Backend, Proxy, World, eventually};

/// About 4 MB in the store, and no foreign key.
const LARGE_SHOP: &str = "
    CREATE TABLE product (id int PRIMARY KEY, name text);
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int, code text);
    CREATE TABLE line (order_id int, n int, product_id int, PRIMARY KEY (order_id, n));
    CREATE INDEX ON orders (customer_id);
    INSERT INTO product SELECT i, 'product ' || i FROM generate_series(0, 99) i;
    INSERT INTO orders SELECT i, i % 5000, 'o' || i FROM generate_series(1, 15000) i;
    INSERT INTO line SELECT id, n, (id + n) % 100 FROM orders, generate_series(1, 2) n;
    ANALYZE";

fn page(customer: i32) -> String {
    format!(
        "SELECT o.id, l.n, p.name FROM orders o JOIN line l ON l.order_id = o.id \
         JOIN product p ON p.id = l.product_id WHERE o.customer_id = {customer} ORDER BY 1, 2"
    )
}

/// The `cached`, `why` and `remedy` of a table in `SHOW CACHE TABLES`, once the first two contain `wanted`.
#[track_caller]
fn verdict(proxy: &Proxy, table: &str, wanted: &str) -> Vec<String> {
    let mut admin = proxy.admin();
    eventually(|| {
        let rows = admin.query("SHOW CACHE TABLES").rows();
        let row = rows.iter().find(|row| row[0] == table && row[4..6].join(": ").contains(wanted));
        row.map(|row| row[4..].to_vec()).ok_or_else(|| format!("{table} is not {wanted}: {rows:?}"))
    })
}

/// The tables in all publications.
fn published(backend: &Backend) -> String {
    let rows = backend
        .superuser()
        .run("SELECT prrelid::regclass::text FROM pg_publication_rel ORDER BY 1");
    rows.concat().join(" ")
}

fn groups(proxy: &Proxy) -> String {
    proxy.admin().run("SHOW CACHE CONFIG").concat().concat()
}

/// Replaces all of the file but `backend` and `listen`, and reloads it.
#[track_caller]
fn reconfigure(world: &World, config: &str) {
    world.proxy.reconfigure(&world.backend.url(), config);
}

/// Stops the proxy, lets `between` at its store's folder, and starts another there.
fn restart(world: World, config: &str, between: impl FnOnce(&std::path::Path)) -> World {
    let World { mut proxy, backend, .. } = world;
    signal(proxy.process.id(), Signal::SIGINT);
    proxy.process.wait().unwrap();
    between(&proxy.store_dir());
    let spare = open_folder();
    std::fs::write(spare.path().join("log"), proxy.log()).unwrap();
    let next = Proxy::spawn(std::mem::replace(&mut proxy.folder, spare), &backend.url(), config);
    next.wait_for("serving");
    World::of(next, backend)
}
