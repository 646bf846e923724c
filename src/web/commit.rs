//! `POST /commit`: an optimistic transaction, which is checked and applied in one backend
//! transaction.
//!
//! 1. Lock every row that was read or is to be written, and compare ETags.
//! 2. Write, and read the written rows again for their new ETags.
//! 3. Commit. This goes through the proxy's SQL port, whose fence makes the next read see it.
//!
//! All commits lock rows in the order of their URLs, and take each row's strongest lock from the
//! start, so they cannot deadlock in step 1. Step 2 can still fail: an absent row cannot be locked,
//! so two commits may both insert it, and the checks of foreign keys can deadlock. The commit that
//! fails starts again at step 1, where it notices what the other one has changed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderMap};
use serde_json::{Map, json};
use tokio::time::timeout;

use super::caller::{Caller, Peer};
use super::commit_request::CommitRequest;
use super::reply::{self, Refusal, Reply};
use super::row::{Row, same_etag};
use super::sql::{Connection, Failure, Statement};
use super::tables::Tables;
use super::tier::Tier;

pub const MAX_RUNNING: usize = 16;
pub const MAX_WAITING: usize = 256;
const MAX_BODY: usize = 1 << 20;
const ATTEMPTS: usize = 3;

/// The time limit for each stage: receiving the body, waiting to run, doing the work, and the final
/// `COMMIT`.
const TIMEOUT: Duration = Duration::from_secs(20);

const UNIQUE_VIOLATION: &str = "23505";
const LOCK_TIMEOUT: &str = "55P03";
const DEADLOCK: &str = "40P01";

/// The result of checking and applying a request, before the backend transaction ends.
enum Outcome {
    /// Only the `COMMIT` remains. This has the new ETag of each written row.
    Ready(Map<String, serde_json::Value>),
    /// The rows at these URLs have changed since the client read them.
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
    let _admitted = tier.admitted_commits.try_acquire().map_err(|_| busy())?;
    let request = CommitRequest::parse(&receive(headers, body).await?, tables)?;
    let permit = timeout(TIMEOUT, tier.running_commits.acquire()).await;
    let _running = permit.map_err(|_| busy())?;
    let mut connection = log_in(tier, &caller).await?;
    let outcome = timeout(TIMEOUT, prepare(&mut connection, &request)).await;
    let outcome =
        outcome.map_err(|_| Refusal::unavailable("the commit took too long, and was undone"))?;
    let reply = match outcome {
        Ok(Outcome::Ready(etags)) => {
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
        Ok(Outcome::Stale(urls)) => Ok(conflict("rows have changed since they were read", &urls)),
        Ok(Outcome::Vanished(url)) => {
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
    // This prevents cross-site request forgery. Any web page can post a form here, with the
    // credentials that the browser remembers. It can post JSON only if our CORS preflight allows
    // its origin.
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

/// Logs in as the caller. Each commit does so anew, so that we keep no password, and a changed
/// password takes effect at once.
async fn log_in(tier: &Tier, caller: &Caller) -> Result<Connection, Refusal> {
    let config = tier.proxy.config();
    let address = tier.port.address(&config, &caller.user, Some(&caller.password));
    let address = address.map_err(|error| Refusal::internal(&error.into()))?;
    let settings = [("accache.consistency", "session"), ("lock_timeout", "5s")];
    let unauthorized = |message| Err(Refusal::new(StatusCode::UNAUTHORIZED, message));
    match Connection::open(&address, &settings).await {
        Ok(connection) if connection.challenged || config.allow_passwordless => Ok(connection),
        // A login without a password is refused even from loopback, since an HTTP cache on this
        // host forwards everybody's requests from there.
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

/// Does everything but the `COMMIT`, and tries again after a collision with another transaction.
async fn prepare(
    connection: &mut Connection,
    request: &CommitRequest<'_>,
) -> Result<Outcome, Failure> {
    for _ in 1..ATTEMPTS {
        match attempt(connection, request).await {
            Err(failure) if [UNIQUE_VIOLATION, DEADLOCK].contains(&failure.state()) => {
                connection.run(&[Statement::plain("ROLLBACK")]).await?;
            }
            outcome => return outcome,
        }
    }
    attempt(connection, request).await
}

async fn attempt(
    connection: &mut Connection,
    request: &CommitRequest<'_>,
) -> Result<Outcome, Failure> {
    let CommitRequest { reads, writes } = request;
    let mut locks = BTreeMap::new();
    locks.extend(reads.iter().map(|read| (&read.resource.url, (&read.resource, "FOR SHARE"))));
    locks.extend(writes.iter().map(|write| {
        let lock = if write.state.is_some() { "FOR NO KEY UPDATE" } else { "FOR UPDATE" };
        (&write.resource.url, (&write.resource, lock))
    }));
    // Under READ COMMITTED, a lock that had to wait returns the row's latest version. Stricter
    // levels would fail instead.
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
        return Ok(Outcome::Stale(stale));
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
            return Ok(Outcome::Vanished(write.given.clone()));
        }
        etags.insert(write.given.clone(), etag.into());
    }
    Ok(Outcome::Ready(etags))
}

fn conflict(why: &str, stale: &[String]) -> Reply {
    reply::json(StatusCode::CONFLICT, &json!({ "error": why, "stale": stale }))
}

/// Turns the backend's error into a reply. The caller has logged in, and so may see the backend's
/// message.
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
