//! The `SET`s with which a driver opens each connection, answered without a round trip.
//!
//! A `SET` is still not interpreted. We remember what the backend replied to it, and give the next
//! session with the same *trail* that reply: the same start-up packet, the same `SET`s since, and the
//! same values of the settings that the backend reports.
//!
//! ```text
//! client                              backend
//! SET datestyle = 'ISO, YMD'          answered here
//! SET timezone = 'GMT'                answered here
//! SELECT …                            SET datestyle …; SET timezone …; the query for the settings
//!                                     then, once those have succeeded: a hit, or SELECT …
//! ```
//!
//! Nothing else happens until the backend has run them. If the client's statement were sent along, and
//! a cancel request ended `SET search_path`, that statement would run in the wrong schema.

use std::time::Duration;

use bytes::Bytes;

use super::client::{Activity, Client, RelayedSet};
use super::pipeline::{Kind, Origin};
use super::protocol::Protocol;
use super::settings::Doubt;
use super::surroundings::Surroundings;
use crate::cache::Found;
use crate::config::Consistency;
use crate::sql::Effect;
use crate::sql::lexer::{self, Kind as TokenKind, Token};
use crate::wire::frame::{self, Fields};
use crate::wire::request::{self, Request};
use crate::wire::tag;

/// The settings that any role may set, whose valid values do not depend on the catalog, and that have no
/// effect while the session is idle.
const SETTINGS: [&str; 9] = [
    "bytea_output",
    "client_encoding",
    "client_min_messages",
    "datestyle",
    "extra_float_digits",
    "intervalstyle",
    "search_path",
    "standard_conforming_strings",
    "timezone",
];

const MAX_TRAIL: usize = 2048;

/// A `SET` is relayed once the backend has been idle for this long, so that a client which sends one
/// now and then still keeps the backend's idle timeouts away.
const MAX_IDLE: Duration = Duration::from_secs(1);

/// One `SET` of a listed setting to constants.
pub struct Set<'a> {
    sql: &'a str,
    setting: &'static str,
    /// Its tokens. Frameworks put the name of the current user or request into a comment, so those
    /// must not count.
    words: String,
}

impl<'a> Set<'a> {
    fn read(sql: &'a str) -> Option<Self> {
        // What a backslash means in a string depends on a setting.
        let is_plain = |tokens: &Vec<Token<'_>>| {
            sql.is_ascii() && tokens.iter().all(|it| !it.text.contains('\\'))
        };
        let tokens = lexer::tokens(sql).filter(is_plain)?;
        let words = tokens.iter().map(|token| token.text).collect::<Vec<_>>().join(" ");
        Some(Self { sql, setting: setting(&tokens)?, words })
    }
}

fn setting(tokens: &[Token<'_>]) -> Option<&'static str> {
    let tokens = &tokens[..=tokens.iter().rposition(|token| !token.is(";"))?];
    let rest = match tokens {
        [set, session, rest @ ..] if set.is("set") && session.is("session") => rest,
        [set, rest @ ..] if set.is("set") => rest,
        _ => return None,
    };
    let (name, values) = match rest {
        [time, zone, values @ ..] if time.is("time") && zone.is("zone") => ("timezone", values),
        [names, values @ ..] if names.is("names") => ("client_encoding", values),
        [name, to, values @ ..] if to.is_any(&["=", "to"]) => {
            let name = name.name()?;
            (SETTINGS.into_iter().find(|known| name.eq_ignore_ascii_case(known))?, values)
        }
        _ => return None,
    };
    // A default may be another for the next session. `DateStyle` takes the word in a string too.
    let is_constant = |token: &Token<'_>| match token.kind {
        _ if token.is("local") || token.text.to_ascii_lowercase().contains("default") => false,
        TokenKind::Word | TokenKind::Quoted | TokenKind::String | TokenKind::Number => true,
        _ => token.is_any(&[",", "-"]),
    };
    // Two strings are one value if a line break is between them, and an error otherwise.
    let is_continued =
        values.windows(2).any(|pair| pair.iter().all(|it| it.kind == TokenKind::String));
    (!values.is_empty() && !is_continued && values.iter().all(is_constant)).then_some(name)
}

/// Whether the `ParameterStatus` in `frame` is about this setting.
fn reports(frame: &[u8], setting: &str) -> bool {
    Fields::of(frame).text().is_ok_and(|name| name.eq_ignore_ascii_case(setting))
}

/// What becomes of a batch.
pub enum Treatment {
    Answered,
    /// It is a `SET` that must be relayed, and whose reply is to be recorded.
    Recorded,
    Other,
}

impl Protocol {
    /// The `SET` that `frames` are, if it could continue the trail.
    pub fn opening_set<'a>(&self, frames: &'a [u8]) -> Option<Set<'a>> {
        let trail = self.client.opening.trail.as_ref().filter(|_| frames[0] == tag::QUERY)?;
        let Ok(Request::Query(sql)) = Request::read(frames) else { return None };
        let starts_well =
            sql.trim_ascii_start().get(..3).is_some_and(|it| it.eq_ignore_ascii_case(b"set"));
        let sql = str::from_utf8(sql)
            .ok()
            .filter(|_| starts_well && trail.len() + sql.len() < MAX_TRAIL)?;
        Set::read(sql)
    }

    /// Answers an [`Self::opening_set`] if its reply is known. With `may_record`, it otherwise gets ready
    /// to record the reply, and the caller must relay the statement next.
    pub fn treat_set(
        &mut self,
        &Set { sql, setting, ref words }: &Set<'_>,
        may_record: bool,
        around: &Surroundings<'_>,
    ) -> Treatment {
        let (client, cache) = (&self.client, &around.proxy.cache);
        // A simple query would also drop the unnamed statement.
        let is_plain = self.is_idle()
            && client.deferred.is_empty()
            && client.console.is_empty()
            && !client.statements.contains_key(&b""[..])
            && client.settings.terms.level != Consistency::Off
            && !cache.paused.load(std::sync::atomic::Ordering::Relaxed)
            && cache.freshness.is_recent_at(around.now)
            && !around.is_catalog_outdated();
        let (true, Some(generation), Some(trail)) =
            (is_plain, around.generation, &client.opening.trail)
        else {
            return Treatment::Other;
        };
        let trail = [trail, words.as_bytes(), b"\0"].concat();
        let key = [&trail[..], client.settings.reported_values().as_bytes()].concat();
        let Found::Current(reply) = cache.set_replies.get(&key, generation.id) else {
            if !may_record {
                return Treatment::Other;
            }
            let recording =
                RelayedSet { setting, key, trail, generation: generation.id, reply: Vec::new() };
            self.client.opening.activity = Activity::Recording(Box::new(recording));
            return Treatment::Recorded;
        };
        if around.now.since(self.backend.idle_since) > MAX_IDLE {
            return Treatment::Other;
        }
        let client = &mut self.client;
        client.outbox.push(&reply);
        for frame in frame::split(&reply).filter(|frame| frame[0] == tag::PARAMETER_STATUS) {
            // It was read once already, when it was recorded.
            let _ = client.settings.report(frame);
        }
        client.settings.doubt(Doubt::Full);
        client.opening.trail = Some(trail);
        client.opening.deferred.push((setting, sql.into()));
        Treatment::Answered
    }

    /// Sends the deferred `SET`s. Once their replies have come, [`Self::end_replay`] must follow.
    pub fn replay_sets(&mut self, around: &Surroundings<'_>) {
        for (_, sql) in self.client.opening.deferred.clone() {
            request::query(self.backend_output(), &sql);
            self.expect_own(Kind::Query(Effect::default(), None), Origin::Hidden);
        }
        self.client.opening.activity =
            Activity::Replaying { has_failed: false, reports: Vec::new() };
        self.client.settings.doubt(Doubt::Full);
        if self.fence.expects_hits() && around.generation.is_some() {
            self.ask_for_settings(around);
        }
    }

    /// Forgets the deferred `SET`s, if the backend has run them all without an error.
    pub fn end_replay(&mut self) {
        let Client { opening, settings, outbox, .. } = &mut self.client;
        let Activity::Replaying { has_failed: false, reports: made } =
            std::mem::take(&mut opening.activity)
        else {
            return;
        };
        // The backend's last word on a setting is what the client was told, unless a reload of
        // `postgresql.conf` came in between.
        for (setting, _) in std::mem::take(&mut opening.deferred) {
            let Some(last) = frame::split(&made).filter(|it| reports(it, setting)).last() else {
                continue;
            };
            if !settings.is_reported(last) && settings.report(last).is_ok() {
                outbox.push(last);
            }
        }
    }

    /// Looks at one of the backend's messages before anything else does. Returns whether it is a report
    /// that the client has had already, and that must therefore be ignored.
    pub fn overhear(&mut self, frame: &[u8], around: &Surroundings<'_>) -> bool {
        let opening = &mut self.client.opening;
        match (&mut opening.activity, frame[0]) {
            (Activity::Replaying { reports: made, .. }, tag::PARAMETER_STATUS)
                if opening.deferred.iter().any(|(setting, _)| reports(frame, setting)) =>
            {
                made.extend_from_slice(frame);
                return true;
            }
            (Activity::Replaying { has_failed, .. }, tag::ERROR) => {
                // An error of the query for the settings, which comes last, does no harm.
                *has_failed |= self
                    .pipeline
                    .awaited()
                    .next()
                    .is_some_and(|it| matches!(it.kind, Kind::Query(..)));
            }
            (Activity::None | Activity::Replaying { .. }, _) => {}
            (Activity::Recording(it), tag::COMMAND_COMPLETE) => it.reply.extend_from_slice(frame),
            (Activity::Recording(it), tag::PARAMETER_STATUS) if reports(frame, it.setting) => {
                it.reply.extend_from_slice(frame);
            }
            (Activity::Recording(it), tag::READY_FOR_QUERY) => {
                let reply = Bytes::from([&it.reply, frame].concat());
                let bytes = reply.len();
                around.proxy.cache.set_replies.insert(&it.key, it.generation, reply, bytes);
                opening.trail = Some(std::mem::take(&mut it.trail));
                opening.activity = Activity::None;
            }
            // An error, a notice, or news of something else.
            (Activity::Recording(_), _) => opening.activity = Activity::None,
        }
        false
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_one_set_of_a_listed_setting_to_constants_counts() {
        for (sql, expected) in [
            ("SET DateStyle = 'ISO, YMD';", Some("datestyle")),
            ("set /* by us */ session search_path to \"$user\", app", Some("search_path")),
            ("SET /* App\\Db::open */ \"bytea_output\" = 'escape'", Some("bytea_output")),
            ("SET TIME ZONE -8", Some("timezone")),
            ("SET NAMES 'UTF8'", Some("client_encoding")),
            ("SET NAMES", None),
            ("SET TIME ZONE LOCAL", None),
            ("SET timezone TO DEFAULT", None),
            ("SET datestyle = 'German, Default'", None),
            ("SET LOCAL timezone = 'UTC'", None),
            ("SET role = boss", None),
            ("SET search_path = 'a\\'", None),
            ("SET timezone = 'UTC'; DELETE FROM t", None),
        ] {
            assert_eq!(super::Set::read(sql).map(|set| set.setting), expected, "{sql}");
        }
    }
}
