//! Reading back what the store really holds, for `CACHE VERIFY`.

use std::pin::pin;

use anyhow::Context;
use futures_util::TryStreamExt;
use tokio_postgres::Client;

use super::mirror::{control_name, table_name};
use super::{Tuple, tuple_of};
use crate::catalog::{Catalog, Encoding, Key, KeyClass};
use crate::config::quote;
use crate::group::{Graph, KeyId, TableId, fill};
use crate::wire::{Address, connect_daemon};

/// A connection that reads the store in one snapshot.
pub struct Audit(Client);

impl Audit {
    /// Connects and takes the snapshot, so that all later reads see the store as it is at this
    /// moment.
    pub async fn connect(address: &Address, graph: &Graph) -> anyhow::Result<Self> {
        let client = connect_daemon(address, "accache audit").await?;
        // A snapshot alone would not keep the rows of a table that the writer truncates.
        let locks =
            graph.tables.iter().map(|it| format!("LOCK {} IN ACCESS SHARE MODE;", table_name(it)));
        let begin = "SET search_path = pg_catalog; BEGIN ISOLATION LEVEL REPEATABLE READ";
        client
            .batch_execute(&format!("{begin}; {} SELECT", locks.collect::<Vec<_>>().concat()))
            .await?;
        Ok(Self(client))
    }

    /// Visits the rows that have one of `values` in `key`, in the form in which a fill reads them.
    pub async fn rows(
        &self,
        catalog: &Catalog,
        graph: &Graph,
        key: KeyId,
        values: &[&Key],
        mut visit: impl FnMut(Tuple),
    ) -> anyhow::Result<()> {
        let table = &graph[graph[key].table];
        let (columns, encoding) = (&table.relation.columns, &graph.encoding);
        // The store may lack `citext`, or fold it otherwise, so we fold it as the backend does.
        let sides = |(number, (&at, &class)): (usize, (&usize, &KeyClass))| {
            let (own, given) = (quote(&columns[at].name), format!("(v.v ->> {number})"));
            match class {
                KeyClass::Folded(map) => (map.folding_sql(&own), given),
                _ => (own, format!("{given}::{}", catalog.widest(class))),
            }
        };
        let parts = graph[key].columns.iter().zip(&graph[key].classes).enumerate();
        let (own, given): (Vec<_>, Vec<_>) = parts.map(sides).unzip();
        let (own, given) = (own.join(", "), given.join(", "));
        let values: Vec<Vec<_>> = values.iter().map(|value| value.parts().collect()).collect();
        let values = encoding.literal(&serde_json::to_string(&values)?);
        let (from, each) = (table_name(table), format!("json_array_elements({values}::json) v(v)"));
        let test = if own.is_empty() {
            format!("EXISTS (SELECT FROM {each})")
        } else {
            format!("({own}) IN (SELECT {given} FROM {each})")
        };
        let sql =
            format!("SELECT {} FROM {from} t WHERE {test}", fill::line(graph, graph[key].table));
        let mut rows = pin!(self.0.query_raw(&sql, [""; 0]).await?);
        while let Some(row) = rows.try_next().await? {
            visit(tuple_of(row.try_get(0)?, encoding).context("a row cannot be read")?);
        }
        Ok(())
    }

    /// The indexes in `values` of those that the control table of `key` lacks.
    pub async fn unlisted(
        &self,
        key: KeyId,
        values: &[String],
        encoding: &Encoding,
    ) -> anyhow::Result<Vec<usize>> {
        let sql = format!(
            "SELECT n - 1 FROM json_array_elements_text({}::json) WITH ORDINALITY u(v, n) \
             WHERE NOT EXISTS (SELECT FROM {} WHERE value = v)",
            encoding.literal(&serde_json::to_string(values)?),
            control_name(key)
        );
        let rows = self.0.query(&sql, &[]).await?;
        rows.iter().map(|row| Ok(row.try_get::<_, i64>(0)?.try_into()?)).collect()
    }

    pub async fn row_count(&self, graph: &Graph, table: TableId) -> anyhow::Result<usize> {
        self.count(&table_name(&graph[table])).await
    }

    pub async fn value_count(&self, key: KeyId) -> anyhow::Result<usize> {
        self.count(&control_name(key)).await
    }

    async fn count(&self, table: &str) -> anyhow::Result<usize> {
        let row = self.0.query_one(&format!("SELECT count(*) FROM {table}"), &[]).await?;
        Ok(row.try_get::<_, i64>(0)?.try_into()?)
    }
}
