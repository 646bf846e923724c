//! The tables that a statement's own text writes.

use std::sync::Arc;

use super::lexer::{Kind, Token};
use crate::catalog::{Catalog, Reach, Verbs};

const MAX_TARGETS: usize = 100;

/// The tables that some statements name as written, each without its schema, and how they write it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Targets(Arc<[(String, Verbs)]>);

impl Targets {
    pub fn insert(table: &str) -> Self {
        Self([(table.into(), Verbs::INSERT)].into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn and(&self, other: &Self) -> Self {
        let mut new = other.0.iter().filter(|target| !self.0.contains(target)).peekable();
        if new.peek().is_none() {
            self.clone()
        } else {
            Self(self.0.iter().chain(new).cloned().collect())
        }
    }

    /// The tables that these writes may change, or `None` if that may be any.
    pub fn reach(&self, catalog: &Catalog) -> Option<Reach> {
        let (names, mut reach) = (catalog.plain_names.load(), Reach::new());
        self.0.iter().try_for_each(|(table, verbs)| names.spread(table, *verbs, &mut reach))?;
        Some(reach)
    }
}

/// Whether a built-in function of this name takes or releases an advisory lock.
pub fn is_advisory(name: &str) -> bool {
    name.starts_with("pg_advisory_") || name.starts_with("pg_try_advisory_")
}

/// What a query or DML has [`written`], or `None` if it locks rows or takes an advisory lock. A client
/// does that so as to read what the lock's last holder has committed, and the cache cannot know of a
/// commit that is not flushed yet.
pub fn targets(tokens: &[Token<'_>]) -> Option<Targets> {
    let locks_rows = |pair: &[Token<'_>]| {
        pair[0].is_any(&["for", "key"]) && pair[1].is_any(&["update", "share"])
    };
    let locks = tokens.windows(2).any(locks_rows)
        || tokens.iter().filter_map(Token::name).any(|name| is_advisory(&name));
    if locks { None } else { written(tokens) }
}

/// The targets of all `INSERT`, `UPDATE`, `DELETE` and `MERGE` in a query or in DML. A column that is
/// named like one of those adds a target in vain.
pub fn written(tokens: &[Token<'_>]) -> Option<Targets> {
    let upserts = tokens.windows(2).any(|pair| pair[0].is("do") && pair[1].is("update"));
    let mut targets = Vec::new();
    for (at, token) in tokens.iter().enumerate().filter(|(_, token)| token.kind == Kind::Word) {
        let after = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
        let verbs = if after(&["do", "then"]) || (token.is("update") && after(&["for", "key"])) {
            // A lock, and the actions of `ON CONFLICT` and of `MERGE`, name no table.
            continue;
        } else if token.is("insert") {
            if upserts { Verbs::INSERT.and(Verbs::UPDATE) } else { Verbs::INSERT }
        } else if token.is("update") {
            Verbs::UPDATE
        } else if token.is("delete") {
            Verbs::DELETE
        } else if token.is("merge") {
            Verbs::INSERT.and(Verbs::UPDATE).and(Verbs::DELETE)
        } else {
            continue;
        };
        let mut rest = &tokens[at + 1..];
        while let [first, after @ ..] = rest
            && (first.is_any(&["into", "from", "only", "(", "."])
                || after.first().is_some_and(|it| it.is(".")))
        {
            rest = after;
        }
        targets.push((rest.first()?.name()?.into(), verbs));
    }
    (targets.len() <= MAX_TARGETS).then(|| Targets(targets.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_write_names_its_table_and_a_lock_names_none() {
        let (insert, update, delete) = (Verbs::INSERT, Verbs::UPDATE, Verbs::DELETE);
        for (sql, expected) in [
            ("INSERT INTO s.\"T\" (a) SELECT a FROM u", Some(vec![("T", insert)])),
            ("UPDATE ONLY (db.s.t) SET a = 1 FROM u", Some(vec![("t", update)])),
            (
                "WITH d AS (DELETE FROM t RETURNING a) INSERT INTO u TABLE d ON CONFLICT (a) DO UPDATE SET a = 1",
                Some(vec![("t", delete), ("u", insert.and(update))]),
            ),
            (
                "MERGE INTO t USING u ON true WHEN MATCHED THEN DELETE",
                Some(vec![("t", insert.and(update).and(delete))]),
            ),
            ("SELECT nextval('s')", Some(vec![])),
            ("SELECT pg_try_advisory_xact_lock(1)", None),
            ("SELECT a FROM t FOR NO KEY UPDATE OF t", None),
            ("DELETE FROM t WHERE a IN (SELECT a FROM u FOR SHARE)", None),
        ] {
            let expected =
                expected.map(|all| Targets(all.into_iter().map(|(t, v)| (t.into(), v)).collect()));
            assert_eq!(targets(&crate::sql::lexer::tokens(sql).unwrap()), expected, "{sql}");
        }
    }
}
