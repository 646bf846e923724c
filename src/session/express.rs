//! The short way for the commonest batch that cannot hit: one prepared statement, bound and run as a
//! transaction of its own.
//!
//! ```text
//! Bind "" s, Describe "", Execute "", Sync
//! ```
//!
//! Such a batch names nothing that outlives it, and its replies end at the next `ReadyForQuery`
//! whether it fails or not. So it is passed on in one piece and followed like a simple query. A
//! session runs briefly between other processes, on cold CPU caches, and the time of a relay is
//! mostly that of fetching the code that it goes through.

use super::Session;
use super::legs::consume;
use super::reading::Reading;
use super::replies::{Awaited, Kind, Shown};
use super::statement::Agreement;
use crate::sql::Does;
use crate::wire::frame;
use crate::wire::request::{Request, Target};

/// The statement's name and the batch's size, if `input` starts with such a batch.
fn single_execution(input: &[u8]) -> Option<(&[u8], usize)> {
    let (mut name, mut executed, mut size) = (None, false, 0);
    for frame in frame::split(input) {
        size += frame.len();
        match (Request::read(frame).ok()?, name, executed) {
            (Request::Bind { portal: b"", statement, .. }, None, _) => name = Some(statement),
            (Request::Describe(Target::Portal, b""), Some(_), false) => {}
            (Request::Execute { portal: b"", .. }, Some(_), false) => executed = true,
            (Request::Sync, Some(name), true) => return Some((name, size)),
            _ => break,
        }
    }
    None
}

impl Session {
    /// Relays the next batch if it can go the short way. Returns whether it did.
    pub(super) fn relay_express(&mut self) -> bool {
        // A hit should not pay for the look.
        if self.fence.expects_hits() || !self.is_at_rest() {
            return false;
        }
        let Some((name, size)) = single_execution(&self.client.input) else { return false };
        let Some(Reading { effect, query }) = self.known_relay(name) else { return false };
        self.backend.output.extend_from_slice(&self.client.input[..size]);
        consume(&mut self.client.input, size);
        self.proxy.cache.counters.relayed.add(1);
        let (does, timed) = (effect.does, self.start_miss(query));
        self.expect(Awaited {
            kind: Kind::Query(effect, None),
            shown: Shown::All,
            change: None,
            timed,
        });
        (self.flow.open, self.flow.read_committed, self.flow.sent) = (false, false, does);
        (self.flow.last_in_buffer, self.keepalive) = (self.client.input.is_empty(), None);
        self.send_fences(does);
        self.flow.sent = Does::empty();
        true
    }

    /// Whether nothing is under way, and nothing must precede the next request.
    fn is_at_rest(&self) -> bool {
        self.is_quiet()
            && self.transaction.status == b'I'
            && self.client.passing == 0
            && self.owed.is_empty()
            && self.console.is_empty()
            && !self.fence.awaits_visibility(&self.proxy.cache.freshness)
            && !self.proxy.cache.freshness.has_barrier()
            && !self.is_backlogged()
    }

    /// What the statement does, if it has been relayed before and can only read and write there.
    fn known_relay(&self, name: &[u8]) -> Option<Reading> {
        let generation = self.generation.as_ref().filter(|known| !known.is_retired())?;
        let state = self.statements.get(name)?.state.lock();
        let (under, reading) = state.reading.as_ref()?;
        let plain = (Does::READ | Does::WRITE).contains(reading.effect.does)
            && reading.effect.deallocates.is_empty();
        (plain
            && !state.owed
            && state.agreement == Agreement::Agreed
            && *under == generation.id
            && reading.needs_backend())
        .then(|| reading.clone())
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;

    use super::*;
    use crate::wire::request::{self, Arguments};

    #[test]
    fn only_one_whole_execution_of_the_unnamed_portal_goes_the_short_way() {
        let batch = |messages: &str| {
            let mut out = BytesMut::new();
            for message in messages.chars() {
                match message {
                    'B' => request::bind(&mut out, b"", b"s", &Arguments::default()),
                    'b' => request::bind(&mut out, b"p", b"s", &Arguments::default()),
                    'D' => request::describe(&mut out, Target::Portal, b""),
                    'd' => request::describe(&mut out, Target::Statement, b"t"),
                    'E' => request::execute(&mut out, b""),
                    'e' => request::execute(&mut out, b"p"),
                    'C' => request::close(&mut out, Target::Statement, b"s"),
                    'H' => request::flush(&mut out),
                    _ => request::sync(&mut out),
                }
            }
            out
        };
        for (input, taken) in [("BES", "BES"), ("BDES", "BDES"), ("BESBES", "BES")] {
            assert_eq!(single_execution(&batch(input)), Some((&b"s"[..], batch(taken).len())));
        }
        for other in ["BE", "BS", "ES", "BEH", "beS", "BeS", "BdES", "BECS", "BEES", "BEBES"] {
            assert_eq!(single_execution(&batch(other)), None, "{other}");
        }
    }
}
