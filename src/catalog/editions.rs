//! The changes of the catalog that a prepared statement does not notice.
//!
//! The backend parses and plans a statement again when something that it uses has changed. But it does
//! not when a function is created that fits a call better, when a text search configuration changes
//! under a constant `to_tsquery('own', 'dogs')`, or when a constant's label passes to another value of
//! its enum. From then on the old statement and a new one of the same text give different replies.

use serde::Deserialize;

/// A kind of thing whose meaning a statement may fix when it is parsed or planned.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Vocabulary {
    Functions,
    TextSearch,
    Labels,
}

/// A hash of each [`Vocabulary`]. They do not depend on which tables are configured, so they can be
/// noted for any statement, and compared across restarts of the cache.
#[derive(Deserialize, Default, Clone, Copy)]
pub struct Editions([i64; 3]);

impl Editions {
    pub fn of(&self, vocabulary: Vocabulary) -> i64 {
        self.0[vocabulary as usize]
    }
}
