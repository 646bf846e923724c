//! Whether a statement uses a function, operator or relation that our catalog does not have.
//!
//! The catalog is up to a heartbeat old, and has no temporary objects. `SELECT bump()` or
//! `SELECT * FROM bumper` may write, so what we have not seen counts as a write.

use super::lexer::{Kind, Token};
use crate::catalog::{Catalog, among};

/// The words that can stand before a parenthesis and call nothing but built-in code.
const SYNTAX: &str = "select from where and or not in any all some exists array row values as on \
    using join lateral only by having when then else case between symmetric like ilike to escape \
    distinct union intersect except limit offset first next over filter group rollup cube sets \
    grouping cast coalesce nullif greatest least trim both leading trailing for placing zone \
    materialized with set conflict returning insert explain copy operator repeatable rows range \
    groups char character varying decimal dec float second current_time current_timestamp localtime \
    localtimestamp xmlelement xmlattributes xmlforest xmlconcat xmlparse xmlpi xmlroot xmlserialize";

/// Where a token stands, as far as its own level of parentheses goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// No query has begun here, so a `FROM` belongs to something like `extract(year FROM day)`.
    Expression,
    Query,
    /// An item of a `FROM` clause comes next.
    BeforeItem,
    /// Its alias or the next join comes next.
    AfterItem,
    JoinCondition,
}

/// Whether the statement calls a function or operator that the catalog lacks, or reads a relation
/// that is neither a CTE nor among [`Catalog::plain_names`].
pub fn uses_unseen(tokens: &[Token<'_>], catalog: &Catalog) -> bool {
    let (mut place, mut outer) = (Place::Expression, Vec::new());
    let is = |at: usize, texts: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(texts));
    let mut has_using_list = false;
    for (at, token) in tokens.iter().enumerate() {
        let before = at.wrapping_sub(1);
        let in_from = !matches!(place, Place::Expression | Place::Query);
        match (token.kind, token.text) {
            (Kind::Mark, "(" | "[") if place == Place::BeforeItem => outer.push(Place::AfterItem),
            (Kind::Mark, "(" | "[") => outer.push(std::mem::replace(&mut place, Place::Expression)),
            (Kind::Mark, ")" | "]") => place = outer.pop().unwrap_or(Place::Expression),
            (Kind::Mark, ",") if in_from => place = Place::BeforeItem,
            (Kind::Operator, text)
                if !["!=", "=>"].contains(&text)
                    && !catalog.built_in_calls.contains(text)
                    && !catalog.overloads.contains_key(text) =>
            {
                return true;
            }
            _ => {}
        }
        let Some(name) = token.name().filter(|_| !is(at + 1, &["."])) else { continue };
        let keyword = if token.kind == Kind::Word && !is(before, &["."]) { &*name } else { "" };
        has_using_list |= matches!(keyword, "delete" | "merge");
        let next = match keyword {
            "select" | "values" | "with" | "update" | "delete" => Place::Query,
            "from" if place == Place::Expression => place,
            "from" if is(before, &["distinct"]) && is(before.wrapping_sub(1), &["is", "not"]) => {
                place
            }
            "from" | "join" | "table" => Place::BeforeItem,
            // In `DELETE` and `MERGE` it begins a list of relations, which a join's columns then pass for.
            "using" if has_using_list => Place::BeforeItem,
            "on" if in_from => Place::JoinCondition,
            "only" | "lateral" => place,
            "where" | "group" | "having" | "window" | "order" | "limit" | "offset" | "fetch"
            | "for" | "returning" | "set"
                if in_from =>
            {
                Place::Query
            }
            _ if is(at + 1, &["("]) => {
                let is_call = place != Place::AfterItem && !among(SYNTAX, keyword);
                if is_call && !is_known_call(tokens, at, &name, catalog) {
                    return true;
                }
                if place == Place::BeforeItem { Place::AfterItem } else { place }
            }
            _ if place == Place::BeforeItem => {
                if !catalog.plain_names.load().contains(&name) && !names_a_cte(tokens, &name) {
                    return true;
                }
                Place::AfterItem
            }
            _ => place,
        };
        place = next;
    }
    false
}

/// Whether the name at `at`, before a parenthesis, is a function that the catalog has, or no function at all.
fn is_known_call(tokens: &[Token<'_>], at: usize, name: &str, catalog: &Catalog) -> bool {
    let (schema, before) = match &tokens[..at] {
        [before @ .., schema, dot] if dot.is(".") => (schema.name(), before),
        before => (None, before),
    };
    (catalog.built_in_calls.contains(name) && schema.as_ref().is_none_or(|schema| schema == "pg_catalog"))
        || catalog.overloads.get(name).is_some_and(|all| {
            all.iter().any(|it| schema.as_ref().is_none_or(|schema| *schema == it.schema))
        })
        // After these words, the parentheses hold a list of columns or a type's modifier, as in
        // `INSERT INTO t (a)` and `b::vector(3)`.
        || before.last().is_some_and(|word| word.is_any(&["into", "copy", "as", "::"]))
        || defines_cte(&tokens[at + 1..])
}

fn names_a_cte(tokens: &[Token<'_>], name: &str) -> bool {
    (1..tokens.len()).any(|at| {
        tokens[at - 1].is_any(&["with", "recursive", ","])
            && tokens[at].name().is_some_and(|own| own == name)
            && defines_cte(&tokens[at + 1..])
    })
}

/// Whether `[(a, b)] AS [NOT] [MATERIALIZED] (` comes next.
fn defines_cte(mut rest: &[Token<'_>]) -> bool {
    if rest.first().is_some_and(|first| first.is("(")) {
        let list = rest[1..].iter().take_while(|token| token.is(",") || token.name().is_some());
        rest = rest.get(list.count() + 2..).unwrap_or_default();
    }
    matches!(rest, [first, second, ..] if first.is("as") && second.is_any(&["(", "not", "materialized"]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer::tokens;

    #[test]
    fn only_what_the_catalog_lacks_is_unseen() {
        let catalog = crate::catalog::fake::catalog("t: id\nu: id");
        for (sql, unseen) in [
            (
                "SELECT count(*), coalesce(a, 1), b::vector(3) FROM public.t x(a, b), u WHERE a IN (1, 2)",
                false,
            ),
            (
                "SELECT max(a FROM b), a IS DISTINCT FROM b FROM (t JOIN ONLY u ON a = ARRAY[b, c]) ORDER BY a, b",
                false,
            ),
            (
                "WITH c(k) AS (SELECT 1), d AS (TABLE c) SELECT * FROM d, LATERAL (SELECT a, b FROM c) s",
                false,
            ),
            (
                "INSERT INTO public.t (a) VALUES (1) ON CONFLICT (a) DO UPDATE SET a = 1, b = 2",
                false,
            ),
            ("SELECT bump()", true),
            ("SELECT mine.lower(a) FROM t", true),
            ("SELECT a <=> b FROM t", true),
            ("SELECT * FROM bumper", true),
            ("SELECT * FROM t JOIN u ON true, public.bumper", true),
            ("SELECT * FROM t JOIN u ON bump(a)", true),
            ("SELECT * FROM t, bump()", true),
            ("SELECT (SELECT 1 FROM (bumper CROSS JOIN t))", true),
            ("TABLE bumper", true),
            ("DELETE FROM t USING u", false),
            ("MERGE INTO t USING (bumper CROSS JOIN u) ON true WHEN MATCHED THEN DELETE", true),
        ] {
            assert_eq!(uses_unseen(&tokens(sql).unwrap(), &catalog), unseen, "{sql}");
        }
    }
}
