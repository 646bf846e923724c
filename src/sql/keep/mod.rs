//! Which statements may have their replies kept.
//!
//! The backend computes a kept reply, so nothing here asks what a statement means. It asks only what
//! the reply can depend on, and that must be no more than the rows of some tables, the parameters,
//! the role, the settings in a session's profile, and parts of the catalog that have a version.
//!
//! ```text
//! SELECT title FROM recent WHERE to_tsvector(title) @@ to_tsquery($1)
//!
//! recent       a view: its definition is examined in turn, and reads film
//! film         a table: its changes end the reply
//! to_tsvector  on the allow-list: it reads default_text_search_config and the dictionaries
//! $1           checked at each execution, since it could be 'now'
//! ```
//!
//! [`outline`] finds the names in a text, and [`examiner`] follows them through the catalog. Neither
//! resolves types, so a name stands for every function or operator that it could mean.

mod calls;
mod clock;
mod examiner;
mod findings;
mod likeness;
mod listed;
mod outline;
#[cfg(test)]
mod tests;
mod words;

use super::lexer::Token;
use super::values::names_the_clock;
use super::{Asker, Likeness, Reason};
use crate::catalog::{Catalog, Dependency, FIRST_USER_OID, Vocabulary, oid};
use examiner::Examiner;
use words::refuse;

/// What the reply to a statement depends on, besides its parameters and the session's profile.
///
/// A statement that has one only reads, whatever its [`super::Effect`] fears of its views and functions.
/// Under a later catalog a reply still holds if the statement gets an equal `Keepable`, and none of
/// the `dependencies` has changed since *before the statement was sent*.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Keepable {
    /// The OIDs of all tables that it reads, also through views and functions, in order.
    pub tables: Vec<u32>,
    pub dependencies: Vec<Dependency>,
    /// What a prepared statement may go on using as it was, after it has changed.
    pub fixes: Vec<Vocabulary>,
    /// What a sample can compare of two replies, if anything.
    pub likeness: Option<Likeness>,
    /// Whether it converts between time zones.
    is_zoned: bool,
}

impl Keepable {
    /// Refuses the parameter types of a Parse message, if their values could mean something else later.
    pub fn check_types(&self, declared: &[u32]) -> Result<(), Reason> {
        let is_fit = |&declared: &u32| match declared {
            oid::TIME | oid::TIME_ARRAY => !self.is_zoned,
            FIRST_USER_OID.. => self.dependencies.contains(&Dependency::Type(declared)),
            _ => listed::is_steady_type(declared),
        };
        if declared.iter().all(is_fit) { Ok(()) } else { refuse("the type of a parameter") }
    }

    /// Refuses the values of one execution, in any format, if one could be read as the current time.
    /// These are its parameters, and the constants that were lifted if its shape was examined.
    pub fn check_values<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Reason> {
        if values.into_iter().any(names_the_clock) {
            return refuse("a value that may name the current time");
        }
        Ok(())
    }
}

/// Examines a statement or its shape. A relation that is beyond the catalog's scope gives
/// [`Reason::NotCached`], with its name as it is written.
pub fn keepable(
    tokens: &[Token<'_>],
    asker: &Asker,
    catalog: &Catalog,
) -> Result<Keepable, Reason> {
    let found = Examiner::examine(tokens, asker, catalog)?;
    if found.tables.is_empty() {
        return Err(Reason::NoTable);
    }
    Ok(Keepable {
        tables: found.tables.into_iter().collect(),
        dependencies: found.dependencies.into_iter().collect(),
        fixes: found.fixes.into_iter().collect(),
        likeness: found
            .likenesses
            .into_iter()
            .reduce(|own, other| Some(own?.max(other?)))
            .flatten(),
        is_zoned: found.is_zoned,
    })
}
