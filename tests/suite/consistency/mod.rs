//! What each consistency level promises: after writes, in transactions, across migrations, and with
//! several proxies.

mod anomalies;
mod cost;
mod floors;
mod heartbeat;
mod levels;
mod migrations;
mod proxies;
mod publication;
mod reach;
mod regrouping;
mod scope;
mod staleness;
mod suspension;
mod switchover;
mod tables;
mod transactions;
mod unseen;
mod writes;

use std::time::Duration;

use crate::harness::{Backend, Client, Link, Proxy, SHOP, SHOP_GROUP, World};

/// A stream this late loses every race with a client, and is still waited for.
const LATE: Duration = Duration::from_millis(15);

/// With this, only a level's other promises can keep an old answer from being served.
const LAX: &str = "max_staleness = '10min'";

/// Customer 1's credit, which most writes here raise.
const CREDIT: &str = "SELECT credit FROM customer WHERE id = 1";
const RAISE: &str = "UPDATE customer SET credit = credit + 1 WHERE id = 1";

/// The shop, with more of a schema, behind a link. `config` goes before its group.
fn linked(settings: &str, schema: &str, config: &str) -> (World, Link) {
    let backend = Backend::with_settings(settings, &format!("{SHOP}{schema}"));
    let link = Link::to(backend.port, Duration::ZERO);
    let proxy = Proxy::start(&link.url(), &format!("{config}\n{SHOP_GROUP}"));
    (World::of(proxy, backend), link)
}

fn credit(client: &mut Client) -> i32 {
    client.value(CREDIT).parse().unwrap()
}

/// What `talk` returns, and whether the backend ran no statement for it.
fn spared<T>(backend: &Backend, talk: impl FnOnce() -> T) -> (T, bool) {
    let before = backend.calls();
    let result = talk();
    (result, backend.calls() == before)
}

/// An error with `why` unless the condition holds, for [`crate::harness::eventually`].
fn require(condition: bool, why: impl Into<String>) -> Result<(), String> {
    if condition { Ok(()) } else { Err(why.into()) }
}
