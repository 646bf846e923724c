//! What a relayed statement may do, as far as its text tells.

use std::sync::Arc;

use super::settings::Settings;
use super::surroundings::Surroundings;
use crate::cache::{Moment, Query};
use crate::sql::session::{Residue, Traces};
use crate::sql::{Does, Effect, Reason, lexer, mentions_any};

#[derive(Clone)]
pub struct Reading {
    pub effect: Effect,
    /// If it is a query: its statistics, and whether it names a cached table.
    query: Option<(Arc<Query>, bool)>,
}

impl From<Effect> for Reading {
    fn from(effect: Effect) -> Self {
        Self { effect, query: None }
    }
}

impl Reading {
    pub fn of(sql: &[u8], settings: &Settings, around: &Surroundings<'_>) -> Self {
        match settings.legible(sql) {
            Some(text) => Self::of_text(text, settings, around),
            None if sql.contains(&b'\\') => Self::illegible(),
            // In another encoding the keywords are still legible, but a function's name may not be.
            None => {
                let mut reading = Self::of_text(&String::from_utf8_lossy(sql), settings, around);
                reading.effect.traces.residue |= Residue::CODE;
                reading.doing(Does::WRITE | Does::SET)
            }
        }
    }

    fn of_text(text: &str, settings: &Settings, around: &Surroundings<'_>) -> Self {
        let Some(tokens) = lexer::tokens(text) else { return Self::illegible() };
        let catalog = around.generation.map(|generation| &*generation.catalog);
        let mut effect = Effect::of(&tokens, catalog);
        // The pool goes on while the cache is down, so an older catalog must do.
        effect.traces =
            around.with_catalog(|it| Traces::of(&tokens, it)).unwrap_or(Residue::CODE.into());
        let query = catalog
            .map(|catalog| mentions_any(&tokens, catalog))
            .filter(|named| *named != Err(Reason::NotSelect))
            .map(|named| (around.proxy.cache.queries.of(&tokens), named.is_ok()));
        if let Some((query, _)) = &query {
            query.note_sender(text, &settings.user, settings.asker());
        }
        // A `DO` block may drop prepared statements, and we cannot tell which.
        if effect.does.contains(Does::DEFINE) && tokens.iter().any(|token| token.is("do")) {
            let word = b"deallocate";
            let drops = text.as_bytes().windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
            effect.deallocates.extend(drops.then(String::new));
        }
        Self { effect, query }
    }

    /// The reading of a query that has a plan. Its text need not be gone through again.
    pub fn analysed(sql: &[u8], query: Arc<Query>, settings: &Settings) -> Self {
        query.note_sender(&String::from_utf8_lossy(sql), &settings.user, settings.asker());
        Self { effect: Effect::doing(Does::READ), query: Some((query, true)) }
    }

    /// The reading of a statement that we cannot read. It may even be a `COPY`, during which the
    /// backend would ignore the next Sync.
    pub fn illegible() -> Self {
        Self::from(Effect::unknown()).doing(Does::COPY)
    }

    /// The reading of what has no text here, and can only be a query or a write: a function call, a
    /// cursor, or a statement made by SQL's `PREPARE`.
    pub fn opaque() -> Self {
        let traces = Residue::CODE.into();
        Effect { traces, ..Effect::doing(Does::READ | Does::WRITE | Does::SET) }.into()
    }

    fn doing(mut self, more: Does) -> Self {
        self.effect.does |= more;
        self
    }

    /// Takes back what its tokens made us fear, if it is known that it `only_reads`.
    pub fn knowing(mut self, only_reads: bool) -> Self {
        if only_reads {
            (self.effect.does, self.effect.traces) = (Does::READ, Traces::default());
        }
        self
    }

    /// Allows for a change of the catalog that we have not seen yet. Any query may then write, since
    /// its view or function may just have been replaced. It also adds what its writes set off by now.
    pub fn warily(mut self, around: &Surroundings<'_>) -> Self {
        if self.effect.does.contains(Does::WRITE) {
            around.with_catalog(|catalog| self.effect.traces.follow_writes(catalog));
        }
        if self.effect.does.contains(Does::READ) && around.is_catalog_outdated() {
            self.doing(Does::WRITE | Does::SET)
        } else {
            self
        }
    }

    /// Whether it is neither a query of a cached table nor a transaction's beginning or end.
    pub fn needs_backend(&self) -> bool {
        self.effect.control.is_none() && !matches!(self.query, Some((_, true)))
    }

    /// If it is a query, records in its statistics why it is relayed. Returns what the pipeline needs
    /// to time it. A sample counts as no miss.
    pub fn start_miss(
        &mut self,
        reason: Option<&Reason>,
        now: Moment,
    ) -> Option<(Arc<Query>, Moment)> {
        let (query, is_cacheable) =
            self.query.take().filter(|_| reason != Some(&Reason::Sampled))?;
        query.set_reason(if is_cacheable {
            reason.unwrap_or(&Reason::Protocol)
        } else {
            &Reason::NoTable
        });
        Some((query, now))
    }
}

/// Whether a query has only semicolons and comments.
pub fn is_empty(sql: &[u8]) -> bool {
    let tokens = str::from_utf8(sql).ok().and_then(lexer::tokens);
    tokens.is_some_and(|tokens| tokens.iter().all(|token| token.is(";")))
}
