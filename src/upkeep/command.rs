//! What sessions and admin commands ask of the writer.

use tokio::sync::oneshot;

use super::usage::Usage;
use crate::cache::{GenerationId, Value};
use crate::catalog::Key;

/// Receives the result of a command, with a message for the client if it failed.
pub type Done = oneshot::Sender<Result<(), String>>;

/// A request to the writer. A [`Value`] names its column by an id in one generation's graph, so
/// values come with the id of that generation.
pub enum Command {
    /// A query missed on these fill values. The writer may load them, and does not reply.
    Wish(GenerationId, Vec<Value>),
    /// Loads the values, and replies once they are complete in the store.
    Load(GenerationId, Vec<Value>, Done),
    Evict(GenerationId, Vec<Value>, Done),
    /// Evicts every fill value, and loads the whole tables anew.
    Flush(Done),
    /// Lists the loaded fill values, hottest first, with the names of their columns.
    List(oneshot::Sender<Vec<(String, Key, Usage)>>),
    /// Lists up to this many values to load after a restart, whether or not they are loaded yet.
    Hottest(usize, oneshot::Sender<Vec<(String, Key)>>),
    Verify(VerifyReply),
}

pub const SCHEMA_CHANGED: &str = "the schema has just changed; try again";

/// Receives what `CACHE VERIFY` found, or why it could not finish.
pub type VerifyReply = oneshot::Sender<Result<Vec<Violation>, String>>;

/// One finding of `CACHE VERIFY`: the table, the row or value in it, and what is wrong.
pub type Violation = [String; 3];
