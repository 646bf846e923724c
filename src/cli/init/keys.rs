//! The backend's primary and foreign keys, from which statements are guessed.

use std::collections::BTreeSet;

use tokio_postgres::Client;

use crate::advisor::ForeignKey;
use crate::catalog::Relation;
use crate::config::{ColumnName, TableName};
use crate::learner::Directory;

/// A file with more tables than this would be too long to review.
const MAX_TABLES: usize = 200;

/// Lists each foreign key: its two tables, and the columns on both sides.
const FOREIGN_KEYS: &str = "
    SELECT DISTINCT conrelid, confrelid, k.* FROM pg_constraint, LATERAL (
      SELECT array_agg(c.attname::text ORDER BY p.attnum) AS columns,
        array_agg(p.attname::text ORDER BY p.attnum), min(c.attnum) AS first
      FROM unnest(conkey, confkey) pair(child, parent)
      JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, child)
      JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, parent)
    ) k
    WHERE contype = 'f' ORDER BY conrelid, first, columns, confrelid";

/// The user's tables that have been scanned most, without those of extensions.
pub async fn busiest_tables(
    client: &Client,
    directory: &Directory,
) -> anyhow::Result<BTreeSet<TableName>> {
    let sql = "SELECT relid FROM pg_stat_user_tables ORDER BY seq_scan + coalesce(idx_scan, 0) DESC, relid";
    let rows = client.query(sql, &[]).await?;
    let tables = rows.iter().filter_map(|row| directory.get(row.get(0)));
    let own = tables.filter(|table| table.parent.is_none() && !table.of_extension);
    Ok(own.take(MAX_TABLES).map(|table| table.name.clone()).collect())
}

/// The columns by which the stream names the table's rows.
pub fn identity(table: &Relation) -> Option<ColumnName> {
    let positions = table.positions(table.identity()?)?;
    let columns = positions.into_iter().map(|at| table.columns[at].name.clone()).collect();
    Some(ColumnName { table: table.full_name(), columns })
}

/// The foreign keys, without those that partitions have from their parents.
pub async fn foreign(client: &Client, directory: &Directory) -> anyhow::Result<Vec<ForeignKey>> {
    let rows = client.query(FOREIGN_KEYS, &[]).await?;
    let end = |row: &tokio_postgres::Row, at: usize| {
        let table = directory.get(row.get(at)).filter(|table| table.parent.is_none())?;
        Some(ColumnName { table: table.name.clone(), columns: row.get(at + 2) })
    };
    Ok(rows
        .iter()
        .filter_map(|row| Some(ForeignKey { child: end(row, 0)?, parent: end(row, 1)? }))
        .collect())
}
