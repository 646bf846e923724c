//! The features of the backend that the store has been found to reproduce.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// What the store does exactly as the backend does. A query that needs anything else is relayed.
#[derive(Default, Clone)]
pub struct Mirrored {
    /// Whether the store orders and folds text as the backend's default collation does.
    pub default_collation: bool,
    /// Whether the store is of another major version than the backend.
    pub other_version: bool,
    /// The store's major version.
    pub major: u32,
    /// The collations that order text alike on both servers.
    pub collations: HashSet<String>,
    /// The extensions that the store has in the backend's version.
    pub extensions: HashSet<String>,
    /// The store's OID for each of the backend's user-defined types that it has.
    pub types: HashMap<u32, u32>,
    /// The types, as SQL, whose modifiers the store does not accept, such as `numeric(2,-1)` on 14.
    pub refused_types: HashSet<String>,
    /// The generated columns that the store computes, by [`super::Generated::id`].
    pub computed: HashSet<u32>,
    /// The names and abbreviations of the store's time zones, in lower case.
    pub zone_names: Arc<HashSet<String>>,
}
