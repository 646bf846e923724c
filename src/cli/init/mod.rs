//! `accache init`: a configuration from the backend's foreign keys.

mod render;
mod workload;

use std::io::{IsTerminal, Write};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use tokio_postgres::Client;

use super::statistics;
use crate::catalog::{Catalog, CatalogReader, Relation};
use crate::config::{ColumnName, Config, Place, Source, TableName};
use crate::group::{self, Derivation, ForeignKey, Origin, Schema};
use crate::wire::Address;

/// Lists the user's tables, without those of extensions. Partitions are left out, since they are
/// cached through their parent.
const TABLES: &str = "
    SELECT c.oid, nspname::text, relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND NOT relispartition
      AND nspname NOT IN ('pg_catalog', 'information_schema')
      AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')";

/// Lists each foreign key: its two tables, the columns on both sides, whether deletes cascade, and
/// whether its columns are NOT NULL.
const FOREIGN_KEYS: &str = "
    SELECT DISTINCT conrelid, confrelid, k.* FROM pg_constraint, LATERAL (
      SELECT array_agg(c.attname::text ORDER BY p.attnum) AS columns,
        array_agg(p.attname::text ORDER BY p.attnum), confdeltype = 'c', bool_and(c.attnotnull),
        min(c.attnum) AS first
      FROM unnest(conkey, confkey) pair(child, parent)
      JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, child)
      JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, parent)
    ) k
    WHERE contype = 'f' ORDER BY conrelid, first, columns, confrelid";

pub async fn run(url: &str, fills: &[String]) -> anyhow::Result<()> {
    let parse = |text: &String| {
        ColumnName::parse(text).with_context(|| {
            format!("--fill {text} cannot be read\n  help: write table.column or 'table(a, b)'")
        })
    };
    let fills = fills.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
    let address = Address::parse(url).map_err(|why| {
        anyhow!("the URL is invalid: {why}\n  help: write postgres://user@host:5432/database")
    })?;
    let source = Source { path: "accache.toml".into(), text: "[[group]]\nwhole = ['t']".into() };
    let mut config = Config::from_source(&source, Some(url.into()))?;
    let reader = CatalogReader::connect(&config, "init").await?;
    let listed = reader.client.query(TABLES, &[]).await?;
    // The catalog reader loads only the tables that a configuration names, so a placeholder group
    // names them all.
    let names = listed.iter().map(|row| TableName { schema: row.get(1), name: row.get(2) });
    let names = names.chain(fills.iter().map(|fill| fill.table.clone()));
    config.groups[0].whole = names.map(|name| (name, Place(0))).collect();
    let catalog = reader.catalog(&config).await?;

    let mut wanted: Vec<u32> = listed.iter().map(|row| row.get(0)).collect();
    let chosen = fills.iter().filter_map(|fill| catalog.resolve(&fill.table, &catalog.search_path));
    wanted.extend(chosen.map(|table| table.oid));
    let (mut tables, mut objections) = (Vec::new(), Vec::new());
    for table in catalog.relations.iter().filter(|table| wanted.contains(&table.oid)) {
        match group::objection(&catalog, table) {
            Some(why) => objections.push(why),
            None => tables.push(Arc::clone(table)),
        }
    }
    let schema = read_schema(&reader.client, &catalog, tables).await?;

    let mut derivation = Derivation::new(&catalog, &schema);
    let origin = if fills.is_empty() {
        propose(&reader.client, &catalog, &schema, &mut derivation).await
    } else {
        for fill in fills {
            let refused = derivation.fill(fill, Origin::User, String::new());
            refused.map_err(|it| anyhow!("--{}\n  help: {}", it.message, it.help))?;
        }
        derivation.grow(Origin::User);
        "The fill columns are those given with --fill.".into()
    };
    ensure!(
        !derivation.groups.is_empty(),
        "{address} has no table that can be cached{}\n  \
         help: check the database in the URL; a table needs a primary key and SELECT for the role",
        objections.iter().take(10).flat_map(|why| ["\n  ", why]).collect::<String>()
    );
    let text = render::configuration(url, &origin, &derivation, &schema, &objections);
    std::io::stdout().write_all(text.as_bytes()).context("cannot write the configuration")?;
    if std::io::stdout().is_terminal() {
        eprintln!("\nSave this with: accache init … > accache.toml");
    }
    Ok(())
}

/// Chooses fill columns, and returns a sentence that tells the user how they were chosen.
async fn propose(
    client: &Client,
    catalog: &Catalog,
    schema: &Schema,
    derivation: &mut Derivation<'_>,
) -> String {
    let demands = workload::read(client, catalog, schema).await;
    let mut used = false;
    for demand in demands.iter().flatten().filter(|demand| !schema.is_lookup(&demand.table)) {
        let why = format!("is asked for in {} calls", demand.calls);
        let column = derivation.column(&demand.table, &demand.columns);
        used |= derivation.fill(column, Origin::Workload, why).is_ok();
    }
    derivation.grow(Origin::Workload);
    derivation.propose();
    match demands {
        _ if used => "The fill columns come from pg_stat_statements, and then from the keys.".into(),
        Ok(_) => "The fill columns are guessed from the keys: pg_stat_statements shows this role no lookups.".into(),
        Err(why) => format!("The fill columns are guessed from the keys: {why}."),
    }
}

async fn read_schema(
    client: &Client,
    catalog: &Catalog,
    tables: Vec<Arc<Relation>>,
) -> anyhow::Result<Schema> {
    let table = |oid: u32| tables.iter().find(|table| table.oid == oid).cloned();
    let rows = client.query(FOREIGN_KEYS, &[]).await?;
    let foreign_keys = rows.iter().filter_map(|row| {
        Some(ForeignKey {
            child: table(row.get(0))?,
            parent: table(row.get(1))?,
            columns: row.get(2),
            references: row.get(3),
            cascades: row.get(4),
            required: row.get(5),
        })
    });
    let foreign_keys = foreign_keys.collect();
    let statistics = statistics::read(client, catalog, &tables).await?;
    Ok(Schema { tables, foreign_keys, statistics })
}
