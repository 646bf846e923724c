//! Admin SQL: the statements that show and steer the cache.
//!
//! A statement has three parts: its syntax in `statement.rs`, its columns and tag in [`describe`], and
//! its work in [`run`]. The protocol around them is the session's (`session/console.rs`).

mod explain;
mod outcome;
mod remedies;
mod show;
mod statement;
mod status;
mod tables;

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::cache::{Generation, Value};
use crate::catalog::Key;
use crate::group::KeyId;
use crate::proxy::Proxy;
use crate::upkeep::Command;
pub use explain::explain;
use outcome::Description;
pub use outcome::{Refusal, Rows};
pub use remedies::{remedies, remedy};
use statement::Selection;
pub use statement::{Statement, recognises};
pub use status::Status;
pub use tables::{TableReport, tables};

/// How long a statement waits for the writer.
const TIMEOUT: Duration = Duration::from_mins(2);
const VERIFY_TIMEOUT: Duration = Duration::from_hours(1);

pub fn describe(sql: &[u8]) -> Result<Description, Refusal> {
    let (columns, tag): (&[_], _) = match Statement::parse(sql)? {
        Statement::Explain(_) => (&["name", "value"], "EXPLAIN"),
        Statement::Status => (&["name", "value"], "SHOW"),
        Statement::Config => (&["config"], "SHOW"),
        Statement::Groups => (&["group", "kind", "definition"], "SHOW"),
        Statement::Tables => {
            (&["table", "zone", "rows", "bytes", "cached", "why", "remedy"], "SHOW")
        }
        Statement::Values => (&["column", "value", "loaded", "last_used", "hits"], "SHOW"),
        Statement::Queries => (&show::QUERY_COLUMNS, "SHOW"),
        Statement::Pools => {
            (&["role", "clients", "waiting", "borrowed", "kept", "idle", "kept_for"], "SHOW")
        }
        Statement::Kill(_) => (&[], "CACHE KILL"),
        Statement::Load(_) => (&[], "CACHE LOAD"),
        Statement::Evict(_) => (&[], "CACHE EVICT"),
        Statement::Flush => (&[], "CACHE FLUSH"),
        Statement::Pause => (&[], "CACHE PAUSE"),
        Statement::Resume => (&[], "CACHE RESUME"),
        Statement::Reload => (&[], "CACHE RELOAD"),
        Statement::Verify => (&["table", "key", "violation"], "CACHE VERIFY"),
    };
    Ok(Description { columns, tag })
}

/// Whether the statement's outcome depends on who runs it. To find that out can take a round trip.
pub fn depends_on_role(statement: &Statement<'_>, proxy: &Proxy) -> bool {
    !matches!(statement, Statement::Status) || !proxy.cache.queries.distrusted().is_empty()
}

/// Runs any statement but `EXPLAIN CACHE`, which needs the session and goes through [`explain()`].
pub async fn run(statement: Statement<'_>, proxy: &Proxy, is_admin: bool) -> Result<Rows, Refusal> {
    let generation = || {
        proxy
            .cache
            .generation()
            .map_err(|why| Refusal("55000", format!("the cache is not running: {why}")))
    };
    let writer = &proxy.commands;
    let done = match statement {
        Statement::Status => return Ok(show::status(proxy, is_admin).await),
        _ if !is_admin => {
            let message = "permission denied: only superusers, the backend URL's role and the roles in admins may administer the cache";
            return Err(Refusal("42501", message.into()));
        }
        Statement::Explain(_) => Ok(()),
        Statement::Config => return Ok(show::config(&proxy.config())),
        Statement::Groups => return Ok(show::groups(&proxy.config(), &generation()?.graph)),
        Statement::Tables => return Ok(show::tables(tables(proxy, &*generation()?).await)),
        Statement::Queries => return Ok(show::queries(proxy).await),
        Statement::Pools => return Ok(show::pools(proxy)),
        Statement::Kill(role) => return kill(proxy, &role).map(|()| Rows::new()),
        Statement::Values => {
            generation()?;
            return ask(writer, TIMEOUT, Command::List).await.map(show::values);
        }
        Statement::Load(selection) => {
            let generation = generation()?;
            let values = resolve(&selection, &generation)?;
            ask(writer, TIMEOUT, |done| Command::Load(generation.id, values, done)).await?
        }
        Statement::Evict(selection) => {
            let generation = generation()?;
            let values = resolve(&selection, &generation)?;
            ask(writer, TIMEOUT, |done| Command::Evict(generation.id, values, done)).await?
        }
        Statement::Flush => {
            generation()?;
            let flushed = ask(writer, TIMEOUT, Command::Flush).await?;
            proxy.cache.queries.trust_all();
            flushed
        }
        Statement::Verify => {
            generation()?;
            let violations = ask(writer, VERIFY_TIMEOUT, Command::Verify).await?;
            let violations = violations.map_err(|why| Refusal("55000", why))?;
            return Ok(violations.into_iter().map(show::row).collect());
        }
        Statement::Reload => {
            let refusal =
                |error| Refusal("F0000", format!("the configuration stays as it was: {error:#}"));
            ask(&proxy.reloads, TIMEOUT, |done| done).await?.map_err(refusal)?;
            Ok(())
        }
        Statement::Pause | Statement::Resume => {
            proxy.cache.paused.store(matches!(statement, Statement::Pause), SeqCst);
            Ok(())
        }
    };
    done.map(|()| Rows::new()).map_err(|why| Refusal("54000", why))
}

/// Ends all sessions that have logged in as this role.
fn kill(proxy: &Proxy, role: &str) -> Result<(), Refusal> {
    let mut members = proxy.roster.all();
    members.retain(|member| member.role == role);
    let catalog = proxy.cache.last_catalog.load();
    if members.is_empty() && catalog.as_ref().is_some_and(|it| !it.server.logins.contains_key(role))
    {
        return Err(Refusal("42704", format!("role \"{role}\" has no client, and cannot log in")));
    }
    proxy.pool.bar(role);
    for member in members {
        member.kill();
    }
    Ok(())
}

/// Sends a command to another task, and waits for its answer.
async fn ask<Request, T>(
    whom: &mpsc::Sender<Request>,
    patience: Duration,
    command: impl FnOnce(oneshot::Sender<T>) -> Request,
) -> Result<T, Refusal> {
    let (sender, receiver) = oneshot::channel();
    let answer = async { whom.send(command(sender)).await.ok().and(receiver.await.ok()) };
    let answer = tokio::time::timeout(patience, answer).await.ok().flatten();
    answer.ok_or_else(|| {
        Refusal("55000", "the cache did not get it done; see SHOW CACHE STATUS and the log".into())
    })
}

/// The fill values that a statement names. In a whole table, any value stands for all its rows.
fn resolve(
    Selection { column, values }: &Selection,
    generation: &Generation,
) -> Result<Vec<Value>, Refusal> {
    let Generation { catalog, graph, .. } = generation;
    let fill_columns = || {
        let is_filled = |key: KeyId| !graph[key].fill.is_empty() && !graph[key].columns.is_empty();
        let is_in_whole = |key: KeyId| graph[key].named && graph.is_in_whole_table(key);
        graph.key_ids().filter(move |&key| is_filled(key) || is_in_whole(key))
    };
    let relation = catalog.resolve(&column.table, &catalog.search_path);
    let key = fill_columns().find(|&key| {
        let own = &graph[graph[key].table].relation;
        let names = graph[key].columns.iter().map(|&at| &own.columns[at].name);
        relation.is_some_and(|relation| relation.oid == own.oid) && names.eq(&column.columns)
    });
    let key = key.ok_or_else(|| {
        let known: Vec<_> = fill_columns().map(|key| graph.label(key)).collect();
        Refusal("42704", format!("{column} is not a fill column; those are: {}", known.join(", ")))
    })?;
    let value = |parts: &Vec<String>| {
        let classes = &graph[key].classes;
        let value: Option<Key> =
            classes.iter().zip(parts).map(|(class, part)| class.normalise(part, false)).collect();
        match value
            .filter(|value| parts.len() == classes.len() && graph[key].could_have(value, catalog))
        {
            Some(value) if graph[key].fills(&value) => Ok((key, value)),
            Some(value) => {
                graph[graph[key].table].whole.map(|it| (it, Key::default())).ok_or_else(|| {
                    Refusal(
                        "22023",
                        format!("{value} is left out of {column} by its only or except list"),
                    )
                })
            }
            None => {
                Err(Refusal("22P02", format!("{} is not a value of {column}", parts.join(", "))))
            }
        }
    };
    values.iter().map(value).collect()
}
