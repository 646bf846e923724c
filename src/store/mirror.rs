//! The store's schema: a database, types, cache tables and control tables like the backend's.

use std::collections::HashMap;

use tokio_postgres::Client;

use super::given::MARK;
use super::{DATABASE, Given, READER};
use crate::catalog::{Catalog, Column, FIRST_USER_OID, LOCALE_SQL, Locale, Type};
use crate::config::{quote, quote_literal};
use crate::group::{CacheTable, Graph, KeyId};
use crate::sql::cache_schema;
use crate::wire::{Address, connect_daemon};

pub struct Mirror {
    client: Client,
    pub address: Address,
    /// The role that runs clients' queries.
    pub(super) reader: String,
    /// It stands in an unlogged table, and so is lost whenever the cached rows are.
    pub(super) token: String,
    /// For each user-defined type, the statement that created it.
    types: HashMap<String, String>,
    /// For each cache table, the statement that created it and those of its indexes.
    tables: HashMap<String, (String, Vec<String>)>,
    /// The keys that have a control table.
    controls: Vec<KeyId>,
}

pub fn table_name(table: &CacheTable) -> String {
    format!("{}.{}", cache_schema(&table.relation.schema), quote(&table.relation.name))
}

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

    /// Makes a new store of a database that is given to us.
    pub async fn adopt(given: Given) -> anyhow::Result<Self> {
        given.empty().await?;
        let reader = given.address.user.clone();
        Self::open(given.client, given.address, reader).await
    }

    async fn open(client: Client, address: Address, reader: String) -> anyhow::Result<Self> {
        let token = format!("{:032x}", fastrand::u128(..));
        let create = "CREATE SCHEMA accache_store; CREATE UNLOGGED TABLE accache_store.token";
        client.batch_execute(&format!("{create} AS SELECT text '{token}' AS token")).await?;
        let (types, tables, controls) = Default::default();
        Ok(Self { client, address, reader, token, types, tables, controls })
    }

    /// Whether the connection that holds our claim on the database is gone.
    pub fn is_lost(&self) -> bool {
        self.client.is_closed()
    }

    /// Creates the types that the catalog's tables need, and notes in it what the store can do.
    /// A type that has changed is dropped, with the cache tables' columns of that type.
    pub async fn survey(&mut self, catalog: &mut Catalog) -> anyhow::Result<()> {
        let own: String = self
            .client
            .query_one(&format!("SELECT ({LOCALE_SQL})::text"), &[])
            .await?
            .try_get(0)?;
        let mut own: Locale = serde_json::from_str(&own)?;
        let backend = &catalog.server.locale;
        // PostgreSQL 14 does not record the version.
        if own.version.is_none() || backend.version.is_none() {
            own.version.clone_from(&backend.version);
        }
        catalog.mirrored.default_collation = own == *backend;
        let major = "SELECT (current_setting('server_version_num')::int / 10000)::oid";
        let major: u32 = self.client.query_one(major, &[]).await?.try_get(0)?;
        catalog.mirrored.other_version = major != catalog.server.major;
        catalog.mirrored.collations.extend(["C".into(), "POSIX".into()]);
        let version = "SELECT pg_collation_actual_version(oid) FROM pg_collation WHERE oid = to_regcollation($1)";
        for collation in catalog
            .relations
            .iter()
            .flat_map(|relation| &relation.columns)
            .flat_map(|column| &column.collation)
        {
            let found = self.client.query_opt(version, &[&quote(&collation.name)]).await?;
            if collation.deterministic
                && found.is_some_and(|row| row.get::<_, Option<String>>(0) == collation.version)
            {
                catalog.mirrored.collations.insert(collation.name.clone());
            }
        }
        let mut ordered = Vec::new();
        catalog.types.keys().for_each(|&oid| catalog.type_closure(oid, &mut ordered));
        for oid in ordered.into_iter().filter(|&oid| oid >= FIRST_USER_OID) {
            let found = catalog.types[&oid].clone();
            let Some(twin) = self.mirror_type(catalog, &found).await? else { continue };
            catalog.mirrored.types.insert(oid, twin);
            catalog.mirrored.extensions.extend(found.extension.map(|extension| extension.name));
        }
        Ok(())
    }

    /// The store's OID for the type, if it can have one like it.
    async fn mirror_type(
        &mut self,
        catalog: &Catalog,
        found: &Type,
    ) -> anyhow::Result<Option<u32>> {
        let twin =
            async |client: &Client, sql: &str, name: &(dyn tokio_postgres::types::ToSql + Sync)| {
                anyhow::Ok(client.query_one(sql, &[name]).await?.try_get::<_, Option<u32>>(0)?)
            };
        match (found.kind, found.inner) {
            ('d', _) => return Ok(None),
            (_, Some(element)) => {
                let Some(element) = catalog.mirrored.types.get(&element) else { return Ok(None) };
                return twin(&self.client, "SELECT typarray FROM pg_type WHERE oid = $1", element)
                    .await;
            }
            _ => {}
        }
        let name = found.quoted();
        let Some(definition) = type_definition(catalog, found) else { return Ok(None) };
        let known = self.types.get(&name) == Some(&definition);
        if !known {
            let drop = match &found.extension {
                Some(extension) if self.types.contains_key(&name) => {
                    format!("DROP EXTENSION {} CASCADE", quote(&extension.name))
                }
                Some(_) => String::new(),
                None => format!("DROP TYPE IF EXISTS {name} CASCADE"),
            };
            let schema = quote(
                found.extension.as_ref().map_or(&found.schema, |extension| &extension.schema),
            );
            let schema = format!("CREATE SCHEMA IF NOT EXISTS {schema}");
            let schema = if found.schema == "pg_catalog" { "" } else { &schema };
            let made = match &found.extension {
                Some(extension) => format!("EXTENSION {}", quote(&extension.name)),
                None => format!("TYPE {name}"),
            };
            let sql = format!("{schema}; {drop}; {definition}; COMMENT ON {made} IS '{MARK}'");
            match self.client.batch_execute(&sql).await {
                Ok(()) => self.types.insert(name.clone(), definition),
                Err(error) if error.as_db_error().is_some() => {
                    tracing::warn!(
                        "the store cannot have type {name}, so queries on it are relayed: {:#}",
                        anyhow::anyhow!(error)
                    );
                    return Ok(None);
                }
                Err(error) => return Err(error.into()),
            };
        }
        twin(&self.client, "SELECT to_regtype($1)::oid", &name).await
    }

    /// Makes the tables fit `graph`. Returns for each whether it was left as it was, with its rows,
    /// which `keep` must allow. All control tables start empty.
    pub async fn build(
        &mut self,
        catalog: &Catalog,
        graph: &Graph,
        keep: &[bool],
    ) -> anyhow::Result<Vec<bool>> {
        let mut before = std::mem::take(&mut self.tables);
        let mut kept = Vec::new();
        for (table, &keep) in graph.tables.iter().zip(keep) {
            let name = table_name(table);
            let (definition, indexes) =
                (table_definition(catalog, table), index_definitions(graph, table));
            let old = before.remove(&name).filter(|(old, _)| keep && *old == definition);
            kept.push(old.is_some());
            if old.is_none() {
                let schema = cache_schema(&table.relation.schema);
                let sql = format!(
                    "CREATE SCHEMA IF NOT EXISTS {schema}; DROP TABLE IF EXISTS {name}; {definition}"
                );
                self.client.batch_execute(&sql).await?;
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
            // A hash index takes values of any length.
            sql.push(format!(
                "CREATE UNLOGGED TABLE {0} (value text COLLATE \"C\" NOT NULL, loaded timestamptz, last_used timestamptz, hits int8); \
                 CREATE INDEX ON {0} USING hash (value); COMMENT ON TABLE {0} IS {1}",
                control_name(key),
                quote_literal(&graph.label(key))
            ));
        }
        self.client.batch_execute(&sql.join("; ")).await?;
        Ok(kept)
    }

    async fn replace_indexes(&self, table: &str, indexes: &[String]) -> anyhow::Result<()> {
        let present = "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = $1::text::regclass AND NOT indisunique";
        for row in self.client.query(present, &[&table]).await? {
            self.client
                .batch_execute(&format!("DROP INDEX {}", row.try_get::<_, &str>(0)?))
                .await?;
        }
        for index in indexes {
            // An index on a user's function cannot be had, and no answer depends on an index.
            if let Err(error) = self.client.batch_execute(index).await {
                tracing::debug!("skipping an index of {table}: {:#}", anyhow::anyhow!(error));
            }
        }
        Ok(())
    }
}

fn type_definition(catalog: &Catalog, found: &Type) -> Option<String> {
    let name = found.quoted();
    match (&found.extension, found.kind) {
        (Some(extension), _) => {
            let (name, schema, version) = (
                quote(&extension.name),
                quote(&extension.schema),
                quote_literal(&extension.version),
            );
            Some(format!("CREATE EXTENSION IF NOT EXISTS {name} SCHEMA {schema} VERSION {version}"))
        }
        (None, 'e') => {
            let labels: Vec<_> = found.labels.iter().map(|label| quote_literal(label)).collect();
            Some(format!("CREATE TYPE {name} AS ENUM ({})", labels.join(", ")))
        }
        (None, 'c') => {
            let field = |field: &Column| {
                Some(format!("{} {}", quote(&field.name), catalog.store_type(field)?))
            };
            let fields = found.fields.iter().map(field).collect::<Option<Vec<_>>>()?;
            Some(format!(
                "CREATE TYPE {name} AS ({}) {}",
                fields.join(", "),
                twins(catalog, &found.fields)
            ))
        }
        _ => None,
    }
}

/// A comment with the store's OIDs of the columns' types. It makes a definition differ from its
/// earlier self when one of those has been created anew.
fn twins(catalog: &Catalog, columns: &[Column]) -> String {
    let mut types = Vec::new();
    for column in columns {
        catalog.type_closure(column.type_oid, &mut types);
    }
    format!(
        "/* {:?} */",
        types.iter().filter_map(|oid| catalog.mirrored.types.get(oid)).collect::<Vec<_>>()
    )
}

fn table_definition(catalog: &Catalog, table: &CacheTable) -> String {
    let relation = &table.relation;
    let mut parts = Vec::new();
    for column in &relation.columns {
        let name = quote(&column.name);
        parts.push(match (catalog.store_type(column), &column.generated) {
            (None, _) => format!("{name} text"),
            (Some(spelled), None) => format!("{name} {spelled}"),
            (Some(spelled), Some(generated)) => {
                format!("{name} {spelled} GENERATED ALWAYS AS ({}) STORED", generated.expression)
            }
        });
    }
    if let Some(identity) = relation.identity() {
        let columns = relation.positions(identity).unwrap_or_default();
        let names: Vec<_> = columns.iter().map(|&at| quote(&relation.columns[at].name)).collect();
        // `GROUP BY` a primary key lets a query show the other columns.
        parts.push(format!(
            "{} ({})",
            if identity.primary { "PRIMARY KEY" } else { "UNIQUE" },
            names.join(", ")
        ));
    }
    let (name, twins) = (table_name(table), twins(catalog, &relation.columns));
    format!("CREATE UNLOGGED TABLE {name} ({}) WITH (fillfactor = 90) {twins}", parts.join(", "))
}

/// The backend's other indexes, and one for each control column that has none. None is unique
/// here, since a batch writes its rows in any order.
fn index_definitions(graph: &Graph, table: &CacheTable) -> Vec<String> {
    let relation = &table.relation;
    let others = relation.indexes.iter().filter(|&index| Some(index) != relation.identity());
    let mut methods: Vec<_> = others.map(|index| index.method.clone()).collect();
    methods.extend(table.keys.iter().filter(|&&key| graph.lacks_index(key)).map(|&key| {
        let names: Vec<_> =
            graph[key].columns.iter().map(|&at| quote(&relation.columns[at].name)).collect();
        format!("USING {} ({})", if names.len() == 1 { "hash" } else { "btree" }, names.join(", "))
    }));
    methods.iter().map(|method| format!("CREATE INDEX ON {} {method}", table_name(table))).collect()
}
