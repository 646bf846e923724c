//! `POST /commit`: an optimistic transaction, checked and applied in one of the backend's.
//!
//! 1. Lock every row that was read or is to be written, and compare ETags.
//! 2. Write, and read the written rows again for their new ETags.
//! 3. Commit. It goes through the proxy's SQL port, whose fence makes the next read see it.
//!
//! All commits lock in the order of the URLs, and take each row's strongest lock at once, so they do
//! not deadlock in step 1. An absent row has no lock: two commits can collide on inserting it, or
//! deadlock through foreign keys. The loser starts again, and then finds what has changed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderMap};
use serde_json::{Map, json};
use tokio::time::timeout;

use super::Tier;
use super::caller::{Caller, Peer};
use super::proposal::Proposal;
use super::reply::{self, Refusal, Reply};
use super::row::{Row, same_etag};
use super::sql::{Connection, Failure, Statement};
use super::tables::Tables;

pub const MAX_RUNNING: usize = 16;
pub const MAX_WAITING: usize = 256;
const MAX_BODY: usize = 1 << 20;
const ATTEMPTS: usize = 3;

/// For each of the body's arrival, the wait for a turn, the work, and the final `COMMIT`.
const TIMEOUT: Duration = Duration::from_secs(20);

const UNIQUE_VIOLATION: &str = "23505";
const LOCK_TIMEOUT: &str = "55P03";
const DEADLOCK: &str = "40P01";

enum Verdict {
    /// It lacks only the `COMMIT`. With the new ETag of each written row.
    Ready(Map<String, serde_json::Value>),
    Stale(Vec<String>),
    /// A row is missing after it was written.
    Vanished(String),
}

pub async fn answer(
    tier: &Tier,
    tables: &Tables,
    peer: Peer,
    headers: &HeaderMap,
    body: Incoming,
) -> Result<Reply, Refusal> {
    let caller = Caller::of(peer, headers)?;
    let busy = || Refusal::unavailable("too many commits are running");
    let _place = tier.proposals.try_acquire().map_err(|_| busy())?;
    let proposal = Proposal::parse(&receive(headers, body).await?, tables)?;
    let turn = timeout(TIMEOUT, tier.commits.acquire()).await;
    let _turn = turn.map_err(|_| busy())?;
    let mut connection = log_in(tier, &caller).await?;
    let verdict = timeout(TIMEOUT, prepare(&mut connection, &proposal)).await;
    let verdict =
        verdict.map_err(|_| Refusal::unavailable("the commit took too long, and was undone"))?;
    let reply = match verdict {
        Ok(Verdict::Ready(etags)) => {
            let committed = timeout(TIMEOUT, connection.run(&[Statement::plain("COMMIT")])).await;
            match committed.unwrap_or_else(|late| Err(late.into())) {
                Ok(_) => Ok(reply::json(StatusCode::OK, &json!({ "etags": etags }))),
                Err(Failure::Broken(_)) => {
                    let message =
                        "the database did not answer the commit, which may have been applied";
                    return Err(Refusal::new(StatusCode::BAD_GATEWAY, message));
                }
                Err(failure) => refuse(failure),
            }
        }
        Ok(Verdict::Stale(urls)) => Ok(conflict("rows have changed since they were read", &urls)),
        Ok(Verdict::Vanished(url)) => {
            let message = format!(
                "there is no row {url} after it was written; \
                 is its key rounded, or changed by a trigger?"
            );
            Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, message))
        }
        Err(failure) => refuse(failure),
    };
    connection.close().await;
    reply
}

async fn receive(headers: &HeaderMap, body: Incoming) -> Result<Bytes, Refusal> {
    // Any page can post a form, with the credentials that the browser remembers. JSON needs our leave.
    let kind = headers.get(header::CONTENT_TYPE).map(|kind| kind.as_bytes().to_ascii_lowercase());
    if headers.contains_key(header::ORIGIN)
        && !kind.is_some_and(|kind| kind.starts_with(b"application/json"))
    {
        let message = "a page must send Content-Type: application/json";
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let too_large = || {
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body exceeds {MAX_BODY} bytes"))
    };
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    match timeout(TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Refusal::malformed(format!("the body cannot be read: {error}"))),
        Err(_) => {
            Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive"))
        }
    }
}

/// Each commit logs in anew, so we keep no password, and a changed one counts at once.
async fn log_in(tier: &Tier, caller: &Caller) -> Result<Connection, Refusal> {
    let config = tier.proxy.config();
    let address = tier.port.address(&config, &caller.user, Some(&caller.password));
    let address = address.map_err(|error| Refusal::internal(&error.into()))?;
    let settings = [("accache.consistency", "session"), ("lock_timeout", "5s")];
    let unauthorized = |message| Err(Refusal::new(StatusCode::UNAUTHORIZED, message));
    match Connection::open(&address, &settings).await {
        Ok(connection) if connection.challenged || config.allow_passwordless => Ok(connection),
        // Even on loopback: a cache on this host passes on everybody's requests.
        Ok(_) => unauthorized(
            "the database did not check the password; \
             require one in pg_hba.conf, or set allow_passwordless = true",
        ),
        Err(failure) if failure.state().starts_with("28") || failure.state() == "42501" => {
            unauthorized("the database refused this role or password")
        }
        Err(failure) => Err(Refusal::internal(&failure)),
    }
}

async fn prepare(connection: &mut Connection, proposal: &Proposal<'_>) -> Result<Verdict, Failure> {
    for _ in 1..ATTEMPTS {
        match attempt(connection, proposal).await {
            Err(failure) if [UNIQUE_VIOLATION, DEADLOCK].contains(&failure.state()) => {
                connection.run(&[Statement::plain("ROLLBACK")]).await?;
            }
            verdict => return verdict,
        }
    }
    attempt(connection, proposal).await
}

async fn attempt(connection: &mut Connection, proposal: &Proposal<'_>) -> Result<Verdict, Failure> {
    let Proposal { reads, writes } = proposal;
    let mut locks = BTreeMap::new();
    locks.extend(reads.iter().map(|read| (&read.resource.url, (&read.resource, "FOR SHARE"))));
    locks.extend(writes.iter().map(|write| {
        let lock = if write.state.is_some() { "FOR NO KEY UPDATE" } else { "FOR UPDATE" };
        (&write.resource.url, (&write.resource, lock))
    }));
    // At this level, a lock that had to wait returns the row as it is then.
    let mut statements = vec![Statement::plain("BEGIN ISOLATION LEVEL READ COMMITTED")];
    statements.extend(locks.values().map(|(resource, lock)| resource.select().followed_by(lock)));
    let answers = connection.run(&statements).await?;
    let etags = answers[1..].iter().map(|rows| Row::first(rows).map(|row| row.etag()));
    let current: HashMap<_, _> = locks.into_keys().zip(etags).collect();
    let stale = reads.iter().filter(|read| match (&read.state, &current[&read.resource.url]) {
        (Some(read), Some(current)) => !same_etag(read, current),
        (read, current) => read != current,
    });
    let stale: Vec<_> = stale.map(|read| read.given.clone()).collect();
    if !stale.is_empty() {
        return Ok(Verdict::Stale(stale));
    }

    let changes =
        writes.iter().filter_map(|write| write.statement(current[&write.resource.url].is_some()));
    let statements: Vec<_> =
        changes.chain(writes.iter().map(|write| write.resource.select())).collect();
    let answers = if writes.is_empty() { Vec::new() } else { connection.run(&statements).await? };
    let mut etags = Map::new();
    for (write, rows) in writes.iter().zip(&answers[answers.len() - writes.len()..]) {
        let etag = Row::first(rows).map(|row| row.etag());
        if write.state.is_some() && etag.is_none() {
            return Ok(Verdict::Vanished(write.given.clone()));
        }
        etags.insert(write.given.clone(), etag.into());
    }
    Ok(Verdict::Ready(etags))
}

fn conflict(why: &str, stale: &[String]) -> Reply {
    reply::json(StatusCode::CONFLICT, &json!({ "error": why, "stale": stale }))
}

/// The caller has logged in, and so may see the backend's own words.
fn refuse(failure: Failure) -> Result<Reply, Refusal> {
    let Failure::Refused { state, message } = failure else {
        return Err(Refusal::internal(&failure));
    };
    let status = match (state.as_str(), state.get(..2).unwrap_or_default()) {
        (LOCK_TIMEOUT, _) | (_, "40") => return Ok(conflict(&message, &[])),
        ("42501" | "25006", _) => StatusCode::FORBIDDEN,
        (_, "08" | "53" | "57" | "58" | "XX") => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::UNPROCESSABLE_ENTITY,
    };
    Err(Refusal::new(status, message).with_state(state))
}
