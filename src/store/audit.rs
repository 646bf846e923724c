//! Reading back what the store really holds, for `CACHE VERIFY`.

use tokio_postgres::Client;

use super::mirror::{control_name, table_name};
use super::{Tuple, tuple_of};
use crate::catalog::{Catalog, Key};
use crate::config::quote;
use crate::group::{Graph, KeyId, TableId};
use crate::wire::{Address, connect_daemon};

pub struct Audit(Client);

impl Audit {
    /// All that it reads is the store as it is now.
    pub async fn connect(address: &Address) -> anyhow::Result<Self> {
        let client = connect_daemon(address, "accache audit").await?;
        client
            .batch_execute(
                "SET search_path = pg_catalog; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT",
            )
            .await?;
        Ok(Self(client))
    }

    /// The rows that have one of `values` in `key`, in the form in which a fill reads them.
    pub async fn rows(
        &self,
        catalog: &Catalog,
        graph: &Graph,
        key: KeyId,
        values: &[&Key],
    ) -> anyhow::Result<Vec<Tuple>> {
        let table = &graph[graph[key].table];
        let columns = &table.relation.columns;
        let list = |items: &mut dyn Iterator<Item = String>| items.collect::<Vec<_>>().join(", ");
        let line = list(&mut columns.iter().map(|column| match column.generated {
            Some(_) => "NULL".into(),
            None => quote(&column.name),
        }));
        let own = list(&mut graph[key].columns.iter().map(|&at| quote(&columns[at].name)));
        let cast = |(at, &class)| format!("(v.v ->> {at})::{}", catalog.widest(class));
        let given = list(&mut graph[key].classes.iter().enumerate().map(cast));
        let (from, each) = (table_name(table), "json_array_elements($1::text::json) v(v)");
        let test = if own.is_empty() {
            format!("EXISTS (SELECT FROM {each})")
        } else {
            format!("({own}) IN (SELECT {given} FROM {each})")
        };
        let values: Vec<Vec<_>> = values.iter().map(|value| value.parts().collect()).collect();
        let sql = format!("SELECT ROW({line})::text FROM {from} WHERE {test}");
        let rows = self.0.query(&sql, &[&serde_json::to_string(&values)?]).await?;
        rows.iter().map(|row| Ok(tuple_of(row.try_get(0)?))).collect()
    }

    /// Those of `values` that the control table of `key` lacks.
    pub async fn unlisted(&self, key: KeyId, values: &[String]) -> anyhow::Result<Vec<String>> {
        let sql = format!(
            "SELECT v FROM unnest($1::text[]) v WHERE NOT EXISTS (SELECT FROM {} WHERE value = v)",
            control_name(key)
        );
        self.0.query(&sql, &[&values]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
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
