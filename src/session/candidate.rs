//! A quick guess at whether a batch can be answered here, from its first statement alone.
//!
//! It needs no settings and no plan. It decides whether a batch is worth a wait: for its Sync, for
//! the requests before it, or for the settings. A wrong guess costs time, and never a wrong answer.

use super::protocol::Protocol;
use super::statement::Statement;
use super::surroundings::Surroundings;
use crate::cache::{Cache, Generation};
use crate::router::Meaning;
use crate::sql::session::Script;
use crate::sql::{Control, Reason, lexer, mentions_any};
use crate::wire::frame;
use crate::wire::request::{Definition, Request, Target};

impl Protocol {
    /// Whether the batch starts as one that could be answered here, under some settings.
    pub fn is_candidate(&self, frames: &[u8], around: &Surroundings<'_>) -> bool {
        let Some(generation) = around.generation else { return false };
        let cache = &around.proxy.cache;
        let first = frame::split(frames).find_map(|frame| match Request::read(frame).ok()? {
            Request::Query(sql) => Some(self.may_answer(sql, generation, cache)),
            Request::Parse { definition, .. } => Some(
                Definition::read(definition)
                    .is_ok_and(|it| self.may_answer(it.sql, generation, cache)),
            ),
            Request::Bind { statement: name, .. } | Request::Describe(Target::Statement, name) => {
                let statement = self.client.statements.get(name);
                Some(statement.is_some_and(|it| self.may_answer_prepared(it, generation, cache)))
            }
            _ => None,
        });
        // A batch with no statement is answered here if that spares a connection, or a deferred `BEGIN`.
        first.unwrap_or_else(|| {
            !self.is_busy()
                && (self.transaction.deferred().is_some() || !self.backend.is_attached())
        })
    }

    fn may_answer(&self, sql: &[u8], generation: &Generation, cache: &Cache) -> bool {
        let Some(tokens) = self.client.settings.legible(sql).and_then(lexer::tokens) else {
            return false;
        };
        match Control::of(&tokens) {
            // The settings are best read before a block begins. Inside it, our query would take the
            // snapshot that the client's first query should take.
            Some(Control::Begin(_)) => self.is_between_transactions() && self.fence.expects_hits(),
            Some(_) => self.transaction.deferred().is_some(),
            None => {
                let catalog = &generation.catalog;
                mentions_any(&tokens, catalog).is_ok()
                    || (self.may_use_lessons(catalog, cache)
                        && Script::read(&tokens, Some(&[]), catalog)
                            .or_else(|| Script::read(&tokens, None, catalog))
                            .is_some())
            }
        }
    }

    fn may_answer_prepared(
        &self,
        statement: &Statement,
        generation: &Generation,
        cache: &Cache,
    ) -> bool {
        let (state, settings) = (statement.state.lock(), &self.client.settings);
        let reading = state.reading_under(Some(generation.id));
        match &state.meaning {
            Some((_, Meaning::Query(_))) => true,
            Some((_, Meaning::Session(_))) => self.may_use_lessons(&generation.catalog, cache),
            _ if reading.is_some_and(super::reading::Reading::needs_backend) => false,
            Some((_, Meaning::Other(Reason::NotSelect))) => false,
            Some((view, Meaning::Other(_)))
                if !settings.is_in_doubt() && settings.view_id(generation) == Some(*view) =>
            {
                false
            }
            _ => {
                statement.definition().is_some_and(|it| self.may_answer(it.sql, generation, cache))
            }
        }
    }
}
