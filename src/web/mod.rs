//! The HTTP row tier: rows as resources that browsers, Varnish and CDNs may hold, by the method of
//! Gessert and Bücklers's ORESTES.
//!
//! ```text
//!   browser ──► Varnish ──► GET /db/film/7 ──► the proxy's SQL port ──► store or backend
//!      │           ▲
//!      │           └─ PURGE /db/film/7 ◄──┐
//!      ├─────► GET /sketch ◄────────── changes ◄── the writer
//!      └─────► POST /commit
//! ```
//!
//! A cache that accepts a [`purge`] is told of each change. For the others, such as a browser's,
//! there is the [`sketch`]: a Bloom filter of the recently changed URLs, which tells a client which
//! copies to revalidate. A [`commit`] checks every row that its transaction read, so a stale copy
//! can cause a retry, but never a lost update.
//!
//! The tier runs on a thread of its own, and is an ordinary SQL client of the proxy.

mod caller;
mod changes;
mod commit;
mod commit_request;
mod cors;
mod filter;
mod purge;
mod readers;
mod reply;
mod routes;
mod row;
mod rows;
mod server;
mod sketch;
mod sql;
mod tables;
mod tier;
mod url;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use prometheus_client::registry::Registry;
use tokio::sync::Semaphore;

use crate::catalog::Catalog;
use crate::config::web::Placed;
use crate::config::{Config, Problem, quote};
use crate::group::Graph;
use crate::proxy::Proxy;
use crate::wire::listen_apart;
use changes::Changes;
use readers::Readers;
use sql::{Failure, Port, Statement};
use tables::Table;
use tier::Tier;

/// Judges `[web]` against the backend, for `check` and at the start of `serve`.
pub async fn validate(config: &Config, catalog: &Catalog, graph: &Graph) -> anyhow::Result<()> {
    let Some(web) = &config.web else { return Ok(()) };
    let mut problems = Vec::new();
    let mut served = Vec::new();
    for (Placed(_, place), table) in web.tables.iter().zip(tables::bind(web, catalog, graph)) {
        match table {
            Ok(table) => served.push((table, *place)),
            Err(problem) => problems.push(problem),
        }
    }
    let Placed(role, place) = &web.role;
    let mut connection = match readers::log_in(&config.backend, role, &[]).await {
        Ok(connection) => connection,
        Err(Failure::Broken(error)) => return Err(error).context("cannot check [web]"),
        Err(Failure::Refused { message, .. }) => {
            let (role, own) = (quote(role), quote(&config.backend.user));
            let help =
                format!("run CREATE ROLE {role}; unless it exists, and GRANT {role} TO {own};");
            problems.push(Problem::at(*place, format!("cannot read as {role}: {message}"), help));
            return Err(config.source.report(&problems));
        }
    };
    for (Table { relation, .. }, place) in &served {
        let (table, schema, role) = (relation.quoted(), quote(&relation.schema), quote(role));
        match connection.run(&[Statement::plain(format!("SELECT * FROM {table} LIMIT 0"))]).await {
            Ok(_) => {}
            Err(Failure::Broken(error)) => return Err(error).context("cannot check [web]"),
            Err(Failure::Refused { message, .. }) => problems.push(Problem::at(
                *place,
                format!("role {role} cannot read all of {}: {message}", relation.label()),
                format!("run GRANT USAGE ON SCHEMA {schema} TO {role}; GRANT SELECT ON {table} TO {role};"),
            )),
        }
    }
    if problems.is_empty() { Ok(()) } else { Err(config.source.report(&problems)) }
}

/// Starts the tier if it is configured. `sql` is where the proxy listens.
pub fn start(proxy: &Arc<Proxy>, sql: SocketAddr) -> anyhow::Result<()> {
    let Some(web) = proxy.config().web.clone() else { return Ok(()) };
    let (runtime, listener) = listen_apart(web.listen, "web.listen")?;
    let address = listener.local_addr()?;
    let mut metrics = Registry::with_prefix("accache_web");
    let queues = purge::start(&web, runtime.handle(), &mut metrics)?;
    let changes = Arc::new(Changes::new(&web, Arc::clone(&proxy.cache), queues, &mut metrics));
    let watched = proxy.cache.watcher.set(Arc::clone(&changes) as _);
    watched.map_err(|_| anyhow!("the cache has a watcher already"))?;
    crate::monitor::include(metrics);
    let tier = Arc::new(Tier {
        port: Port::new(sql),
        readers: Readers::new(&web, proxy, Port::new(sql), &changes)?,
        running_commits: Semaphore::new(commit::MAX_RUNNING),
        admitted_commits: Semaphore::new(commit::MAX_WAITING),
        proxy: Arc::clone(proxy),
        changes,
        web,
    });
    std::thread::Builder::new().name("web".into()).spawn(move || {
        runtime
            .block_on(async { tokio::join!(tier.changes.follow(), server::run(&tier, listener)) })
    })?;
    tracing::info!("serving rows at http://{address}/db/");
    Ok(())
}
