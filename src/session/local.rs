//! Answering a batch without the backend: all of it, or none.

use std::time::Duration;

use bytes::Bytes;

use super::attempt::{Attempt, Content, Portal};
use super::batch::Notes;
use super::client::UnnamedPortal;
use super::protocol::Protocol;
use super::scripted::Changes;
use crate::cache::Moment;
use crate::router::{Purpose, Router, View};
use crate::sql::Reason;
use crate::wire::{frame, tag};

/// A named statement that lives this long is sent to the backend, so that the backend fixes its
/// types at about the time when the client was told of them. Most drivers close one sooner.
const PARSE_DELAY: Duration = Duration::from_millis(100);

/// A batch whose replies outgrow this is left to the backend, which streams them.
const MAX_REPLIES: usize = 64 << 20;

/// Answers the batch in `frames` if all of it hits, and returns whether it does. After a miss or a
/// rehearsal the client has got nothing, and `notes` has what the relay should know.
pub async fn answer(
    protocol: &mut Protocol,
    router: &mut Router,
    view: &View,
    purpose: Purpose,
    frames: &[u8],
    notes: &mut Notes,
) -> bool {
    let (start, arrived) = (protocol.client.outbox.tail.len(), Moment::now());
    let mut attempt = Attempt::new(protocol, router, view, purpose, notes);
    let (mut is_possible, mut is_flushed) = (true, false);
    for (at, frame) in frame::split(frames).enumerate() {
        is_possible = attempt.step(at, frame).await.is_some()
            && attempt.protocol.client.outbox.unsent() + attempt.large_bytes < MAX_REPLIES;
        is_flushed = frame[0] == tag::FLUSH;
        if !is_possible {
            break;
        }
    }
    let is_hit = is_possible && !attempt.has_missed && attempt.can_keep_portal();
    let cache = &attempt.router.proxy.cache;
    attempt.notes.binds = attempt.portals.has_bound;
    if !is_hit && attempt.notes.reason != Some(Reason::Sampled) && attempt.notes.wish.is_none() {
        cache.counters.misses.add(attempt.queries);
    }
    if !is_hit || purpose != Purpose::Answer {
        attempt.protocol.client.outbox.tail.truncate(start);
        return is_hit;
    }
    let now = Moment::now();
    for (memo, is_computed) in &attempt.answers {
        cache.count_hit(memo, *is_computed, now.since(arrived));
    }
    if attempt.scripted > 0 {
        cache.counters.session_hits.add(attempt.scripted);
    }
    apply(attempt, is_flushed, now);
    true
}

/// Makes what the batch has staged the session's state, and defers it for the backend. A batch that
/// ends with a Flush leaves its transaction open, also outside a block.
fn apply(attempt: Attempt<'_>, is_flushed: bool, now: Moment) {
    let is_in_block = attempt.is_in_block();
    let Attempt {
        protocol, begin, snapshot, statements, portals, told, large, changes, view, ..
    } = attempt;
    let Protocol { client, backend, transaction, .. } = protocol;
    client.outbox.splice(large);
    transaction.set_deferred(begin);
    if let Some(Changes { assignments, state }) = changes {
        client.deferred.settings |= assignments.base != client.assignments.base;
        client.assignments = assignments;
        if let Some(state) = state {
            client.settings.enter(&state, view.generation.id);
        }
    }
    client.deferred.snapshot = snapshot && (is_in_block || is_flushed);
    for (name, statement) in statements {
        let is_closed = statement.is_none();
        // A pooled session would have to borrow a connection for it, and no migration changes a `SET`.
        let is_sent_soon = !backend.is_pooled
            && statement.as_ref().is_some_and(|it| !it.state.lock().is_about_session());
        let replaced = match statement {
            Some(statement) => client.statements.insert(name[..].into(), statement),
            None => client.statements.remove(&name[..]),
        };
        if name.is_empty() {
            client.console.drop_unnamed_statement();
            client.deferred.unnamed_statement |= !is_closed;
            continue;
        }
        client.has_unmovable = None;
        client.deferred.statements |= !is_closed;
        if is_sent_soon {
            client.deferred.parses_due.get_or_insert(now + PARSE_DELAY);
        } else if is_closed
            && replaced.map_or(backend.is_attached(), |old| !old.is_missing_on(backend.number))
        {
            // The backend has the statement, or may have one that we do not know from SQL's `PREPARE`.
            client.deferred.closes.push(name.into());
        }
    }
    for statement in told {
        statement.state.lock().tell(backend.number);
    }
    if portals.has_dropped_unnamed {
        client.console.drop_portal(b"");
    }
    let portal = &mut client.deferred.portal;
    match portals.last {
        _ if !is_in_block => *portal = None,
        Some(Portal { content: Content::Control(_), .. }) => *portal = Some(UnnamedPortal::Began),
        Some(Portal { statement, arguments, .. }) => {
            *portal = Some(UnnamedPortal::Ran(statement, Bytes::copy_from_slice(arguments)));
        }
        None if portals.has_dropped_unnamed => *portal = Some(UnnamedPortal::Dropped),
        None => {}
    }
    if let Some(limit) = client.settings.last.idle_limit.filter(|_| backend.is_attached()) {
        backend.keepalive.get_or_insert(backend.idle_since + limit / 4);
    }
}
