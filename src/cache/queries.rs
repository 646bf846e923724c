//! Statistics per query shape, and how long each route takes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use super::{Latency, Timing};
use crate::sql::Reason;
use crate::sql::lexer::{Kind, Token};

/// When this many shapes are known, the less used half is evicted.
const MAX_SHAPES: usize = 2000;
const MAX_TEXT: usize = 2000;

/// One shape's statistics.
pub struct Query {
    /// Its text, with `?` for each constant and each list of them.
    pub text: Arc<str>,
    pub hits: Timing,
    pub misses: Timing,
    reason: Mutex<Option<Reason>>,
    /// Whether a sample has shown an answer of the cache to differ from the backend's.
    distrusted: AtomicBool,
}

/// From a query's arrival to the end of its reply, by route.
#[derive(Default)]
pub struct Latencies {
    pub memo: Latency,
    pub store: Latency,
    pub backend: Latency,
}

#[derive(Default)]
pub struct Queries {
    shapes: RwLock<HashMap<Arc<str>, Arc<Query>>>,
    /// The distrusted shapes, which stay here even when they are evicted from `shapes`.
    distrusted: Mutex<Vec<Arc<Query>>>,
}

impl Queries {
    /// The statistics that a statement with these tokens counts towards.
    pub fn of(&self, tokens: &[Token<'_>]) -> Arc<Query> {
        let text = without_constants(tokens);
        if let Some(known) = self.shapes.read().get(text.as_str()) {
            return Arc::clone(known);
        }
        let mut shapes = self.shapes.write();
        if shapes.len() >= MAX_SHAPES {
            let mut ranked: Vec<_> = shapes.values().map(|query| query.calls()).collect();
            let median = *ranked.select_nth_unstable(MAX_SHAPES / 2).1;
            shapes.retain(|_, query| query.calls() > median);
        }
        let text = Arc::<str>::from(text);
        let (hits, misses, reason) = Default::default();
        let new = Query { text: Arc::clone(&text), hits, misses, reason, distrusted: false.into() };
        let distrusted = self.distrusted.lock().iter().find(|query| query.text == text).cloned();
        Arc::clone(shapes.entry(text).or_insert(distrusted.unwrap_or_else(|| new.into())))
    }

    /// Has a shape relayed from now on.
    pub fn distrust(&self, query: &Arc<Query>) {
        // A plan may hold statistics that were evicted and then made anew, so both are marked.
        let current = self.shapes.read().get(&query.text).cloned();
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
    let mut text = String::with_capacity(tokens.last().map_or(0, Token::end).min(MAX_TEXT));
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
        if text.len() > MAX_TEXT {
            text.truncate(text.floor_char_boundary(MAX_TEXT));
            text.push('…');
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
