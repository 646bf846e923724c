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
}

/// A user's cast.
#[derive(Deserialize, Clone)]
pub struct Cast {
    pub source: u32,
    pub target: u32,
    pub extension: Option<String>,
}
