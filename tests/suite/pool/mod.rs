//! The pool: clients share backend connections, and no session behaves differently for it.
//!
//! The harness itself logs in as `app` and `postgres`, so the tests count the connections of other
//! roles. `ann`, `bob` and `solo` may do all that `app` may, and `solo` may have only one connection.

mod admin;
mod cancel;
mod conversations;
mod crowd;
mod keeping;
mod login;
mod sharing;
mod waiting;

use crate::harness::{Backend, Client, Proxy, SHOP, SHOP_GROUP, World, eventually, wait_until};

/// With these settings no hit waits for the change stream, and a login is trusted for a whole test.
const STEADY: &str = "consistency = 'eventual'\nmax_staleness = '10min'";

/// The cache can answer this.
const CACHED: &str = "SELECT name FROM customer WHERE id = 1";

/// Only the backend can answer this, and it leaves nothing behind in the session.
const RELAYED: &str = "SELECT page FROM visit WHERE id = 1";

/// A steady world. `keys` are the lines of `[pool]`.
fn world(keys: &str) -> World {
    world_with("", &format!("{STEADY}\n[pool]\n{keys}"))
}

/// `settings` are lines for `postgresql.conf`, and `config` comes before the shop's group.
fn world_with(settings: &str, config: &str) -> World {
    let schema = "
        CREATE TABLE note (id serial PRIMARY KEY);
        CREATE FUNCTION shrink() RETURNS void LANGUAGE plpgsql AS 'BEGIN SET work_mem = 99; END';
        GRANT SELECT ON customer, visit TO PUBLIC";
    let settings = format!("log_connections = on\n{settings}");
    let backend = Backend::with_settings(&settings, &format!("{SHOP}{schema}"));
    backend.superuser().run(
        "CREATE ROLE guest ROLE app; CREATE ROLE ann LOGIN IN ROLE app; CREATE ROLE bob LOGIN IN ROLE app;
         CREATE ROLE solo LOGIN CONNECTION LIMIT 1 IN ROLE app",
    );
    let proxy = Proxy::start(&backend.url(), &format!("{config}\n{SHOP_GROUP}"));
    proxy.catch_up(&backend);
    World::of(proxy, backend)
}

/// A row of `SHOW CACHE POOLS`.
#[derive(Debug, Default)]
struct Pool {
    clients: usize,
    waiting: usize,
    borrowed: usize,
    kept: usize,
    idle: usize,
    kept_for: String,
}

impl World {
    #[track_caller]
    fn login(&self, role: &str) -> Client {
        Client::connect(self.proxy.port, role, "db")
    }

    /// A new session through the proxy, and a direct one.
    #[track_caller]
    fn pair(&self, role: &str) -> [Client; 2] {
        [self.login(role), Client::connect(self.backend.port, role, "db")]
    }

    /// A client that holds a backend connection until it ends its transaction.
    #[track_caller]
    fn holder(&self, role: &str) -> Client {
        let mut client = self.login(role);
        client.run("BEGIN");
        client.run(RELAYED);
        client
    }

    /// Repeats [`CACHED`] in new sessions of this role until it is a hit.
    #[track_caller]
    fn warm_up(&self, role: &str) {
        wait_until("a new session has a hit", || {
            let before = self.backend.calls();
            assert_eq!(self.login(role).value(CACHED), "customer 1");
            self.backend.calls() == before
        });
    }

    /// How many connections the role has to the backend now.
    fn connections(&self, role: &str) -> usize {
        let sql = format!("SELECT count(*) FROM pg_stat_activity WHERE usename = '{role}'");
        self.backend.ask(&sql).parse().unwrap()
    }

    /// How often the backend has let the role in.
    fn logins(&self, role: &str) -> usize {
        self.backend.log().matches(&format!("connection authorized: user={role} ")).count()
    }

    /// Has the backend close all connections of the role.
    fn terminate(&self, role: &str) {
        let sql = format!(
            "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE usename = '{role}'"
        );
        wait_until("the connections are closed", || self.backend.ask(&sql) == "0");
    }

    /// Waits until the role's pool is as `wanted`. A role that has no row has nothing.
    #[track_caller]
    fn wait_for_pool(&self, role: &str, wanted: impl Fn(&Pool) -> bool) -> Pool {
        let mut admin = self.proxy.admin();
        eventually(|| {
            let row = admin.run("SHOW CACHE POOLS").into_iter().find(|row| row[0] == role);
            let pool = row.map_or_else(Pool::default, |row| {
                let [clients, waiting, borrowed, kept, idle] =
                    [1, 2, 3, 4, 5].map(|column| row[column].parse().unwrap());
                Pool { clients, waiting, borrowed, kept, idle, kept_for: row[6].clone() }
            });
            if wanted(&pool) { Ok(pool) } else { Err(format!("the pool of {role} is {pool:?}")) }
        })
    }

    /// Waits until no client of the role holds a connection.
    #[track_caller]
    fn wait_for_returns(&self, role: &str) {
        self.wait_for_pool(role, |pool| pool.borrowed + pool.kept == 0);
    }
}
