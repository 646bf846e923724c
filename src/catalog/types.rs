//! The backend's data types, and the functions, operators and casts that users have defined on them.

use serde::Deserialize;

use super::relation::Column;
use crate::config::quote;

/// A type that a column has, or that is inside such a type.
#[derive(Deserialize, Default, Clone)]
pub struct Type {
    pub schema: String,
    pub name: String,
    /// `pg_type.typtype`, and `t` for the row type of a table.
    pub kind: char,
    /// A domain's base type or an array's element type.
    pub inner: Option<u32>,
    /// A domain's base type as SQL.
    pub base_spelled: Option<String>,
    /// An enum's labels, in their order.
    pub labels: Vec<String>,
    /// A composite type's fields.
    pub fields: Vec<Column>,
    pub extension: Option<Extension>,
}

impl Type {
    pub fn is_citext(&self) -> bool {
        self.name == "citext" && self.extension.as_ref().is_some_and(|it| it.name == "citext")
    }

    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }
}

/// The extension that a type belongs to.
#[derive(Deserialize, Clone, PartialEq, Eq)]
pub struct Extension {
    pub name: String,
    pub schema: String,
    pub version: String,
}

/// A user's function or operator, or a type whose name could be taken for a function's.
#[derive(Deserialize, Default, Clone)]
pub struct Overload {
    pub schema: String,
    pub extension: Option<String>,
    pub immutable: bool,
    /// For each argument, its type if that is a user's base type or enum to which nothing is
    /// converted implicitly. Only an operand of that very type, or an untyped literal, can then
    /// match. `None` means that any operand might.
    pub exclusive: Vec<Option<u32>>,
    /// Whether it can be called with a row alone, which `t.f` does if `t` has no column `f`.
    pub takes_row: bool,
    pub body: Option<Body>,
}

/// The definition of a user's SQL function that is not volatile, and that runs with its caller's role
/// and settings. It then reads in the snapshot of the query that calls it.
#[derive(Deserialize, Default, Clone)]
pub struct Body {
    pub text: String,
    /// Whether its names were looked up when it was created. The text then has them all qualified,
    /// and starts with `RETURN` or `BEGIN ATOMIC`.
    pub is_parsed: bool,
    /// Whether it is declared `IMMUTABLE`, so that a plan may hold its result as a constant.
    pub is_immutable: bool,
    /// The roles that lack `EXECUTE` on it.
    pub not_granted: Vec<String>,
    /// The defaults of its arguments, as a list of expressions.
    pub defaults: Option<String>,
    /// The types of its arguments and results, apart from the row types of relations.
    pub types: Vec<u32>,
    /// The relations that give their row types to the others.
    pub row_types: Vec<u32>,
}

/// A user's cast.
#[derive(Deserialize, Clone)]
pub struct Cast {
    pub source: u32,
    pub target: u32,
    /// Whether the source is a composite type or the row type of a relation.
    pub is_of_row: bool,
    pub extension: Option<String>,
}
