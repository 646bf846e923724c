//! The names of all plain relations, and how far a write to each can reach.
//!
//! A relation is *plain* if reading it runs no code of a user's. A write to one may still change other
//! tables. If `line.order_id` refers to `orders` with `ON DELETE CASCADE`, and `line` has a trigger for
//! deletes, then:
//!
//! | Write | Reaches |
//! |---|---|
//! | `INSERT INTO orders` | `orders` |
//! | `DELETE FROM orders` | `orders`, `line`, and through the trigger any table |
//!
//! All this goes by name, so it holds under any `search_path`. Relations that share a name count as one.

use std::collections::HashMap;

use serde::Deserialize;

/// A set of ways to write a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
pub struct Verbs(u8);

impl Verbs {
    pub const INSERT: Self = Self(4);
    pub const DELETE: Self = Self(8);
    pub const UPDATE: Self = Self(16);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// What a write to a relation sets off, as `plain.sql` reads it.
#[derive(Default, Deserialize)]
struct Consequences {
    /// The verbs that may run a user's code, which could write to any table.
    unbounded: Verbs,
    /// Whether a column's default draws from a sequence.
    has_sequence: bool,
    /// For each cascade, parent and child: the verbs that lead there, its name, and how it is written.
    links: Box<[(Verbs, String, Verbs)]>,
}

#[derive(Default)]
pub struct PlainNames(HashMap<String, Consequences>);

/// The tables that some writes may have changed, each with the verbs by which they may have.
pub type Reach = HashMap<String, Verbs>;

impl PlainNames {
    /// Reads the rows of `plain.sql`.
    pub(super) fn read(rows: &[String]) -> serde_json::Result<Self> {
        let entries = rows.iter().map(|row| serde_json::from_str::<(String, Consequences)>(row));
        entries.collect::<Result<_, _>>().map(Self)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn has_sequence(&self, name: &str) -> bool {
        self.0.get(name).is_none_or(|it| it.has_sequence)
    }

    /// Adds all that a write to `table` can change to `reach`. Returns `None` if that may be any table.
    pub fn spread(&self, table: &str, verbs: Verbs, reach: &mut Reach) -> Option<()> {
        let mut open = vec![(table, verbs)];
        while let Some((table, verbs)) = open.pop() {
            let known = reach.get(table).copied().unwrap_or_default();
            if known.and(verbs) == known {
                continue;
            }
            // A name that had no form in UTF-8 may stand for several, and equals none that a client writes.
            let consequences = self.0.get(table).filter(|it| {
                !it.unbounded.meets(verbs) && !table.contains(char::REPLACEMENT_CHARACTER)
            })?;
            reach.insert(table.into(), known.and(verbs));
            let links = consequences.links.iter().filter(|(cause, ..)| cause.meets(verbs));
            open.extend(links.map(|(_, target, effect)| (target.as_str(), *effect)));
        }
        Some(())
    }
}

/// Names of tables whose writes set nothing off.
#[cfg(test)]
impl FromIterator<String> for PlainNames {
    fn from_iter<T: IntoIterator<Item = String>>(names: T) -> Self {
        Self(names.into_iter().map(|name| (name, Consequences::default())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_follows_only_the_links_of_its_verb() {
        let rows = [
            r#"["customer", [0, false, [[8, "orders", 16], [8, "customer", 8]]]]"#,
            r#"["orders", [0, true, [[8, "line", 8], [16, "note", 16]]]]"#,
            r#"["line", [8, false, []]]"#,
            r#"["note", [0, false, [[8, "secret", 8]]]]"#,
        ];
        let names = PlainNames::read(&rows.map(String::from)).unwrap();
        for (table, verbs, expected) in [
            ("customer", Verbs::INSERT, Some("customer")),
            ("customer", Verbs::DELETE, Some("customer note orders")),
            ("line", Verbs::UPDATE, Some("line")),
            ("orders", Verbs::DELETE, None),
            ("note", Verbs::DELETE, None),
            ("unseen", Verbs::INSERT, None),
        ] {
            let mut reach = Reach::new();
            let is_bounded = names.spread(table, verbs, &mut reach).is_some();
            let mut tables: Vec<_> = reach.into_keys().collect();
            tables.sort();
            assert_eq!(is_bounded.then(|| tables.join(" ")).as_deref(), expected, "{table}");
        }
    }
}
