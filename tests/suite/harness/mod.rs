//! A backend, a proxy, and the two questions that every cache test asks: is the answer the
//! backend's, and was the backend spared?

pub mod backend;
pub mod client;
pub mod extended;
pub mod link;
pub mod proxy;

use std::time::{Duration, Instant};

pub use backend::Backend;
pub use client::{Client, Reply};
pub use link::Link;
pub use proxy::Proxy;

/// Long enough for a busy machine. No test passes by waiting it out.
pub const PATIENCE: Duration = Duration::from_mins(1);

/// Four customers with three orders of two lines each. Customer 5 has none, and `visit` is in no group.
pub const SHOP: &str = "
    CREATE TABLE customer (id int PRIMARY KEY, name text NOT NULL, email text UNIQUE, credit int NOT NULL DEFAULT 100);
    CREATE TABLE product (id int PRIMARY KEY, name text, price numeric(8, 2));
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int, placed timestamptz, note text);
    CREATE TABLE line (order_id int, n int, product_id int, quantity int, PRIMARY KEY (order_id, n));
    CREATE TABLE visit (id int PRIMARY KEY, page text);
    CREATE INDEX ON orders (customer_id);
    INSERT INTO customer SELECT i, 'customer ' || i, 'c' || i || '@example.com' FROM generate_series(1, 5) i;
    INSERT INTO product SELECT i, 'product ' || i, i * 1.5 FROM generate_series(1, 50) i;
    INSERT INTO orders SELECT c * 10 + o, c, timestamptz '2024-03-09 23:30Z' + o * interval '1 day'
        FROM generate_series(1, 4) c, generate_series(1, 3) o;
    INSERT INTO line SELECT id, n, id + n - 1, n FROM orders, generate_series(1, 2) n;
    INSERT INTO visit VALUES (1, '/home');";

pub const SHOP_GROUP: &str = r#"
    [[group]]
    name = "shop"
    fill = ["customer.id"]
    rcc = ["customer.id -> orders.customer_id", "orders.id -> line.order_id", "line.product_id -> product.id"]"#;

/// Everything that a customer of [`SHOP`] has bought.
pub fn purchases(customer: i32) -> String {
    format!(
        "SELECT c.name, o.id, l.n, l.quantity, p.name, p.price FROM customer c \
         LEFT JOIN orders o ON o.customer_id = c.id LEFT JOIN line l ON l.order_id = o.id \
         LEFT JOIN product p ON p.id = l.product_id WHERE c.id = {customer} ORDER BY o.id, l.n"
    )
}

/// Polls until `check` gives a value. At the deadline, the last error is the test's failure.
#[track_caller]
pub fn eventually<T>(mut check: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match check() {
            Ok(value) => return value,
            Err(why) => assert!(start.elapsed() < PATIENCE, "gave up waiting: {why}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    eventually(|| done().then_some(()).ok_or_else(|| what.into()));
}

/// Waits for something that is promised within `limit`. Only a check that starts after the limit can
/// fail, so a busy machine does not.
#[track_caller]
pub fn at_the_latest_after(limit: Duration, what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    wait_until(what, || {
        let (is_due, is_done) = (start.elapsed() > limit, done());
        assert!(is_done || !is_due, "not so after {limit:?}: {what}");
        is_done
    });
}

/// A proxy in front of a backend, with one connection to each as the role `app`.
pub struct World {
    pub cached: Client,
    pub direct: Client,
    pub proxy: Proxy,
    pub backend: Backend,
}

impl World {
    pub fn shop() -> Self {
        Self::new(SHOP, SHOP_GROUP)
    }

    /// The shop, for tests that count hits exactly. At the default consistency level a query waits
    /// only briefly for the change stream, so on a busy machine any hit can turn into a miss. Here
    /// no query waits for it.
    pub fn steady_shop() -> Self {
        let settings = "consistency = 'eventual'\nmax_staleness = '10min'";
        let world = Self::new(SHOP, &format!("{settings}\n{SHOP_GROUP}"));
        world.proxy.catch_up(&world.backend);
        world
    }

    /// `config` is all of the file but `backend` and `listen`.
    pub fn new(schema: &str, config: &str) -> Self {
        let backend = Backend::start(schema);
        Self::of(Proxy::start(&backend.url(), config), backend)
    }

    pub fn of(proxy: Proxy, backend: Backend) -> Self {
        Self { cached: proxy.client(), direct: backend.client(), proxy, backend }
    }

    /// Runs a statement through the proxy and directly, for what both sessions must have in common.
    #[track_caller]
    pub fn both(&mut self, sql: &str) {
        assert_eq!(self.cached.query(sql), self.direct.query(sql), "{sql}");
    }

    /// The proxy's reply, the backend's, and whether the backend was spared the first.
    pub fn compare(&mut self, talk: impl Fn(&mut Client) -> Reply) -> (Reply, Reply, bool) {
        let before = self.backend.calls();
        let cached = talk(&mut self.cached);
        // A failed statement is not counted, but only the backend gives errors.
        let spared = self.backend.calls() == before && cached.error().is_none();
        (cached, talk(&mut self.direct), spared)
    }

    /// Repeats a conversation until it is a hit. Every reply must be the backend's.
    #[track_caller]
    pub fn hit_with(&mut self, what: &str, talk: impl Fn(&mut Client) -> Reply) -> Reply {
        eventually(|| {
            let (cached, direct, spared) = self.compare(&talk);
            assert_eq!(cached, direct, "{what}");
            assert_eq!(cached.error(), None, "{what}");
            let why = || {
                format!(
                    "no hit for {what}: {:?}",
                    self.cached.query(&format!("EXPLAIN CACHE {what}")).rows()
                )
            };
            spared.then_some(cached).ok_or_else(why)
        })
    }

    #[track_caller]
    pub fn hit(&mut self, sql: &str) -> Reply {
        self.hit_with(sql, |client| client.query(sql))
    }

    /// Like [`Self::hit`], for a proxy that is no superuser. Its own statements must not be counted, so
    /// this counts only those of `app` that start like `sql`, up to its `=`.
    #[track_caller]
    pub fn hit_as_plain_role(&mut self, sql: &str) {
        let start = sql.split('=').next().unwrap();
        let calls = format!(
            "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements \
             WHERE userid = 'app'::regrole AND starts_with(query, '{start}')"
        );
        wait_until(sql, || {
            let expected = self.direct.query(sql);
            let before = self.backend.ask(&calls);
            assert_eq!(self.cached.query(sql), expected, "{sql}");
            before != "0" && self.backend.ask(&calls) == before
        });
    }

    /// Checks that `sql` is relayed, however often it is asked, with the backend's reply. Returns
    /// the reason that `EXPLAIN CACHE` gives.
    #[track_caller]
    pub fn relayed(&mut self, sql: &str) -> String {
        for _ in 0..3 {
            let (cached, direct, spared) = self.compare(|client| client.query(sql));
            assert_eq!(cached, direct, "{sql}");
            assert!(!spared, "a hit for {sql}");
            self.proxy.wait_for_fills();
        }
        let explained = self.explain(sql);
        assert_eq!(explained[0], "route: backend", "{sql}");
        explained[1].trim_start_matches("reason: ").into()
    }

    /// The lines of `EXPLAIN CACHE`, as `name: value`.
    #[track_caller]
    pub fn explain(&mut self, sql: &str) -> Vec<String> {
        self.cached.run(&format!("EXPLAIN CACHE {sql}")).iter().map(|row| row.join(": ")).collect()
    }

    /// Waits until `EXPLAIN CACHE` names this route. On a busy machine it may first find the stream
    /// behind. It runs and loads nothing, so waiting cannot bring about a memo or a loaded value.
    #[track_caller]
    pub fn assert_route(&mut self, sql: &str, route: &str) {
        eventually(|| {
            let explained = self.explain(sql);
            let is_wanted = explained[0] == format!("route: {route}");
            is_wanted
                .then_some(())
                .ok_or_else(|| format!("{sql} is not for the {route}: {explained:?}"))
        });
    }

    /// Writes past the proxy, and waits until the cache has the change.
    #[track_caller]
    pub fn write(&mut self, sql: &str) {
        self.direct.run(sql);
        self.proxy.catch_up(&self.backend);
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
