//! The `[learn]` section: which tables the proxy may choose by itself.

use std::fmt;

use toml::Spanned;

use super::file;
use super::problem::{Place, Problem};

/// What learning may do. A file without a group gets the default, which allows every table.
#[derive(Clone, PartialEq, Eq)]
pub struct Learn {
    pub include: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
    /// Whether we may alter a table that has no replica identity, so that it can be published.
    pub set_replica_identity: bool,
}

impl Default for Learn {
    fn default() -> Self {
        let include = Pattern::parse("*").into_iter().collect();
        Self { include, exclude: Vec::new(), set_replica_identity: false }
    }
}

impl Learn {
    pub fn excludes(&self, schema: &str, table: &str) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(schema, table))
    }

    pub fn allows(&self, schema: &str, table: &str) -> bool {
        self.include.iter().any(|pattern| pattern.matches(schema, table))
            && !self.excludes(schema, table)
    }

    /// The patterns, for messages.
    pub fn scope(&self) -> String {
        let list = |patterns: &[Pattern]| {
            let texts: Vec<_> = patterns.iter().map(|pattern| &*pattern.text).collect();
            if texts.is_empty() { "nothing".into() } else { texts.join(" and ") }
        };
        format!("include {}, exclude {}", list(&self.include), list(&self.exclude))
    }
}

/// `[schema.]table`, in which `*` stands for any characters and `?` for one. Without a schema it
/// matches in every schema.
///
/// Case is ignored outside double quotes, so that `exclude = ["User"]` keeps out the table `"User"`
/// as its writer meant. Inside them, every character stands for itself.
#[derive(Clone, PartialEq, Eq)]
pub struct Pattern {
    text: String,
    schema: Option<Vec<Piece>>,
    table: Vec<Piece>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Piece {
    Any,
    One,
    Exactly(char),
    AnyCase(char),
}

impl Pattern {
    fn parse(text: &str) -> Option<Self> {
        let (mut schema, mut table, mut is_quoted) = (None, Vec::new(), false);
        let mut characters = text.trim().chars().peekable();
        while let Some(character) = characters.next() {
            match character {
                '"' if is_quoted && characters.next_if_eq(&'"').is_some() => {
                    table.push(Piece::Exactly('"'));
                }
                '"' => is_quoted = !is_quoted,
                _ if is_quoted => table.push(Piece::Exactly(character)),
                '.' if schema.is_none() && !table.is_empty() => {
                    schema = Some(std::mem::take(&mut table));
                }
                '*' => table.push(Piece::Any),
                '?' => table.push(Piece::One),
                _ if character.is_alphanumeric() || "_$-".contains(character) => {
                    table.push(Piece::AnyCase(character));
                }
                // A pattern such as `secret_%` or `a, b` would silently exclude nothing.
                _ => return None,
            }
        }
        (!is_quoted && !table.is_empty()).then(|| Self { text: text.trim().into(), schema, table })
    }

    fn matches(&self, schema: &str, table: &str) -> bool {
        fits(&self.table, table) && self.schema.as_ref().is_none_or(|own| fits(own, schema))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn fits(pieces: &[Piece], name: &str) -> bool {
    // For each number of pieces, whether they match the characters so far.
    let mut matched = vec![false; pieces.len() + 1];
    matched[0] = true;
    let skip_stars = |matched: &mut [bool]| {
        for (at, piece) in pieces.iter().enumerate() {
            matched[at + 1] |= matched[at] && *piece == Piece::Any;
        }
    };
    skip_stars(&mut matched);
    for character in name.chars() {
        for (at, piece) in pieces.iter().enumerate().rev() {
            matched[at + 1] = match *piece {
                Piece::Any => matched[at + 1],
                Piece::One => matched[at],
                Piece::Exactly(own) => matched[at] && own == character,
                Piece::AnyCase(own) => {
                    matched[at] && own.to_lowercase().eq(character.to_lowercase())
                }
            };
        }
        matched[0] = false;
        skip_stars(&mut matched);
    }
    matched[pieces.len()]
}

pub fn check(written: file::Learn) -> Result<Learn, Problem> {
    let pattern = |text: &Spanned<String>| {
        Pattern::parse(text.get_ref()).ok_or_else(|| {
            let help = "write table or schema.table, with * for any characters and ? for one";
            Problem::at(Place::of(text), format!("{:?} is not a pattern", text.get_ref()), help)
        })
    };
    let patterns = |list: &[_]| list.iter().map(pattern).collect::<Result<Vec<_>, _>>();
    Ok(Learn {
        include: match written.include {
            Some(list) => patterns(&list)?,
            None => Learn::default().include,
        },
        exclude: patterns(&written.exclude)?,
        set_replica_identity: written.set_replica_identity,
    })
}

#[cfg(test)]
mod tests {
    use super::Pattern;

    #[test]
    fn patterns_match_names() {
        for (pattern, schema, table, expected) in [
            ("*", "a", "b", true),
            ("secret", "vault", "secret", true),
            ("secret", "vault", "secrets", false),
            ("User", "public", "User", true),
            ("\"User\"", "public", "user", false),
            ("vault.*", "vault", "key", true),
            ("vault.*", "public", "vault", false),
            ("*_log*", "public", "audit_log", true),
            ("t?", "public", "t12", false),
            ("\"a.*\"", "public", "a.*", true),
            ("\"a.*\"", "a", "b", false),
        ] {
            let matches = Pattern::parse(pattern).unwrap().matches(schema, table);
            assert_eq!(matches, expected, "{pattern} and {schema}.{table}");
        }
        for invalid in ["", "a.", ".a", "a.b.c", "\"a", "secret_%", "a, b"] {
            assert!(Pattern::parse(invalid).is_none(), "{invalid}");
        }
    }
}
