//! The result type of the analysis, whose error is the reason for relaying the statement.

use crate::sql::Reason;

pub type Analysed<T> = Result<T, Reason>;

/// Refuses the statement because the store cannot reproduce `what`.
pub fn refuse<T>(what: impl Into<String>) -> Analysed<T> {
    Err(Reason::Unsafe(what.into()))
}
