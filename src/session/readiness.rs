//! Whether the session can be served from the cache now, and getting it there.
//!
//! A hit needs a quiet backend and known settings. Both can cost a round trip, which is spent only
//! on a batch that may then hit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Session;
use super::notes::Notes;
use super::replies::Shown;
use super::route::View;
use super::settings::{Doubt, Server};
use super::statement::Meaning;
use crate::config::Consistency;
use crate::sql::{Control, Does, Reason, lexer, mentions_any};
use crate::wire::frame;
use crate::wire::request::{Definition, Request, Target};

/// Over a faster link than this, a hit in a pipeline waits for the relayed requests before it.
const FAST_LINK: Duration = Duration::from_millis(1);

impl Session {
    /// What a query would be judged under, or why none can hit, or `None` if the backend must be
    /// asked for the settings first.
    pub(super) fn view(&mut self) -> Option<Result<View, Reason>> {
        let generation = match self.generation() {
            Ok(generation) => Arc::clone(generation),
            Err(reason) => return Some(Err(reason)),
        };
        let super::Transaction { status, read_committed, done } = self.transaction;
        if self.proxy.cache.paused.load(Relaxed) {
            return Some(Err(Reason::Paused));
        } else if status == b'E' || done.contains(Does::WRITE) || read_committed == Some(false) {
            return Some(Err(Reason::Transaction));
        } else if !generation.catalog.server.settings_visible {
            return Some(Err(Reason::Privilege(
                "EXECUTE on the functions that show its settings".into(),
            )));
        } else if self.settings.doubt_under(&generation) > Doubt::None
            || (status == b'T' && read_committed.is_none())
        {
            return None;
        }
        if self.settings.server != Server::Started(generation.catalog.server.started) {
            self.proxy.cache.suspects_switchover.notify_one();
            return Some(Err(Reason::OtherServer));
        } else if let Some(name) =
            self.settings.unlisted.as_ref().filter(|_| self.settings.level != Consistency::Off)
        {
            return Some(Err(Reason::Setting(name.clone())));
        }
        Some(match self.settings.context(&generation) {
            _ if self.settings.level == Consistency::Off => Err(Reason::Off),
            _ if self.settings.verbose => Err(Reason::Unsafe("the backend's log messages".into())),
            Some(context) => {
                Ok(View { context: Arc::clone(context), generation, rehearsal: false })
            }
            None => Err(Reason::Encoding),
        })
    }

    /// Reads the settings again if they are in doubt. The backend must be quiet.
    pub(super) async fn refresh_settings(&mut self) -> io::Result<()> {
        // The first answer may only show that there is a temporary schema to ask about.
        for _ in 0..2 {
            if self.view().is_none() {
                self.send_settings_query();
                self.drain().await?;
            }
        }
        Ok(())
    }

    /// Whether the backend is at work on requests of the client's.
    fn is_busy(&self) -> bool {
        self.flow.unsynced || self.awaited.iter().any(|awaited| awaited.shown != Shown::Nothing)
    }

    /// Waits for the backend, if the candidate is worth it. Returns whether to attempt it then.
    pub(super) async fn get_ready(&mut self, frames: &[u8], notes: &mut Notes) -> io::Result<bool> {
        let busy = self.is_busy();
        // Waiting for earlier requests takes a round trip that relaying behind them would not.
        let patient =
            self.flow.last_in_buffer || self.proxy.cache.freshness.round_trip() < FAST_LINK;
        let only_reads = self.awaited.iter().all(super::replies::Awaited::changes_nothing);
        if busy
            && only_reads
            && let Some(Ok(view)) = self.view()
        {
            let would_hit = self.attempt(frames, View { rehearsal: true, ..view }, notes).await;
            if !would_hit || !patient || self.flow.unsynced {
                return Ok(false);
            }
            *notes = Notes::default();
        } else if self.flow.unsynced || (busy && !patient) {
            return Ok(false);
        }
        self.drain().await?;
        // A cancel request in the meantime was for the statements before this batch.
        if busy {
            self.cancel.requested.store(false, Relaxed);
        }
        if self.is_quiet() {
            self.refresh_settings().await?;
        }
        Ok(self.is_quiet())
    }

    /// Whether the batch starts as one that could be answered here, under some settings.
    pub(super) fn is_candidate(&self, frames: &[u8]) -> bool {
        let Some(generation) = self.generation.as_deref() else { return false };
        let busy = self.is_busy();
        let judge = |sql: &[u8]| {
            let Some(tokens) = self.settings.readable(sql).ok().and_then(lexer::tokens) else {
                return false;
            };
            match Control::of(&tokens) {
                // In a transaction that has yet to run a query, asking would take its snapshot.
                Some(Control::Begin(_)) => {
                    !busy && self.transaction.status == b'I' && self.fence.expects_hits()
                }
                Some(_) => self.owed.begin.is_some(),
                None => mentions_any(&tokens, &generation.catalog).is_ok(),
            }
        };
        let first = frame::split(frames).find_map(|frame| match Request::read(frame) {
            Ok(Request::Query(sql)) => Some(judge(sql)),
            Ok(Request::Parse { definition, .. }) => {
                Some(Definition::read(definition).is_ok_and(|found| judge(found.sql)))
            }
            Ok(
                Request::Bind { statement: name, .. } | Request::Describe(Target::Statement, name),
            ) => {
                let statement = self.statements.get(name);
                Some(statement.is_some_and(|statement| {
                    let state = statement.state.lock();
                    let reading = state.reading.as_ref().filter(|(id, _)| *id == generation.id);
                    match &state.meaning {
                        Some((_, Meaning::Query(_))) => true,
                        _ if reading.is_some_and(|(_, reading)| reading.needs_backend()) => false,
                        Some((_, Meaning::Other(Reason::NotSelect))) => false,
                        Some((context, Meaning::Other(_)))
                            if self.settings.doubt == Doubt::None
                                && self
                                    .settings
                                    .context(generation)
                                    .is_some_and(|now| now.id == *context) =>
                        {
                            false
                        }
                        _ => statement.definition().is_some_and(|found| judge(found.sql)),
                    }
                }))
            }
            _ => None,
        });
        first.unwrap_or(!busy && self.owed.begin.is_some())
    }
}
