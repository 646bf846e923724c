//! What statements that change the schema mean for the cache, judged from their tokens.

use super::lexer::{self, Kind, Token};
use crate::catalog::Catalog;
use crate::config::TableName;

/// A statement that alters a table or an index, drops an index or a type, or adds a partition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alteration {
    /// `None` if the statement is put together as it runs, and may name any table.
    pub relation: Option<TableName>,
    /// The keywords and names in the rest of the statement. `None` if they cannot tell what it does
    /// to a key, so that it counts as taking the key away.
    words: Option<Vec<String>>,
}

impl Alteration {
    /// All alterations in `tokens`, including those inside the strings of a `DO` block.
    pub fn all(tokens: &[Token<'_>]) -> Vec<Self> {
        let mut found = Vec::new();
        Self::collect(tokens, tokens.iter().any(|token| token.is("do")).into(), &mut found);
        // An alteration without a known table suspends the caching of all tables. That is costly,
        // so it counts only if the text has a word that could take a key away.
        let has_sign = |token: &Token<'_>| {
            let text = token.text.to_ascii_lowercase();
            ["drop", "replica"].iter().any(|word| text.contains(word))
        };
        found.retain(|it| it.relation.is_some() || tokens.iter().any(has_sign));
        found
    }

    /// Adds the alterations in `tokens` to `found`. `depth` is 0 without a `DO` block, 1 in a
    /// statement that has one, 2 in the block's body, and 3 in a string inside that body.
    fn collect(tokens: &[Token<'_>], depth: u8, found: &mut Vec<Self>) {
        for statement in tokens.split(|token| token.is(";")) {
            for (at, pair) in statement.windows(2).enumerate() {
                let mut rest = &statement[at + 2..];
                let is = |first, second| pair[0].is(first) && pair[1].is(second);
                let mut add = |relation, words| found.push(Self { relation, words });
                if is("alter", "table") || is("alter", "index") {
                    let table = relation(&mut rest);
                    if depth > 2 {
                        // This is a string for `EXECUTE`, which may be only a piece of the
                        // statement. In `'ALTER TABLE t_' || n` the name is incomplete, so a name
                        // counts only if a word follows it.
                        add(table.filter(|_| rest.first().and_then(Token::name).is_some()), None);
                    } else if table.is_some() {
                        add(
                            table,
                            Some(rest.iter().filter_map(Token::name).map(Into::into).collect()),
                        );
                    }
                } else if is("partition", "of")
                    && let Some(parent) = relation(&mut rest)
                {
                    add(Some(parent), Some(vec!["partition".into()]));
                } else if is("drop", "index") {
                    for index in relations(rest) {
                        add(Some(index.clone()), Some(vec!["drop".into(), index.name]));
                    }
                } else if (is("drop", "type") || is("drop", "domain"))
                    && rest.last().is_some_and(|token| token.is("cascade"))
                {
                    relations(rest).for_each(|name| add(Some(name), None));
                }
            }
        }
        for token in tokens.iter().filter(|_| (1..=2).contains(&depth)) {
            let quoted = || {
                let tag = token
                    .text
                    .strip_prefix('$')
                    .filter(|_| token.kind == Kind::OtherString)?
                    .find('$')?
                    + 2;
                token.text.get(tag..token.text.len() - tag).map(Into::into)
            };
            if let Some(body) = token.string().or_else(quoted) {
                // Our SQL lexer can read PL/pgSQL too: it splits `:=` and `..` into tokens that it
                // knows.
                Self::collect(&lexer::tokens(&body).unwrap_or_default(), depth + 1, found);
            }
        }
    }

    /// Whether the statement has this word, or might have it.
    fn has(&self, word: &str) -> bool {
        self.words.as_ref().is_none_or(|words| words.iter().any(|own| own == word))
    }

    /// Whether it can take away the table's replica identity, after which PostgreSQL refuses
    /// updates for as long as the table is published. `key` has the names of the identity's index
    /// and columns, and `identity` is `pg_class.relreplident`.
    pub fn can_take_away(&self, key: &[String], identity: &str) -> bool {
        (self.has("drop") && key.iter().any(|name| self.has(name)))
            || (self.has("replica") && self.has("identity"))
            // PostgreSQL refuses this for a published table.
            || self.has("unlogged")
            // A table that is attached brings its own identity. A new partition inherits only its
            // parent's primary key, which the parent may lack although all partitions have one.
            || self.has("partition")
            || (self.has("generated") && identity == "f")
    }

    /// Whether it gives the table or its key a name under which we would not know them.
    pub fn renames(&self, key: &[String]) -> bool {
        let starts = |with: [&str; 2]| {
            self.words.as_ref().is_some_and(|it| it.get(..2).is_some_and(|it| it == with))
        };
        starts(["rename", "to"])
            || starts(["set", "schema"])
            || (self.has("rename") && key.iter().any(|name| self.has(name)))
    }

    /// Whether [`Self::can_take_away`] or [`Self::renames`] could hold, judged without knowing the
    /// key.
    pub fn may_concern_the_key(&self) -> bool {
        ["drop", "replica", "unlogged", "partition", "generated", "rename", "schema"]
            .iter()
            .any(|it| self.has(it))
    }
}

/// The names in a list that is separated by commas.
fn relations<'a>(list: &'a [Token<'_>]) -> impl Iterator<Item = TableName> + 'a {
    list.split(|token| token.is(",")).filter_map(|mut item| relation(&mut item))
}

/// Takes `[CONCURRENTLY] [IF EXISTS] [ONLY] [schema.]name` off `rest`.
fn relation(rest: &mut &[Token<'_>]) -> Option<TableName> {
    while rest.first()?.is_any(&["concurrently", "if", "exists", "only", "("]) {
        rest.split_off_first();
    }
    let mut path = vec![rest.split_off_first()?.name()?.into_owned()];
    while let [dot, name, after @ ..] = *rest
        && dot.is(".")
    {
        path.push(name.name()?.into_owned());
        *rest = after;
    }
    // A third part names the database.
    TableName::from_path(path.split_off(path.len().saturating_sub(2)))
}

/// Whether a DDL statement surely changes nothing that our catalog describes. This is mainly for
/// temporary tables: they come and go all the time, and other sessions should not have to wait for
/// a heartbeat after each.
pub fn changes_no_catalog(tokens: &[Token<'_>], catalog: Option<&Catalog>) -> bool {
    let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
    let names_nothing_permanent = || {
        catalog.is_some_and(|catalog| {
            let plain = catalog.plain_names.load();
            let is_known = |name: &str| plain.contains(name) || catalog.active_names.contains(name);
            !has(&["inherit", "schema"])
                && !tokens.iter().filter_map(Token::name).any(|it| is_known(&it))
        })
    };
    let skipped = ["or", "replace", "global", "local", "unique"];
    let words = tokens.iter().filter(|token| !token.is_any(&skipped)).take(2);
    let words: Vec<_> = words.map(|token| token.text.to_ascii_lowercase()).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["analyze" | "analyse", ..] => true,
        // A temporary table that inherits from a cached one adds rows to it, as this session sees
        // it.
        ["create", "temp" | "temporary"] => !has(&["inherits"]),
        ["drop", "table" | "view" | "sequence"]
        | ["alter", "table"]
        | ["create", "index"]
        | ["truncate", _] => names_nothing_permanent(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_can_take_the_key_away_is_found_wherever_it_stands() {
        let key = ["t_pkey".into(), "id".into()];
        for (sql, found) in [
            ("ALTER TABLE IF EXISTS ONLY s.t DROP CONSTRAINT t_pkey", "s.t!"),
            ("ALTER TABLE t ADD n int; ALTER TABLE \"T\" DROP id", "t \"T\"!"),
            ("ALTER TABLE t DROP CONSTRAINT t_other_fkey", "t"),
            ("ALTER TABLE t REPLICA IDENTITY NOTHING", "t!"),
            ("DROP INDEX CONCURRENTLY a, t_pkey", "a t_pkey!"),
            ("CREATE TABLE p PARTITION OF t DEFAULT", "t!"),
            ("DO $x$ BEGIN n := 1; EXECUTE 'ALTER TABLE t DROP id'; END $x$", "t!"),
            ("DO $$ BEGIN EXECUTE 'ALTER TABLE t DROP CONSTRAINT ' || k; END $$", "t!"),
            ("DO $$ BEGIN EXECUTE format('ALTER TABLE %I DROP %I', t, k); END $$", "*!"),
            ("DO $$ BEGIN EXECUTE 'ALTER TABLE t_' || n || ' DROP id'; END $$", "*!"),
            ("DO $$ BEGIN EXECUTE format('ALTER TABLE %I ADD n int', t); END $$", ""),
            ("DROP DOMAIN d CASCADE; DROP TYPE e", "d!"),
            ("COMMENT ON TABLE t IS 'ALTER TABLE t DROP id'", ""),
        ] {
            let mark = |it: &Alteration| {
                let name = it.relation.as_ref().map_or("*".into(), ToString::to_string);
                format!("{name}{}", if it.can_take_away(&key, "i") { "!" } else { "" })
            };
            let all = Alteration::all(&lexer::tokens(sql).unwrap());
            assert_eq!(all.iter().map(mark).collect::<Vec<_>>().join(" "), found, "{sql}");
        }
    }
}
