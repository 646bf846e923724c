//! The short way for the commonest batch that cannot hit: one prepared statement, bound and run as a
//! transaction of its own.
//!
//! ```text
//! Bind "" s, Describe "", Execute "", Sync
//! ```
//!
//! Such a batch names nothing that outlives it, and its replies end at the next `ReadyForQuery`
//! whether it fails or not. So it is passed on in one piece and followed like a simple query. That
//! saves more than it seems to: a session runs briefly between other processes, on cold CPU caches,
//! so a relay takes about as long as it takes to fetch the code that it goes through.

use super::backend::Forecast;
use super::pipeline::{Awaited, Kind, Origin};
use super::protocol::Protocol;
use super::reading::Reading;
use super::statement::Agreement;
use super::surroundings::Surroundings;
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

impl Protocol {
    /// Relays the batch that `input` starts with, if it can go the short way. Returns its size then,
    /// and otherwise zero.
    pub fn fast_relay(&mut self, input: &[u8], around: &Surroundings<'_>) -> usize {
        if !self.needs_no_preamble(around) {
            return 0;
        }
        let Some((name, size)) = single_execution(input) else { return 0 };
        let Some(reading) = self.known_relay(name, around) else { return 0 };
        let mut reading = reading.warily(around);
        self.backend.outbox.push(&input[..size]);
        around.proxy.cache.counters.relayed.add(1);
        let (does, timed) = (reading.effect.does, reading.start_miss(None, around.now));
        let kind = Kind::Query(reading.effect, None);
        self.expect(Awaited { kind, origin: Origin::Relayed, change: None, timed });
        self.backend.forecast = Forecast { done: does, batch: does, ..Forecast::default() };
        self.backend.keepalive = None;
        self.end_batch(size == input.len(), around);
        size
    }

    /// Whether that batch could go the short way on the session's last connection.
    pub fn could_relay_fast(&self, input: &[u8], around: &Surroundings<'_>) -> bool {
        single_execution(input).is_some_and(|(name, _)| self.known_relay(name, around).is_some())
    }

    /// Whether nothing is under way, and nothing must be sent or waited for before the next request.
    fn needs_no_preamble(&self, around: &Surroundings<'_>) -> bool {
        self.is_idle()
            && self.client.deferred.is_empty()
            && self.backend.is_attached()
            && self.client.console.is_empty()
            && !self.fence.recency.is_ahead_of_backend(around.freshness())
            && !around.is_catalog_outdated()
            && !self.is_backlogged()
    }

    /// What the statement does, if it has been relayed before and does no more than read and write.
    fn known_relay(&self, name: &[u8], around: &Surroundings<'_>) -> Option<Reading> {
        let state = self.client.statements.get(name)?.state.lock();
        let reading = state.reading_under(Some(around.generation?.id))?;
        ((Does::READ | Does::WRITE).contains(reading.effect.does)
            && !reading.effect.traces.sees_statements
            && reading.needs_backend()
            && !state.is_missing_on(self.backend.number)
            && state.agreement == Agreement::Agreed)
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
