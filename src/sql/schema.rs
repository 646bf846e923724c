//! The names of the store's schemas, which the rewritten statements refer to.

/// The schema, as SQL, that holds the store's copies of the tables in the backend's `schema`.
///
/// It is on no `search_path`, so a table name that the rewrite had missed would fail in the store
/// and be relayed, and could never read a partial table unproved.
pub fn cache_schema(schema: &str) -> String {
    use std::hash::BuildHasher;
    const MAX_NAME: usize = 63;
    let mut name = format!("cache.{schema}");
    if name.len() > MAX_NAME {
        name = format!("cache.{:x}", foldhash::quality::FixedState::default().hash_one(schema));
    }
    crate::config::quote(&name)
}
