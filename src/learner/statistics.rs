//! Reading the backend's planner statistics, and sampling the tables that have none.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;
use futures_util::future::try_join_all;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::catalog::{Catalog, Relation};
use crate::config::quote;
use crate::group::{ColumnStatistics, Statistics, TableStatistics};

/// How many rows are read of a table that was never analysed.
const SAMPLE: f64 = 10_000.0;
/// The most columns that are sampled. Each takes two entries of a select list, which can have
/// 1,664.
const MAX_COLUMNS: usize = 500;

pub async fn read(
    client: &Client,
    catalog: &Catalog,
    tables: &[Arc<Relation>],
) -> anyhow::Result<Statistics> {
    let each = tables.iter().filter(|table| table.readable).map(async |table| {
        let failed = || format!("cannot read the statistics of {}", table.label());
        anyhow::Ok((table.oid, of_table(client, catalog, table).await.with_context(failed)?))
    });
    // Running the queries concurrently pipelines them, which saves round trips.
    Ok(Statistics(try_join_all(each).await?.into_iter().collect()))
}

pub async fn of_table(
    client: &Client,
    catalog: &Catalog,
    table: &Relation,
) -> anyhow::Result<TableStatistics> {
    // The row count comes from the planner, which adds up partitions and allows for growth since
    // the last ANALYZE.
    let plan = format!("EXPLAIN (FORMAT JSON) SELECT FROM {}", table.quoted());
    let plan: serde_json::Value = serde_json::from_str(&first_row(client, &plan).await?.concat())?;
    let rows = plan[0]["Plan"]["Plan Rows"].as_f64().context("the plan has no row count")?;
    let sql = "SELECT attname::text, n_distinct::float8, null_frac::float8 FROM pg_stats \
        WHERE schemaname = $1::text::name AND tablename = $2::text::name";
    let (width, mut columns) = (width(client, table).await?, HashMap::new());
    for row in client.query(sql, &[&table.schema, &table.name]).await? {
        let (distinct, nulls): (f64, f64) = (row.try_get(1)?, row.try_get(2)?);
        // A negative number is a share of the rows.
        let distinct = if distinct < 0.0 { -distinct * rows } else { distinct };
        columns.insert(row.try_get(0)?, ColumnStatistics { distinct, present: 1.0 - nulls });
    }
    if columns.is_empty() {
        return Ok(TableStatistics { width, ..sample(client, catalog, table, rows).await? });
    }
    Ok(TableStatistics { rows, width, columns, rough: false })
}

/// What one row takes in the store, by the length of the first rows as text. The size on disk would
/// mislead: it counts dead rows, and long values only as they are compressed.
async fn width(client: &Client, table: &Relation) -> anyhow::Result<f64> {
    let overhead = 40 + 32 * table.indexes.len() + table.columns.len();
    let sql = format!(
        "SELECT coalesce(avg(octet_length(ROW(t.*)::text)), 0) + {overhead} FROM (TABLE {} LIMIT 100) t",
        table.quoted()
    );
    Ok(first_row(client, &sql).await?.concat().parse()?)
}

/// Estimates statistics from the table's first rows. They are exact if the sample is the whole
/// table.
async fn sample(
    client: &Client,
    catalog: &Catalog,
    table: &Relation,
    planned: f64,
) -> anyhow::Result<TableStatistics> {
    let keys = table.columns.iter().filter(|column| catalog.key_class(column).is_some());
    let names: Vec<_> = keys.take(MAX_COLUMNS).map(|column| &column.name).collect();
    let counts = names.iter().map(|name| format!(", count({0}), count(DISTINCT {0})", quote(name)));
    let counts = counts.collect::<Vec<_>>().concat();
    let sql = format!("SELECT count(*){counts} FROM (TABLE {} LIMIT {SAMPLE}) t", table.quoted());
    let counts = first_row(client, &sql).await?;
    let counts = counts.iter().map(|count| count.parse()).collect::<Result<Vec<f64>, _>>()?;
    let (&read, counts) = counts.split_first().context("no count")?;
    let rough = read >= SAMPLE;
    let rows = if rough { planned.max(read) } else { read };
    let column = |&[present, distinct]: &[f64; 2]| ColumnStatistics {
        // If the sample has few distinct values, the table probably has no others. If it has many,
        // assume that their number grows with the rows.
        distinct: if distinct > 100.0 { distinct * rows / read } else { distinct },
        present: present / read.max(1.0),
    };
    let columns = names.into_iter().cloned().zip(counts.as_chunks().0.iter().map(column)).collect();
    Ok(TableStatistics { rows, width: 0.0, columns, rough })
}

/// Runs a query with a time limit. Its comment tells `init` that it is none of the application's.
async fn first_row(client: &Client, sql: &str) -> anyhow::Result<Vec<String>> {
    let sql = sql.replacen("SELECT", "SELECT /* accache */", 1);
    let sql = format!("SET LOCAL statement_timeout = '5s'; {sql}");
    let row = client.simple_query(&sql).await?.into_iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    let row = row.context("no row")?;
    Ok((0..row.len()).map(|at| row.get(at).unwrap_or_default().into()).collect())
}
