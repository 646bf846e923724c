//! The part of a session's state on which the analysis of a statement depends.

/// What a statement's names mean, and who is asking.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Asker {
    pub role: String,
    /// The effective `search_path`, with the implicit schemas.
    pub schemas: Vec<String>,
    /// The same without the implicit schemas, or `None` if one of the others is temporary.
    pub listed_schemas: Option<Vec<String>>,
    /// The names of the session's temporary tables and types.
    pub temporary: Vec<String>,
}
