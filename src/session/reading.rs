//! What a relayed statement may do, as far as its text tells.

use std::sync::Arc;

use super::Session;
use crate::cache::{Moment, Query};
use crate::sql::{Does, Effect, Reason, lexer, mentions_any};

#[derive(Clone)]
pub struct Reading {
    pub effect: Effect,
    /// If it is a query: its statistics, and whether it names a cached table.
    pub query: Option<(Arc<Query>, bool)>,
}

impl From<Effect> for Reading {
    fn from(effect: Effect) -> Self {
        Self { effect, query: None }
    }
}

impl Reading {
    /// Whether it is neither a query of a cached table nor a transaction's beginning or end.
    pub fn needs_backend(&self) -> bool {
        self.effect.control.is_none() && !matches!(self.query, Some((_, true)))
    }

    /// Of a statement that we cannot read. If it is a `COPY`, the backend will ignore the next Sync.
    fn illegible() -> Self {
        let unknown = Effect::unknown();
        Effect { does: unknown.does | Does::COPY, ..unknown }.into()
    }
}

/// Whether a query has only semicolons and comments.
pub fn is_empty(sql: &[u8]) -> bool {
    let tokens = str::from_utf8(sql).ok().and_then(lexer::tokens);
    tokens.is_some_and(|tokens| tokens.iter().all(|token| token.is(";")))
}

impl Session {
    /// Records why a query is relayed, and starts its clock.
    pub(super) fn start_miss(
        &self,
        query: Option<(Arc<Query>, bool)>,
    ) -> Option<(Arc<Query>, Moment)> {
        let (query, cacheable) = query.filter(|_| self.flow.reason != Some(Reason::Sampled))?;
        query.set_reason(match &self.flow.reason {
            _ if !cacheable => &Reason::NoTable,
            Some(reason) => reason,
            None => &Reason::Protocol,
        });
        Some((query, Moment::now()))
    }

    /// What `read` finds. While a change of the catalog has yet to be seen, any query may write: its
    /// view or function may just have been replaced.
    pub(super) fn read_warily(&mut self, read: impl FnOnce(&mut Self) -> Reading) -> Reading {
        let is_outdated = self.proxy.cache.freshness.has_barrier();
        let mut reading = read(self);
        if is_outdated && reading.effect.does.contains(Does::READ) {
            reading.effect.does |= Does::WRITE | Does::SET;
        }
        reading
    }

    pub(super) fn read(&mut self, sql: &[u8]) -> Reading {
        let generation = self.generation().ok().cloned();
        let catalog = generation.as_ref().map(|generation| &*generation.catalog);
        let of = |text: &str| {
            let Some(tokens) = lexer::tokens(text) else { return Reading::illegible() };
            let mut effect = Effect::of(&tokens, catalog);
            let query = catalog
                .map(|catalog| mentions_any(&tokens, catalog))
                .filter(|named| *named != Err(Reason::NotSelect))
                .map(|named| (self.proxy.cache.queries.of(&tokens), named.is_ok()));
            // A `DO` block may drop prepared statements, and we cannot tell which.
            if tokens.iter().any(|token| token.is("do")) && effect.does.contains(Does::DEFINE) {
                let word = b"deallocate";
                let drops = sql.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word));
                effect.deallocates.extend(drops.then(String::new));
            }
            Reading { effect, query }
        };
        match self.settings.readable(sql) {
            Ok(text) => of(text),
            Err(_) if sql.contains(&b'\\') => Reading::illegible(),
            // The keywords are still legible, but a function's name may not be.
            Err(_) => {
                let mut reading = of(&String::from_utf8_lossy(sql));
                reading.effect.does |= Does::WRITE | Does::SET;
                reading
            }
        }
    }

    pub(super) fn read_statement(&mut self, name: &[u8]) -> Reading {
        let generation = self.generation().map_or(0, |generation| generation.id);
        // A statement made by SQL's PREPARE is a query or a write.
        let Some(statement) = self.statements.get(name).cloned() else {
            return Effect::doing(Does::READ | Does::WRITE | Does::SET).into();
        };
        let mut state = statement.state.lock();
        match &state.reading {
            Some((under, reading)) if *under == generation => reading.clone(),
            _ => {
                let reading = statement
                    .definition()
                    .map_or_else(Reading::illegible, |definition| self.read(definition.sql));
                state.reading.insert((generation, reading)).1.clone()
            }
        }
    }
}
