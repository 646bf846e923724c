//! The store's schema: a database, cache tables and control tables like the backend's.

use std::collections::{HashMap, HashSet};

use tokio_postgres::Client;

use super::survey::{Survey, oid_comment};
use super::unfit::{Unfit, blame};
use super::{DATABASE, ExternalStore, READER};
use crate::catalog::{Catalog, Column, Generated, KeyClass, Locale, is_exact_index};
use crate::config::{quote, quote_literal};
use crate::group::{CacheTable, Graph, KeyId};
use crate::sql::cache_schema;
use crate::wire::{Address, connect_daemon};

/// The connection that creates and changes the store's schema, and a record of what it has created.
pub struct Mirror {
    client: Client,
    pub address: Address,
    /// The role that runs clients' queries.
    pub(super) reader: String,
    /// A random value that is also kept in an unlogged table of the store. Crash recovery empties
    /// that table together with the cache tables, so a reader that still finds the token knows that
    /// the rows are there.
    pub(super) token: String,
    survey: Survey,
    /// For each cache table, the statement that created it and those of its indexes.
    tables: HashMap<String, (String, Vec<String>)>,
    /// The keys that have a control table.
    controls: Vec<KeyId>,
}

/// The name of a cache table in the store, as SQL.
pub fn table_name(table: &CacheTable) -> String {
    format!("{}.{}", cache_schema(&table.relation.schema), quote(&table.relation.name))
}

/// The name of a key's control table in the store, as SQL.
pub fn control_name(key: KeyId) -> String {
    format!("accache.control_{}", key.0)
}

impl Mirror {
    /// Creates the store's database anew, in the cluster at `admin`.
    pub async fn create(admin: &Address, locale: &Locale) -> anyhow::Result<Self> {
        let client = connect_daemon(admin, "accache").await?;
        client.batch_execute(&format!("DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE)")).await?;
        client
            .batch_execute(&format!(
                "DROP ROLE IF EXISTS {READER}; CREATE ROLE {READER} LOGIN IN ROLE pg_read_all_data; \
                 ALTER ROLE {READER} SET default_transaction_read_only = on"
            ))
            .await?;
        let create = format!(
            "CREATE DATABASE {DATABASE} TEMPLATE template0 ENCODING {}",
            quote_literal(&locale.encoding)
        );
        let name = quote_literal(locale.name.as_deref().unwrap_or_default());
        let provider = match locale.provider.as_str() {
            "i" => format!("LOCALE_PROVIDER icu ICU_LOCALE {name}"),
            "b" => format!("LOCALE_PROVIDER builtin BUILTIN_LOCALE {name}"),
            _ => String::new(),
        };
        let (collate, ctype) = (quote_literal(&locale.collate), quote_literal(&locale.ctype));
        if client
            .batch_execute(&format!("{create} LC_COLLATE {collate} LC_CTYPE {ctype} {provider}"))
            .await
            .is_err()
        {
            client.batch_execute(&create).await?;
        }
        let mut address = admin.clone();
        address.database = DATABASE.into();
        let client = connect_daemon(&address, "accache").await?;
        client.batch_execute("SET search_path = pg_catalog").await?;
        Self::open(client, address, READER.into()).await
    }

    /// Empties an external database, and makes a new store of it.
    pub async fn adopt(external: ExternalStore) -> anyhow::Result<Self> {
        external.empty().await?;
        let reader = external.address.user.clone();
        Self::open(external.client, external.address, reader).await
    }

    async fn open(client: Client, address: Address, reader: String) -> anyhow::Result<Self> {
        let token = format!("{:032x}", fastrand::u128(..));
        let create = "CREATE SCHEMA accache_store; CREATE UNLOGGED TABLE accache_store.token";
        client.batch_execute(&format!("{create} AS SELECT text '{token}' AS token")).await?;
        let (survey, (tables, controls)) = (Survey::new(&client).await?, Default::default());
        Ok(Self { client, address, reader, token, survey, tables, controls })
    }

    /// Whether the connection that holds our claim on the database is gone.
    pub fn is_lost(&self) -> bool {
        self.client.is_closed()
    }

    /// Notes in `catalog` what the store can do, and gives the store the types that it needs.
    pub async fn survey(&mut self, catalog: &mut Catalog) -> anyhow::Result<()> {
        self.survey.run(&self.client, catalog).await
    }

    /// Creates and drops tables until they fit `graph`, and returns those that the store refuses. A
    /// cache table keeps its rows if its definition is unchanged and its OID is in `intact`. The
    /// others are taken out of `intact`. All control tables start empty.
    pub async fn build(
        &mut self,
        catalog: &Catalog,
        graph: &Graph,
        intact: &mut HashSet<u32>,
    ) -> anyhow::Result<Vec<Unfit>> {
        let mut before = std::mem::take(&mut self.tables);
        let mut unfit = Vec::new();
        for (id, table) in graph.table_ids().zip(&graph.tables) {
            let (name, keep) = (table_name(table), intact.contains(&table.relation.oid));
            let definition = table_definition(catalog, table);
            let old = before.remove(&name).filter(|(old, _)| keep && *old == definition);
            let indexes = match &old {
                // The definitions of a locked table's indexes could not be read.
                Some((_, indexes)) if !table.relation.locked_by.is_empty() => indexes.clone(),
                _ => index_definitions(graph, table),
            };
            if old.is_none() {
                intact.remove(&table.relation.oid);
                let schema = cache_schema(&table.relation.schema);
                let sql =
                    format!("CREATE SCHEMA IF NOT EXISTS {schema}; DROP TABLE IF EXISTS {name}");
                self.client.batch_execute(&sql).await?;
                if let Err(error) = self.client.batch_execute(&definition).await {
                    unfit.push((id, blame(table, error)?));
                    continue;
                }
            }
            if old.is_none_or(|(_, old)| old != indexes) {
                self.replace_indexes(&name, &indexes).await?;
            }
            self.tables.insert(name, (definition, indexes));
        }
        let mut sql: Vec<_> =
            before.keys().map(|name| format!("DROP TABLE IF EXISTS {name}")).collect();
        sql.extend(self.controls.drain(..).map(|key| format!("DROP TABLE {}", control_name(key))));
        sql.push("CREATE SCHEMA IF NOT EXISTS accache".into());
        for key in graph.key_ids().filter(|&key| graph[key].is_control()) {
            self.controls.push(key);
            // A B-tree refuses long values, and a hash index takes any length.
            sql.push(format!(
                "CREATE UNLOGGED TABLE {0} (value text COLLATE \"C\" NOT NULL, loaded timestamptz, last_used timestamptz, hits int8); \
                 CREATE INDEX ON {0} USING hash (value); COMMENT ON TABLE {0} IS {1}",
                control_name(key),
                quote_literal(&graph.label(key))
            ));
        }
        self.client.batch_execute(&sql.join("; ")).await?;
        Ok(unfit)
    }

    async fn replace_indexes(&self, table: &str, indexes: &[String]) -> anyhow::Result<()> {
        let present = "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = $1::text::regclass AND NOT indisunique";
        for row in self.client.query(present, &[&table]).await? {
            self.client
                .batch_execute(&format!("DROP INDEX {}", row.try_get::<_, &str>(0)?))
                .await?;
        }
        for index in indexes {
            // An index that calls a user's function cannot be built in the store. We can go on
            // without it, since no answer depends on an index.
            if let Err(error) = self.client.batch_execute(index).await {
                tracing::debug!("skipping an index of {table}: {:#}", anyhow::anyhow!(error));
            }
        }
        Ok(())
    }
}

/// A column's type in its cache table. An opaque column becomes plain text, unless it is of a key
/// class other than an enum. Such a column needs its type's own equality, because we name rows by
/// canonical values: the `char(4)` `'ab  '` is deleted as `'ab'`.
pub fn column_type(catalog: &Catalog, column: &Column) -> String {
    catalog.store_type(column).unwrap_or_else(|_| match catalog.identity_class(column) {
        Some(KeyClass::Enum(_)) | None => "text".into(),
        Some(class) => catalog.widest(class),
    })
}

fn table_definition(catalog: &Catalog, table: &CacheTable) -> String {
    let relation = &table.relation;
    let mut parts = Vec::new();
    for column in &relation.columns {
        let computed = column.computed().filter(|_| catalog.store_type(column).is_ok());
        let clause = computed.map(Generated::clause).unwrap_or_default();
        parts.push(format!("{} {} {clause}", quote(&column.name), column_type(catalog, column)));
    }
    if let Some(identity) = relation.identity() {
        let columns = relation.positions(identity).unwrap_or_default();
        let names: Vec<_> = columns.iter().map(|&at| quote(&relation.columns[at].name)).collect();
        // A primary key must stay one: `SELECT name FROM t GROUP BY id` is valid only if `id` is
        // the primary key, and not if it is merely unique.
        parts.push(format!(
            "{} ({})",
            if identity.primary { "PRIMARY KEY" } else { "UNIQUE" },
            names.join(", ")
        ));
    }
    let (name, oid_comment) = (table_name(table), oid_comment(catalog, &relation.columns));
    format!(
        "CREATE UNLOGGED TABLE {name} ({}) WITH (fillfactor = 90) {oid_comment}",
        parts.join(", ")
    )
}

/// The statements that create a cache table's indexes: the backend's exact ones other than the
/// replica identity, and one for each fill column or RCC target that has none. None is unique here, since a
/// batch writes its rows in any order and may violate uniqueness on the way.
fn index_definitions(graph: &Graph, table: &CacheTable) -> Vec<String> {
    let relation = &table.relation;
    let others = relation.indexes.iter().filter(|&index| Some(index) != relation.identity());
    let exact = others.filter(|index| is_exact_index(&index.method));
    let mut methods: Vec<_> = exact.filter_map(|index| index.definition.clone()).collect();
    methods.extend(table.keys.iter().filter(|&&key| graph.needs_index_in_store(key)).map(|&key| {
        let names: Vec<_> =
            graph[key].columns.iter().map(|&at| quote(&relation.columns[at].name)).collect();
        format!("USING {} ({})", if names.len() == 1 { "hash" } else { "btree" }, names.join(", "))
    }));
    methods.iter().map(|method| format!("CREATE INDEX ON {} {method}", table_name(table))).collect()
}
