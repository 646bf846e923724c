//! Finding stored generated columns whose values are not what their expressions give today.
//!
//! `ALTER COLUMN … TYPE` casts the values that a generated column has, and does not compute them
//! again. If `gross numeric(10, 2)` is `net * 1.19` and becomes `numeric(12, 4)`, the backend keeps
//! `11.8900` where the store would compute `11.8881`. The catalog has no trace of that, so we look
//! at the rows, once for each expression.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Catalog, Column, Generated, Relation};
use crate::config::quote;

/// Asks whether the expression with the OID `$1` was written by the transaction that created its
/// table, in which case it cannot have drifted. The table's row type has a `pg_depend` row that is
/// never updated, so that row's `xmin` names the creating transaction.
const AS_CREATED: &str = "SELECT EXISTS (SELECT FROM pg_attrdef a JOIN pg_depend d ON refobjid = adrelid \
    WHERE a.oid = $1 AND (classid, refclassid, deptype) = ('pg_type'::regclass, 'pg_class'::regclass, 'i') \
    AND a.xmin = d.xmin)";

/// Remembers which expressions have drifted, so that a table is not scanned at each reading of the
/// catalog. The key is the expression's OID and the table's [`Relation::storage`].
#[derive(Default)]
pub struct Drift(Mutex<HashMap<(u32, String), bool>>);

impl Drift {
    /// Returns the OIDs of the expressions that the store could compute, but that may not give the
    /// values which the backend's rows have.
    pub async fn find(&self, client: &Client, catalog: &Catalog) -> anyhow::Result<HashSet<u32>> {
        let stored = |column: &Column| column.computed().is_some_and(|it| it.stored);
        let relations = catalog.relations.iter().filter(|relation| relation.readable);
        let columns = relations.flat_map(|it| it.columns.iter().map(move |column| (it, column)));
        let columns: Vec<_> = columns.filter(|(_, column)| stored(column)).collect();
        let (known, mut found) = (self.0.lock().clone(), HashMap::new());
        if !columns.is_empty() {
            let mut catalog = catalog.clone();
            catalog.assume_like_store();
            for (relation, column) in columns {
                // The check runs the expression under our own role, so it must not call a user's
                // code.
                if let (Some(generated), Some(spelled)) = (column.computed(), catalog.spell(column))
                    && catalog.is_pure(relation, generated)
                {
                    let key = (generated.id, relation.storage.clone());
                    let has_drifted = match known.get(&key) {
                        Some(&verdict) => verdict,
                        None => {
                            has_drifted_rows(client, relation, column, generated, &spelled).await?
                        }
                    };
                    found.insert(key, has_drifted);
                }
            }
        }
        let drifted = found.iter().filter(|(_, has)| **has).map(|((id, _), _)| *id).collect();
        *self.0.lock() = found;
        Ok(drifted)
    }
}

/// Whether some row may have another value than the expression gives.
async fn has_drifted_rows(
    client: &Client,
    relation: &Relation,
    column: &Column,
    generated: &Generated,
    spelled: &str,
) -> anyhow::Result<bool> {
    let sql = format!(
        "SET LOCAL statement_timeout = '400ms'; \
         SELECT FROM {} WHERE ROW({})::text <> ROW(({})::{spelled})::text LIMIT 1",
        relation.quoted(),
        quote(&column.name),
        generated.expression.as_deref().unwrap_or_default()
    );
    match client.simple_query(&sql).await {
        Ok(replies) => Ok(replies.iter().any(|it| matches!(it, SimpleQueryMessage::Row(_)))),
        // The table is too large to scan within the timeout. We then trust only an expression that
        // has not been touched since the table was created.
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {
            Ok(!client.query_one(AS_CREATED, &[&generated.id]).await?.try_get::<_, bool>(0)?)
        }
        Err(error) if error.as_db_error().is_some() => Ok(true),
        Err(error) => Err(error.into()),
    }
}
