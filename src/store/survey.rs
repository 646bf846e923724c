//! Finding out what the store can do as the backend does, and giving it the types that it needs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio_postgres::Client;

use super::external::MARK;
use crate::catalog::{Catalog, Column, FIRST_USER_OID, LOCALE_SQL, Locale, Relation, Type};
use crate::config::{quote, quote_literal};
use crate::sql;

/// What earlier surveys have created in the store and found out about it, so that they need not be
/// repeated.
pub struct Survey {
    /// For each user-defined type, the statement that created it.
    types: HashMap<String, String>,
    /// Whether the store accepts a type with its modifier, such as `numeric(2, -1)`.
    modifiers: HashMap<String, bool>,
    zone_names: Arc<HashSet<String>>,
}

impl Survey {
    pub async fn new(client: &Client) -> anyhow::Result<Self> {
        let zones = "SELECT lower(name COLLATE \"C\") FROM pg_timezone_names \
            UNION SELECT lower(abbrev COLLATE \"C\") FROM pg_timezone_abbrevs";
        let zones = client.query(zones, &[]).await?;
        let zone_names = zones.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
        Ok(Self {
            types: HashMap::new(),
            modifiers: HashMap::new(),
            zone_names: Arc::new(zone_names),
        })
    }

    /// Creates the types that the catalog's tables need, and notes in it what the store can do.
    /// A type that has changed is dropped, with the cache tables' columns of that type.
    pub async fn run(&mut self, client: &Client, catalog: &mut Catalog) -> anyhow::Result<()> {
        let major = "SELECT (current_setting('server_version_num')::int / 10000)::oid";
        catalog.mirrored.major = client.query_one(major, &[]).await?.try_get(0)?;
        catalog.mirrored.other_version = catalog.mirrored.major != catalog.server.major;
        catalog.mirrored.zone_names = Arc::clone(&self.zone_names);
        compare_collations(client, catalog).await?;
        let mut ordered = Vec::new();
        catalog.types.keys().for_each(|&oid| catalog.type_closure(oid, &mut ordered));
        ordered.retain(|&oid| oid >= FIRST_USER_OID && catalog.is_listed(oid));
        for oid in ordered {
            let found = catalog.types[&oid].clone();
            let Some(store_oid) = self.mirror_type(client, catalog, &found).await? else {
                continue;
            };
            catalog.mirrored.types.insert(oid, store_oid);
            catalog.mirrored.extensions.extend(found.extension.map(|extension| extension.name));
        }
        let relations = catalog.relations.clone();
        let columns = || relations.iter().flat_map(|it| it.columns.iter().map(move |c| (it, c)));
        for (_, column) in columns() {
            self.try_modifier(client, catalog, column).await?;
        }
        for (relation, column) in columns() {
            if let Some(generated) = column.computed()
                && can_compute(client, catalog, relation, column).await?
            {
                catalog.mirrored.computed.insert(generated.id);
            }
        }
        Ok(())
    }

    /// Notes in the catalog if the store refuses the modifier of the column's type.
    async fn try_modifier(
        &mut self,
        client: &Client,
        catalog: &mut Catalog,
        column: &Column,
    ) -> anyhow::Result<()> {
        let Some(spelled) = catalog.spell(column).filter(|spelled| spelled.contains('(')) else {
            return Ok(());
        };
        if !self.modifiers.contains_key(&spelled) {
            let accepted = succeeds(client, &format!("SELECT NULL::{spelled}")).await?;
            self.modifiers.insert(spelled.clone(), accepted);
        }
        if !self.modifiers[&spelled] {
            catalog.mirrored.refused_types.insert(spelled);
        }
        Ok(())
    }

    /// Creates the type in the store unless it is there already, and returns its OID there. Returns
    /// `None` if the store cannot have it, and for a domain, whose base type is used instead.
    async fn mirror_type(
        &mut self,
        client: &Client,
        catalog: &Catalog,
        found: &Type,
    ) -> anyhow::Result<Option<u32>> {
        let store_oid =
            async |client: &Client, sql: &str, name: &(dyn tokio_postgres::types::ToSql + Sync)| {
                anyhow::Ok(client.query_one(sql, &[name]).await?.try_get::<_, Option<u32>>(0)?)
            };
        match (found.kind, found.inner) {
            ('d', _) => return Ok(None),
            (_, Some(element)) => {
                let Some(element) = catalog.mirrored.types.get(&element) else { return Ok(None) };
                return store_oid(client, "SELECT typarray FROM pg_type WHERE oid = $1", element)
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
            match client.batch_execute(&sql).await {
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
        store_oid(client, "SELECT to_regtype($1)::oid", &name).await
    }
}

/// Whether the store runs `sql` without an error.
async fn succeeds(client: &Client, sql: &str) -> anyhow::Result<bool> {
    match client.batch_execute(sql).await {
        Err(error) if error.as_db_error().is_none() => Err(error.into()),
        result => Ok(result.is_ok()),
    }
}

/// Notes in the catalog which collations order text in the store as they do on the backend.
async fn compare_collations(client: &Client, catalog: &mut Catalog) -> anyhow::Result<()> {
    let own = client.query_one(&format!("SELECT ({LOCALE_SQL})::text"), &[]).await?;
    let mut own: Locale = serde_json::from_str(own.try_get(0)?)?;
    let backend = &catalog.server.locale;
    // PostgreSQL 14 does not record the version.
    if own.version.is_none() || backend.version.is_none() {
        own.version.clone_from(&backend.version);
    }
    catalog.mirrored.default_collation = own == *backend;
    catalog.mirrored.collations.extend(["C".into(), "POSIX".into()]);
    let version =
        "SELECT pg_collation_actual_version(oid) FROM pg_collation WHERE oid = to_regcollation($1)";
    for collation in catalog
        .relations
        .iter()
        .flat_map(|relation| &relation.columns)
        .flat_map(|column| &column.collation)
    {
        let found = client.query_opt(version, &[&quote(&collation.name)]).await?;
        if collation.deterministic
            && found.is_some_and(|row| row.get::<_, Option<String>>(0) == collation.version)
        {
            catalog.mirrored.collations.insert(collation.name.clone());
        }
    }
    Ok(())
}

/// Whether the store gets the backend's values for a generated column by computing them again.
async fn can_compute(
    client: &Client,
    catalog: &Catalog,
    relation: &Relation,
    column: &Column,
) -> anyhow::Result<bool> {
    let (Some(generated), Ok(spelled)) = (column.computed(), catalog.value_type(column)) else {
        return Ok(false);
    };
    let mirrored = &catalog.mirrored;
    if !catalog.is_pure(relation, generated)
        || !mirrored.default_collation
        || (mirrored.other_version
            && !generated.expression.as_deref().is_some_and(sql::is_version_stable))
    {
        return Ok(false);
    }
    // The expression may still name something that the store lacks, such as a domain. To find out,
    // we create a table with the column and drop it again.
    let inputs = relation.columns.iter().filter(|input| generated.inputs.contains(&input.number));
    let mut parts: Vec<_> = inputs
        .filter_map(|input| {
            Some(format!("{} {}", quote(&input.name), catalog.store_type(input).ok()?))
        })
        .collect();
    parts.push(format!("{} {spelled} {}", quote(&column.name), generated.clause()));
    let table = "accache_store.trial";
    succeeds(
        client,
        &format!("CREATE UNLOGGED TABLE {table} ({}); DROP TABLE {table}", parts.join(", ")),
    )
    .await
}

/// The statement that creates the type or its extension, if the store can have it.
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
                Some(format!("{} {}", quote(&field.name), catalog.store_type(field).ok()?))
            };
            let fields = found.fields.iter().map(field).collect::<Option<Vec<_>>>()?;
            Some(format!(
                "CREATE TYPE {name} AS ({}) {}",
                fields.join(", "),
                oid_comment(catalog, &found.fields)
            ))
        }
        _ => None,
    }
}

/// A SQL comment with the store's OIDs of the columns' types, to be appended to a definition.
/// Creating a type anew drops the columns of that type, and gives it a new OID. The comment then
/// makes the definition differ from the remembered one, so the object is created anew too.
pub(super) fn oid_comment(catalog: &Catalog, columns: &[Column]) -> String {
    let mut types = Vec::new();
    for column in columns {
        catalog.type_closure(column.type_oid, &mut types);
    }
    format!(
        "/* {:?} */",
        types.iter().filter_map(|oid| catalog.mirrored.types.get(oid)).collect::<Vec<_>>()
    )
}
