//! The publication is the only lasting object that we create on the backend. This module works out
//! what it lacks, and what it has too much.

use std::sync::Arc;

use anyhow::anyhow;
use tokio_postgres::Client;

use crate::catalog::{Catalog, Published, Relation};
use crate::config::{Config, quote};
use crate::group::Graph;

const OPTIONS: &str =
    "publish = 'insert, update, delete, truncate', publish_via_partition_root = true";

/// From PostgreSQL 18 on, this has stored generated columns streamed like any other.
const GENERATED: &str = "publish_generated_columns = stored";

/// The condition that the row `c` of `pg_class`, or one of its partitions, has no replica identity.
pub(super) const IS_KEYLESS: &str = "EXISTS (
    WITH RECURSIVE parts(oid) AS (
      SELECT c.oid UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = parts.oid WHERE c.relkind = 'p')
    SELECT FROM parts JOIN pg_class p USING (oid)
    WHERE p.relkind = 'r' AND p.relreplident <> 'f' AND NOT EXISTS (
      SELECT FROM pg_index WHERE indrelid = p.oid AND indisvalid AND indimmediate
        AND CASE p.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END))";

/// One change of the publication, which is made in a transaction of its own.
pub(super) enum Step {
    /// Creates it with all its tables, or else empty.
    Create { whole: String, empty: String },
    /// Drops a table that is no longer cached or watched.
    Remove(Published, String),
    /// Sets the options without which the cache would miss changes.
    Options(String),
    /// Makes the stream carry generated columns. This is optional: without it the cache computes
    /// them itself, or does not cache them.
    Generated(String),
    /// Brings a table into the stream, after dropping the entries that are in its way.
    Add(Arc<Relation>, Vec<String>),
}

/// The statements that would make the publication fit the graph.
pub struct Amendments {
    name: String,
    /// In the order in which they are to be made.
    pub(super) steps: Vec<Step>,
    /// The tables that the steps publish.
    added: Vec<u32>,
    /// What lets a proxy that learns create the publication. Its tables are not known beforehand, so
    /// an administrator cannot create it in its place.
    grant: Option<String>,
}

impl Amendments {
    pub fn of(config: &Config, catalog: &Catalog, graph: &Graph) -> Self {
        let name = quote(&config.name);
        let mut all =
            Self { name: config.name.clone(), steps: Vec::new(), added: Vec::new(), grant: None };
        let configured =
            graph.published().chain(graph.excluded.iter().map(|table| &table.relation));
        let wants_generated = catalog.server.major >= 18
            && configured
                .flat_map(|relation| &relation.columns)
                .any(|column| column.computed().is_some_and(|generated| generated.stored));
        // Without ONLY, a child that inherits from the table would be published too. It has no
        // primary key of its parent's, so its updates would fail.
        let only = |table: &Arc<Relation>| format!("ONLY {}", table.quoted());
        let Some(publication) = &catalog.publication else {
            let tables: Vec<_> = graph.published().map(only).collect();
            let head = if tables.is_empty() { "" } else { " FOR TABLE " };
            let more = if wants_generated { format!(", {GENERATED}") } else { String::new() };
            let create =
                |tables| format!("CREATE PUBLICATION {name}{tables} WITH ({OPTIONS}{more});");
            let whole = create(format!("{head}{}", tables.join(", ")));
            all.steps.push(Step::Create { whole, empty: create(String::new()) });
            all.added.extend(graph.published().map(|table| table.oid));
            let (database, role) = (quote(&config.backend.database), quote(&catalog.server.role));
            all.grant = (config.learn.as_ref())
                .map(|_| format!("GRANT CREATE ON DATABASE {database} TO {role};"));
            return all;
        };
        let removal = |table: &Published| {
            format!("ALTER PUBLICATION {name} DROP TABLE ONLY {};", table.spelled)
        };
        let unwanted = publication.tables.iter().filter(|it| graph.relation(it.oid).is_none());
        all.steps.extend(unwanted.map(|table| Step::Remove(table.clone(), removal(table))));
        let set = |options| format!("ALTER PUBLICATION {name} SET ({options});");
        all.steps.extend((!publication.complete).then(|| Step::Options(set(OPTIONS))));
        all.steps.extend(wants_generated.then(|| Step::Generated(set(GENERATED))));
        for relation in graph.published() {
            let listed = publication.tables.iter().find(|table| table.oid == relation.oid);
            // A listed parent would have a cached partition's changes sent under its own name.
            let parents =
                publication.tables.iter().filter(|it| relation.ancestors.contains(&it.oid));
            let in_the_way = parents.chain(listed.filter(|table| table.filtered));
            let mut statements: Vec<_> = in_the_way.map(removal).collect();
            if !relation.published_unlisted && listed.is_none_or(|table| table.filtered) {
                statements.push(format!("ALTER PUBLICATION {name} ADD TABLE {};", only(relation)));
            }
            if !statements.is_empty() {
                all.added.push(relation.oid);
                all.steps.push(Step::Add(Arc::clone(relation), statements));
            }
        }
        all
    }

    /// The statements without which the cache would miss changes.
    pub fn needed(&self) -> Vec<String> {
        let statements = self.steps.iter().flat_map(|step| match step {
            Step::Create { whole: sql, .. } | Step::Options(sql) => std::slice::from_ref(sql),
            Step::Add(_, statements) => statements,
            Step::Remove(..) | Step::Generated(_) => &[],
        });
        let mut needed = Vec::new();
        for statement in statements {
            needed.extend((!needed.contains(statement)).then(|| statement.clone()));
        }
        needed
    }

    /// Whether our role may run [`Self::needed`]. This asks the catalog, because trying the
    /// statements would take locks and race with a running proxy.
    pub async fn are_permitted(&self, client: &Client) -> anyhow::Result<bool> {
        let sql = "SELECT coalesce(
                (SELECT pg_has_role(pubowner, 'USAGE') FROM pg_publication WHERE pubname = $1::text::name),
                has_database_privilege(current_database(), 'CREATE'))
              AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY ($2) AND NOT pg_has_role(relowner, 'USAGE'))";
        Ok(self.needed().is_empty()
            || client.query_one(sql, &[&self.name, &self.added]).await?.try_get(0)?)
    }

    /// The statement that lets our role create the publication, if that is all that is needed.
    pub fn grant(&self) -> Option<&str> {
        self.grant.as_deref().filter(|_| self.added.is_empty())
    }

    /// The error to report if our role may not run [`Self::needed`].
    pub fn refusal(&self) -> anyhow::Error {
        let remedy = match self.grant() {
            Some(sql) => format!("as the database's owner, run: {sql}"),
            None => format!("as the tables' owner, run: {}", self.needed().join(" ")),
        };
        anyhow!("cannot set up the publication (permission denied); {remedy}")
    }
}
