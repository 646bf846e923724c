//! Answering a batch without the backend: all of it, or none.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Session;
use super::attempt::{Attempt, Content, Portal, Portals};
use super::notes::Notes;
use super::owed::Unnamed;
use super::route::View;
use crate::cache::Moment;
use crate::sql::Reason;
use crate::wire::frame;

/// A named statement that lives this long is sent to the backend, so that the backend fixes its
/// types at about the time when the client was told of them. Most drivers close one sooner.
const PARSE_DELAY: Duration = Duration::from_millis(100);

/// A batch whose replies outgrow this is left to the backend, which streams them.
const MAX_REPLIES: usize = 64 << 20;

impl Session {
    /// Answers the batch if all of it can be answered here.
    pub(super) async fn answer(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        if self.flow.copying || self.flow.skipping || self.console.is_refusing() {
            return Ok(false);
        }
        let mut view = self.view();
        if view.is_none() || !self.is_quiet() {
            if !self.is_candidate(frames) || !Box::pin(self.get_ready(frames, notes)).await? {
                return Ok(false);
            }
            view = self.view();
        }
        Ok(match view {
            Some(Ok(view)) => self.attempt(frames, view, notes).await,
            Some(Err(reason)) => self.relay_because(reason).unwrap_or(false),
            None => false,
        })
    }

    pub(super) async fn attempt(&mut self, frames: &[u8], view: View, notes: &mut Notes) -> bool {
        let (begin, snapshot) = (self.owed.begin, self.owed.snapshot);
        let mut attempt = Attempt {
            view,
            missed: false,
            begin,
            snapshot,
            statements: SmallVec::new(),
            portal: None,
            portals: Portals::default(),
            told: SmallVec::new(),
            answers: SmallVec::new(),
            large: Vec::new(),
            large_bytes: 0,
            queries: 0,
        };
        let (start, arrived) = (self.client.output.len(), Moment::now());
        let (mut possible, mut flushed) = (true, false);
        for (at, frame) in frame::split(frames).enumerate() {
            possible = self.step(&mut attempt, at, frame, notes).await.is_some()
                && self.client.unsent() + attempt.large_bytes < MAX_REPLIES;
            flushed = frame[0] == b'H';
            if !possible {
                break;
            }
        }
        let hit = possible && !attempt.missed && self.keeps_portal(&attempt);
        let cache = &self.proxy.cache;
        notes.binds = attempt.portals.bound;
        if !hit && self.flow.reason != Some(Reason::Sampled) {
            cache.counters.misses.add(attempt.queries);
        }
        if !hit || attempt.view.rehearsal {
            self.client.output.truncate(start);
            return hit;
        }
        for (memo, computed) in &attempt.answers {
            cache.count_hit(memo, *computed, arrived.elapsed());
        }
        self.client.splice(std::mem::take(&mut attempt.large));
        self.conclude(attempt, flushed);
        true
    }

    pub(super) fn is_in_block(&self, attempt: &Attempt<'_>) -> bool {
        attempt.begin.is_some() || self.transaction.status != b'I'
    }

    /// Outside a block, a batch is a transaction of its own at the default isolation level.
    pub(super) fn is_read_committed(&self, attempt: &Attempt<'_>) -> bool {
        self.settings.read_committed || self.is_in_block(attempt)
    }

    /// Whether we can stand in for the batch's last portal afterwards. In a transaction block it
    /// outlives the batch, and we can only make an unnamed one again that has run to its end.
    pub(super) fn keeps_portal(&self, attempt: &Attempt<'_>) -> bool {
        attempt.portal.as_ref().is_none_or(|portal| {
            portal.executed && (portal.name.is_empty() || !self.is_in_block(attempt))
        })
    }

    /// A batch that ends `flushed` leaves its transaction open, also outside a block.
    fn conclude(&mut self, attempt: Attempt<'_>, flushed: bool) {
        let in_block = self.is_in_block(&attempt);
        (self.owed.begin, self.owed.snapshot) =
            (attempt.begin, attempt.snapshot && (in_block || flushed));
        self.console.displace_unnamed(
            attempt.portals.dropped_unnamed,
            attempt.statements.iter().any(|(name, _)| name.is_empty()),
        );
        for (name, statement) in attempt.statements {
            let replaced = match statement {
                Some(statement) => {
                    statement.state.lock().owed = true;
                    if name.is_empty() {
                        self.owed.unnamed = true;
                    } else {
                        self.owed.parses_due.get_or_insert_with(|| Instant::now() + PARSE_DELAY);
                    }
                    self.statements.insert(name.into(), statement)
                }
                None => self.statements.remove(name),
            };
            // One that we do not know may have been made by SQL's PREPARE.
            if !name.is_empty()
                && !self.statements.contains_key(name)
                && replaced.is_none_or(|old| !old.state.lock().owed)
            {
                self.owed.closes.push(name.into());
            }
        }
        for statement in attempt.told {
            statement.state.lock().tell();
        }
        match attempt.portal {
            _ if !in_block => self.owed.portal = None,
            Some(Portal { content: Content::Control(_), .. }) => {
                self.owed.portal = Some(Unnamed::Began);
            }
            Some(Portal { statement, arguments, .. }) => {
                self.owed.portal = Some(Unnamed::Ran(statement, Bytes::copy_from_slice(arguments)));
            }
            None if attempt.portals.dropped_unnamed => self.owed.portal = Some(Unnamed::Dropped),
            None => {}
        }
        if let Some(limit) = self.settings.idle_limit {
            let left = (limit / 4).saturating_sub(self.backend_used.elapsed());
            self.keepalive.get_or_insert_with(|| Instant::now() + left);
        }
    }
}
