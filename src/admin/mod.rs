//! Admin SQL: the statements that show and steer the cache.

mod explain;
mod show;
mod statement;
mod status;

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use crate::cache::{Generation, Value};
use crate::catalog::Key;
use crate::session::{Console, Proxy, Refusal, Rows, Session};
use crate::upkeep::Command;
use statement::{Selection, Statement};
pub use status::Status;

/// How long a statement waits for the writer.
const TIMEOUT: Duration = Duration::from_mins(2);
const VERIFY_TIMEOUT: Duration = Duration::from_hours(1);

/// Whoever asks for a reload, and waits to hear how it went.
pub type Reload = oneshot::Sender<anyhow::Result<()>>;

pub struct Admin {
    pub reloads: mpsc::Sender<Reload>,
}

impl Console for Admin {
    fn recognises(&self, sql: &[u8]) -> bool {
        statement::recognises(sql)
    }

    fn describe(&self, sql: &[u8]) -> Result<(&'static [&'static str], &'static str), Refusal> {
        Ok(match Statement::parse(sql)? {
            Statement::Explain(_) => (&["name", "value"], "EXPLAIN"),
            Statement::Status => (&["name", "value"], "SHOW"),
            Statement::Groups => (&["group", "kind", "definition"], "SHOW"),
            Statement::Tables => (&["table", "zone", "rows", "bytes"], "SHOW"),
            Statement::Values => (&["column", "value", "loaded", "last_used", "hits"], "SHOW"),
            Statement::Queries => (&show::QUERY_COLUMNS, "SHOW"),
            Statement::Load(_) => (&[], "CACHE LOAD"),
            Statement::Evict(_) => (&[], "CACHE EVICT"),
            Statement::Flush => (&[], "CACHE FLUSH"),
            Statement::Pause => (&[], "CACHE PAUSE"),
            Statement::Resume => (&[], "CACHE RESUME"),
            Statement::Reload => (&[], "CACHE RELOAD"),
            Statement::Verify => (&["table", "key", "violation"], "CACHE VERIFY"),
        })
    }

    fn run<'a>(
        &'a self,
        sql: &'a [u8],
        session: &'a mut Session,
    ) -> BoxFuture<'a, io::Result<Result<Rows, Refusal>>> {
        Box::pin(async move {
            Ok(match Statement::parse(sql) {
                Err(refusal) => Err(refusal),
                Ok(Statement::Explain(query)) => Ok(explain::rows(&session.explain(query.as_bytes()).await?)),
                Ok(Statement::Status) => {
                    let has_secrets = !session.proxy.cache.queries.distrusted().is_empty();
                    let is_admin = has_secrets && session.is_admin().await?;
                    Ok(show::status(&session.proxy, is_admin).await)
                }
                Ok(statement) if session.is_admin().await? => administer(statement, &session.proxy, &self.reloads).await,
                Ok(_) => Err(Refusal("42501", "permission denied: only superusers, the backend URL's role and the roles in admins may administer the cache".into())),
            })
        })
    }
}

async fn administer(
    statement: Statement<'_>,
    proxy: &Proxy,
    reloads: &mpsc::Sender<Reload>,
) -> Result<Rows, Refusal> {
    let generation = || {
        proxy
            .cache
            .generation()
            .map_err(|why| Refusal("55000", format!("the cache is not running: {why}")))
    };
    let writer = &proxy.commands;
    let done = match statement {
        Statement::Explain(_) | Statement::Status => Ok(()),
        Statement::Groups => return Ok(show::groups(&proxy.config(), &generation()?.graph)),
        Statement::Tables => return Ok(show::tables(&*generation()?.index.read().await)),
        Statement::Queries => return Ok(show::queries(&proxy.cache.queries)),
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
            ask(reloads, TIMEOUT, |done| done).await?.map_err(refusal)?;
            Ok(())
        }
        Statement::Pause | Statement::Resume => {
            proxy.cache.paused.store(matches!(statement, Statement::Pause), SeqCst);
            Ok(())
        }
    };
    done.map(|()| Rows::new()).map_err(|why| Refusal("54000", why))
}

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

/// The fill values that a statement names.
fn resolve(
    Selection { column, values }: &Selection,
    generation: &Generation,
) -> Result<Vec<Value>, Refusal> {
    let Generation { catalog, graph, .. } = generation;
    let fill_columns = || {
        graph.key_ids().filter(|&key| !graph[key].fill.is_empty() && !graph[key].columns.is_empty())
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
            Some(value) => Err(Refusal(
                "22023",
                format!("{value} is left out of {column} by its only or except list"),
            )),
            None => {
                Err(Refusal("22P02", format!("{} is not a value of {column}", parts.join(", "))))
            }
        }
    };
    values.iter().map(value).collect()
}
