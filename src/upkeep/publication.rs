//! The publication, which is all that we create on the backend.

use anyhow::bail;
use tokio_postgres::Client;
use tokio_postgres::error::{DbError, SqlState};

use crate::catalog::{Catalog, Published};
use crate::config::quote;
use crate::group::Graph;

const OPTIONS: &str =
    "publish = 'insert, update, delete, truncate', publish_via_partition_root = true";

/// The statements that would make the publication fit the graph.
#[derive(Default)]
pub struct Amendments {
    /// Without these the cache would miss changes.
    pub needed: Vec<String>,
    /// These take out tables that are no longer cached. A published table that has lost its
    /// replica identity refuses the application's updates.
    pub tidying: Vec<String>,
}

impl Amendments {
    pub fn of(name: &str, catalog: &Catalog, graph: &Graph) -> Self {
        let name = quote(name);
        let relations = || graph.tables.iter().map(|table| &table.relation);
        let Some(publication) = &catalog.publication else {
            let tables: Vec<_> = relations().map(|relation| relation.quoted()).collect();
            let tables = if tables.is_empty() {
                String::new()
            } else {
                format!(" FOR TABLE {}", tables.join(", "))
            };
            return Self {
                needed: vec![format!("CREATE PUBLICATION {name}{tables} WITH ({OPTIONS});")],
                tidying: vec![],
            };
        };
        let mut amendments = Self::default();
        if !publication.complete {
            amendments.needed.push(format!("ALTER PUBLICATION {name} SET ({OPTIONS});"));
        }
        let drop = |table: &Published| {
            format!("ALTER PUBLICATION {name} DROP TABLE ONLY {};", table.spelled)
        };
        for table in publication.tables.iter().filter(|table| graph.table_of(table.oid).is_none()) {
            // A parent in the publication would have a cached partition's changes sent under its name.
            let hides = relations().any(|relation| relation.ancestors.contains(&table.oid));
            if hides { &mut amendments.needed } else { &mut amendments.tidying }.push(drop(table));
        }
        for relation in relations().filter(|_| !publication.all_tables) {
            let listed = publication.tables.iter().find(|table| table.oid == relation.oid);
            if listed.is_none_or(|table| table.filtered) {
                amendments.needed.extend(listed.map(drop));
                amendments
                    .needed
                    .push(format!("ALTER PUBLICATION {name} ADD TABLE {};", relation.quoted()));
            }
        }
        amendments
    }

    /// Takes out what it can without waiting, and returns whether anything changed. What a lock
    /// is in the way of, such as that of an index build, remains to be done.
    pub async fn tidy(&mut self, client: &Client) -> bool {
        let mut changed = false;
        for statement in std::mem::take(&mut self.tidying) {
            let sql = format!("SET LOCAL lock_timeout = '10ms'; {statement}");
            match client.batch_execute(&sql).await {
                Ok(()) => changed = true,
                Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                    self.tidying.push(statement);
                }
                Err(error) => {
                    tracing::warn!("{:#}; have its owner run: {statement}", anyhow::anyhow!(error));
                }
            }
        }
        changed
    }

    /// Runs them, and returns whether anything changed.
    pub async fn apply(&mut self, client: &Client) -> anyhow::Result<bool> {
        let changed = self.tidy(client).await;
        self.run_needed(client, "COMMIT").await?;
        Ok(changed || !self.needed.is_empty())
    }

    /// Fails as [`Self::apply`] would, but changes nothing.
    pub async fn rehearse(&self, client: &Client) -> anyhow::Result<()> {
        self.run_needed(client, "ROLLBACK").await
    }

    async fn run_needed(&self, client: &Client, end: &str) -> anyhow::Result<()> {
        if self.needed.is_empty() {
            return Ok(());
        }
        let sql = self.needed.join(" ");
        // Without a BEGIN, a failure leaves no transaction open.
        match client.batch_execute(&format!("{sql} {end}")).await {
            Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                let why = error.as_db_error().map(DbError::message).unwrap_or_default();
                bail!("cannot set up the publication ({why}); as the tables' owner, run: {sql}")
            }
            result => Ok(result?),
        }
    }
}
