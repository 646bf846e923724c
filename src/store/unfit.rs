//! Telling a table that the store cannot have from a fault of the store.

use crate::group::{CacheTable, TableId};

/// A table that the store cannot create or write to, and the SQLSTATE with which it said so.
pub type Unfit = (TableId, String);

/// The SQLSTATE of an error in setting up `table`. Fails if the store is to blame and not the
/// table: for its connection, a deadlock, its resources, a lock, a shutdown or its files.
pub fn blame(table: &CacheTable, error: tokio_postgres::Error) -> anyhow::Result<String> {
    const PASSING: [&str; 6] = ["08", "40", "53", "55", "57", "58"];
    let state = error.code().map(|state| state.code().to_owned());
    let Some(state) = state.filter(|it| !PASSING.iter().any(|class| it.starts_with(class))) else {
        return Err(error.into());
    };
    let (label, error) = (table.relation.label(), anyhow::anyhow!(error));
    tracing::debug!("the store cannot hold {label}: {error:#}");
    Ok(state)
}
