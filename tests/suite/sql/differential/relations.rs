//! What the generator knows of `schema.sql` and `groups.toml`.

use super::values::Kind;

pub const RCCS: [(&str, &str); 4] =
    [("a.id", "b.x"), ("b.y", "c.id"), ("b.x", "p.x"), ("b.y", "p.y")];
const ENTRIES: &str = "a.id a.id a.t a.d a.e b.x b.ch b.n c.id c.v c.u c.f p.m p.z";

/// Each relation's columns. That of a view has its origin after a colon.
const RELATIONS: [(&str, &str); 10] = [
    ("a", "id:a.id x:a.x y:a.y t:a.t d:a.d e:a.e"),
    ("b", "id:b.id x:b.x y:b.y ch:b.ch n:b.n"),
    ("c", "id:c.id x:c.x y:c.y v:c.v u:c.u f:c.f"),
    ("p", "x:p.x y:p.y id:p.id m:p.m z:p.z"),
    ("w", "id: x: y: t:"),
    ("uncached", "id: x: y:"),
    ("joined", "id:a.id y:b.y x:b.id"),
    ("counted", "x:b.x id: y:b.y"),
    ("limited", "id:a.id x:a.x y:a.y"),
    ("swapped", "x:a.id id:b.id y:b.y"),
];

#[derive(Clone)]
pub struct Column {
    pub name: &'static str,
    /// How a query refers to it.
    pub sql: String,
    pub kind: Kind,
    /// The table column that it seems to be.
    pub origin: &'static str,
}

impl Column {
    pub fn new(name: &'static str, origin: &'static str) -> Self {
        Self { name, sql: name.into(), kind: Kind::of(name), origin }
    }

    pub fn is_entry(&self) -> bool {
        ENTRIES.split(' ').any(|entry| entry == self.origin)
    }
}

/// A query, or something in a `FROM` clause.
#[derive(Clone)]
pub struct Rows {
    pub sql: String,
    pub columns: Vec<Column>,
    /// Whether it still needs a condition from outside to be anchored.
    pub open: bool,
}

pub fn relation(name: &str) -> Rows {
    let (_, columns) = RELATIONS.iter().find(|(known, _)| *known == name).unwrap();
    let column =
        |both: &'static str| both.split_once(':').map(|(name, origin)| Column::new(name, origin));
    let open = !matches!(name, "w" | "swapped");
    Rows { sql: name.into(), columns: columns.split(' ').filter_map(column).collect(), open }
}

/// Whether an RCC leads from some of `from` to some of `to`.
pub fn leads(from: &[Column], to: &[Column]) -> bool {
    let has = |columns: &[Column], origin| columns.iter().any(|column| column.origin == origin);
    let [first, second, x, y] = RCCS.map(|(source, target)| has(from, source) && has(to, target));
    first || second || (x && y)
}
