//! Statistics per query shape, and how long each route takes.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use super::keeping::Keeping;
use super::thrift::Thrift;
use super::{GenerationId, Latency, Timing};
use crate::sql::lexer::{Kind, Token};
use crate::sql::{Asker, Reason};

/// When this many shapes are known, the less used half is evicted.
const MAX_SHAPES: usize = 2000;
const MAX_TEXT: usize = 2000;

/// A longer statement is not kept as a specimen.
const MAX_SPECIMEN: usize = 32 << 10;
/// For how many roles and search paths a shape is remembered.
const MAX_ASKERS: usize = 64;

/// A statement as a client has sent it, for the advisor to analyse. Its constants are never shown.
#[derive(Clone)]
pub struct Specimen {
    pub sql: Arc<str>,
    /// It has no schemas if the session's settings had not been read.
    pub asker: Asker,
}

/// One shape's statistics.
#[derive(Default)]
pub struct Query {
    /// A hash of its whole text. ORMs list so many columns that shapes may differ only after `text` ends.
    id: u64,
    /// Its text, with `?` for each constant and each list of them.
    pub text: Arc<str>,
    pub hits: Timing,
    pub misses: Timing,
    pub keeping: Keeping,
    pub thrift: Thrift,
    /// Whether the list has dropped it for lack of room. A plan may still hold it.
    pub is_forgotten: AtomicBool,
    reason: Mutex<Option<Reason>>,
    /// Whether a sample has shown an answer of the cache to differ from the backend's.
    distrusted: AtomicBool,
    specimen: OnceLock<Arc<str>>,
    /// Who has had it relayed, the latest last, and how often that list has changed.
    askers: RwLock<(Vec<Asker>, u64)>,
    /// The advisor's remedy under one generation. It is empty if there is none.
    remedy: Mutex<Option<(GenerationId, String)>>,
}

/// From a query's arrival to the end of its reply, by route.
#[derive(Default)]
pub struct Latencies {
    pub memo: Latency,
    pub store: Latency,
    pub kept: Latency,
    pub backend: Latency,
}

#[derive(Default)]
pub struct Queries {
    shapes: RwLock<HashMap<u64, Arc<Query>>>,
    /// The distrusted shapes, which stay here even when they are evicted from `shapes`.
    distrusted: Mutex<Vec<Arc<Query>>>,
}

impl Queries {
    /// The statistics that a statement with these tokens counts towards.
    pub fn of(&self, tokens: &[Token<'_>]) -> Arc<Query> {
        let mut text = without_constants(tokens);
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        hasher.write(text.as_bytes());
        let id = hasher.finish();
        if let Some(known) = self.shapes.read().get(&id) {
            return Arc::clone(known);
        }
        let mut shapes = self.shapes.write();
        if shapes.len() >= MAX_SHAPES {
            let mut ranked: Vec<_> = shapes.values().map(|query| query.calls()).collect();
            let median = *ranked.select_nth_unstable(MAX_SHAPES / 2).1;
            for (_, query) in shapes.extract_if(|_, query| query.calls() <= median) {
                query.is_forgotten.store(true, Relaxed);
            }
        }
        if text.len() > MAX_TEXT {
            text.truncate(text.floor_char_boundary(MAX_TEXT));
            text.push('…');
        }
        let new = || Arc::new(Query { id, text: text.into(), ..Query::default() });
        let distrusted = self.distrusted.lock().iter().find(|query| query.id == id).cloned();
        Arc::clone(shapes.entry(id).or_insert_with(|| distrusted.unwrap_or_else(new)))
    }

    /// Has a shape relayed from now on.
    pub fn distrust(&self, query: &Arc<Query>) {
        // A plan may hold statistics that were evicted and then made anew, so both are marked.
        let current = self.shapes.read().get(&query.id).cloned();
        for query in [Arc::clone(query)].into_iter().chain(current) {
            if !query.distrusted.swap(true, Relaxed) {
                self.distrusted.lock().push(query);
            }
        }
    }

    pub fn trust_all(&self) {
        self.distrusted.lock().drain(..).for_each(|query| query.distrusted.store(false, Relaxed));
    }

    /// The texts of the distrusted shapes.
    pub fn distrusted(&self) -> BTreeSet<Arc<str>> {
        self.distrusted.lock().iter().map(|query| Arc::clone(&query.text)).collect()
    }

    /// The shapes that have been run, the most missed first.
    pub fn list(&self) -> Vec<Arc<Query>> {
        let mut all: Vec<_> =
            self.shapes.read().values().filter(|query| query.calls() > 0).cloned().collect();
        all.sort_by_cached_key(|query| std::cmp::Reverse((query.misses.count(), query.calls())));
        all
    }
}

impl Query {
    pub fn calls(&self) -> u64 {
        self.hits.count() + self.misses.count()
    }

    pub fn is_distrusted(&self) -> bool {
        self.distrusted.load(Relaxed)
    }

    /// Notes that `sql`, which has this shape, is relayed for a session that logged in as `login`.
    /// `asker` is what that session's settings say, if they are known.
    pub fn note_sender(&self, sql: &str, login: &str, asker: Option<&Asker>) {
        if sql.len() <= MAX_SPECIMEN {
            self.specimen.get_or_init(|| sql.into());
        }
        let is_known =
            |askers: &[Asker]| asker.map_or(!askers.is_empty(), |it| askers.contains(it));
        if is_known(&self.askers.read().0) {
            return;
        }
        let (askers, variety) = &mut *self.askers.write();
        askers.retain(|known| !known.schemas.is_empty() && Some(known) != asker);
        askers.drain(..askers.len().saturating_sub(MAX_ASKERS - 1));
        askers.push(
            asker.cloned().unwrap_or_else(|| Asker { role: login.into(), ..Asker::default() }),
        );
        *variety += 1;
    }

    /// A number that changes whenever [`Self::specimens`] does.
    pub fn variety(&self) -> u64 {
        2 * self.askers.read().1 + u64::from(self.specimen.get().is_some())
    }

    /// One of its statements for each role and search path under which it was relayed, the latest last.
    pub fn specimens(&self) -> Vec<Specimen> {
        let Some(sql) = self.specimen.get() else { return Vec::new() };
        let specimen = |asker: &Asker| Specimen { sql: Arc::clone(sql), asker: asker.clone() };
        self.askers.read().0.iter().map(specimen).collect()
    }

    pub fn remedy(&self, generation: GenerationId) -> Option<String> {
        self.remedy.lock().clone().filter(|(under, _)| *under == generation).map(|(_, it)| it)
    }

    pub fn set_remedy(&self, generation: GenerationId, remedy: String) {
        *self.remedy.lock() = Some((generation, remedy));
    }

    pub fn set_reason(&self, reason: &Reason) {
        let mut last = self.reason.lock();
        if last.as_ref() != Some(reason) {
            *last = Some(reason.clone());
        }
    }

    /// Why it was last relayed, in words that quote none of its constants.
    pub fn reason(&self) -> Option<Reason> {
        Some(match self.reason.lock().clone()? {
            Reason::Store(_) => Reason::Store("it reported an error".into()),
            Reason::Syntax(near) if !self.text.contains(&near) => Reason::Syntax("?".into()),
            other => other,
        })
    }
}

fn without_constants(tokens: &[Token<'_>]) -> String {
    let mut text = String::with_capacity(tokens.last().map_or(0, Token::end).min(MAX_SPECIMEN));
    let mut end = usize::MAX;
    for token in tokens.iter().filter(|token| !token.is(";")) {
        let spaced = std::mem::replace(&mut end, token.end()) < token.start;
        let constant =
            !matches!(token.kind, Kind::Word | Kind::Quoted | Kind::Operator | Kind::Mark);
        if constant {
            // A sign belongs to its number, unless it stands between two operands.
            let signed = text
                .strip_suffix('-')
                .filter(|rest| !spaced && rest.ends_with([' ', '(', ',', '=']));
            text.truncate(signed.unwrap_or(&text).len());
            if let Some(list) = text.trim_end().strip_suffix("?,") {
                text.truncate(list.len() + 1);
                continue;
            }
        }
        text.push_str(if spaced { " " } else { "" });
        text.push_str(if constant { "?" } else { token.text });
        if text.len() > MAX_SPECIMEN {
            break;
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::sql::lexer::tokens;

    #[test]
    fn no_constant_and_no_comment_is_kept() {
        for (sql, text) in [
            ("SELECT 'a', E'b' /* c */ FROM t WHERE a = -1;", "SELECT ? FROM t WHERE a = ?"),
            ("SELECT a-1 FROM t WHERE a IN (1, -2,$1, $$x$$)", "SELECT a-? FROM t WHERE a IN (?)"),
        ] {
            assert_eq!(without_constants(&tokens(sql).unwrap()), text);
        }
    }

    #[test]
    fn a_flood_of_shapes_leaves_the_busy_ones() {
        let queries = Queries::default();
        let run = |sql: &str| queries.of(&tokens(sql).unwrap()).misses.add(Duration::ZERO);
        (0..3).for_each(|_| run("SELECT busy"));
        (0..5 * MAX_SHAPES).for_each(|number| run(&format!("SELECT c{number}")));
        let list = queries.list();
        assert!(list.len() <= MAX_SHAPES);
        assert_eq!((&*list[0].text, list[0].calls()), ("SELECT busy", 3));
    }
}
