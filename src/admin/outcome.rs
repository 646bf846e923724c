//! What an admin statement gives the client.

/// A statement's rows, as text.
pub type Rows = Vec<Vec<Option<String>>>;

/// An error for the client: its SQLSTATE and its message.
pub struct Refusal(pub &'static str, pub String);

/// What can be said of a statement before it has run.
pub struct Description {
    /// The names of its result's columns. It has none if it returns no rows.
    pub columns: &'static [&'static str],
    /// Its command tag.
    pub tag: &'static str,
}
