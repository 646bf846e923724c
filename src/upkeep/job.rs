//! What the writer asks the fill daemon to read, and what comes back.

use std::sync::Arc;

use tokio_postgres::error::SqlState;

use super::core::Fetched;
use crate::cache::{Generation, Value};
use crate::catalog::{Lsn, Snapshot};
use crate::config::Config;
use crate::store::blames_a_value;

/// A request to read some values of one key column, and all rows that they lead to.
pub struct Job {
    pub generation: Arc<Generation>,
    pub seeds: Vec<Value>,
    /// The replay log's mark when the job was handed out. The log keeps its entries from there on.
    pub mark: usize,
    /// The configuration that the generation was made under.
    pub config: Arc<Config>,
    pub purpose: Purpose,
}

/// Whether the rows are to be cached, or compared with the store for `CACHE VERIFY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Fill,
    Verify,
}

/// The result of a [`Job`].
pub enum Outcome {
    /// The rows were read. They can be merged once the stream has reached `position`, by when it
    /// has delivered every commit that `snapshot` sees.
    Read { fetched: Fetched, snapshot: Snapshot, position: Lsn },
    /// The values lead to more rows or bytes than one fill may have.
    TooLarge,
    /// The read failed, possibly because of one value's rows. The message quotes no data, since any
    /// client may see it.
    Refused(String),
    /// The read failed for a temporary reason, such as a migration.
    Failed(String),
}

impl Outcome {
    pub fn of_error(error: &anyhow::Error) -> Self {
        let why = format!("{error:#}");
        let Some(error) = error.downcast_ref::<tokio_postgres::Error>() else {
            return Self::Failed(why);
        };
        match error.code() {
            Some(state) if blames_a_value(state) || *state == SqlState::QUERY_CANCELED => {
                tracing::debug!("a fill was refused: {why}");
                Self::Refused(format!(
                    "has rows that the backend could not send (SQLSTATE {})",
                    state.code()
                ))
            }
            None if std::error::Error::source(error)
                .is_some_and(<dyn std::error::Error>::is::<std::str::Utf8Error>) =>
            {
                Self::Refused("has a row with bytes that are not text".into())
            }
            _ => Self::Failed(why),
        }
    }
}
