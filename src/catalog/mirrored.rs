//! The features of the backend that the store has been found to reproduce.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

#[derive(Default, Clone)]
pub struct Mirrored {
    /// Whether the store orders and folds text as the backend's default collation does.
    pub default_collation: bool,
    /// Whether the store is of another major version than the backend.
    pub other_version: bool,
    pub major: u32,
    pub collations: HashSet<String>,
    pub extensions: HashSet<String>,
    /// The store's OID for each of the backend's user-defined types that it has.
    pub types: HashMap<u32, u32>,
    /// Types, as SQL, whose modifiers it does not accept.
    pub refused_types: HashSet<String>,
    /// The generated columns that it computes, by [`super::Generated::id`].
    pub computed: HashSet<u32>,
    /// The names and abbreviations of its time zones, in lower case.
    pub zone_names: Arc<HashSet<String>>,
}
