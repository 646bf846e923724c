//! The writer's connection to the store: a batch of edits in one transaction and one round trip.

use std::time::SystemTime;

use futures_util::future::join_all;
use hashbrown::HashMap;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};

use super::mirror::{control_name, table_name};
use crate::catalog::{Catalog, Key};
use crate::config::quote;
use crate::group::{Graph, KeyId, TableId, fill};
use crate::wire::{Address, connect_daemon};

/// One column of a row, as text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Datum {
    Null,
    /// A value in TOAST storage that an update left alone, and that the stream therefore omits.
    Unchanged,
    Text(Box<str>),
}

/// A row, with one datum per column of its relation. Generated columns are NULL.
pub type Tuple = Vec<Datum>;

/// The row in a record literal, as fills read it.
pub fn tuple_of(line: &str) -> Tuple {
    let datum = |field: Option<String>| field.map_or(Datum::Null, |text| Datum::Text(text.into()));
    fill::record_fields(line).into_iter().map(datum).collect()
}

impl Datum {
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

/// A change to one cache table. Rows are named by their identity.
#[derive(Debug)]
pub enum Edit {
    Clear,
    /// The new state of some rows. `None` deletes.
    Set(HashMap<Key, Option<Tuple>>),
    /// An update that leaves some columns as they are.
    Patch(Key, Tuple),
}

/// The new state of a value in a control table.
pub struct ControlRow {
    pub value: String,
    pub complete: bool,
    /// When it was loaded and last used, and its hits, if it is a fill value.
    pub usage: Option<(SystemTime, SystemTime, i64)>,
}

pub struct Failure {
    /// The table that refused a value, if that is what went wrong.
    pub table: Option<TableId>,
    pub error: anyhow::Error,
}

struct TableStatements {
    clear: Statement,
    delete: Statement,
    upsert: Statement,
    patch: Statement,
    /// The positions of the columns that are not generated.
    written: Vec<usize>,
}

pub struct Editor {
    client: Client,
    begin: Statement,
    commit: Statement,
    tables: Vec<TableStatements>,
    /// To delete and to insert values.
    controls: HashMap<KeyId, (Statement, Statement)>,
    in_transaction: bool,
}

type Argument<'a> = Box<dyn ToSql + Sync + Send + 'a>;

/// A statement to run, its arguments, and the table that it changes.
type Call<'a> = (&'a Statement, Vec<Argument<'a>>, Option<TableId>);

fn argument<'a>(value: impl ToSql + Sync + Send + 'a) -> Argument<'a> {
    Box::new(value)
}

impl Editor {
    pub async fn connect(
        address: &Address,
        catalog: &Catalog,
        graph: &Graph,
    ) -> anyhow::Result<Self> {
        let client = connect_daemon(address, "accache writer").await?;
        // A plan made for an empty table would scan it, and get slower as the cache grows.
        let plans = "SET search_path = pg_catalog; SET plan_cache_mode = force_generic_plan; \
            SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off";
        client.batch_execute(plans).await?;
        let mut tables = Vec::new();
        for table in graph.table_ids() {
            tables.push(TableStatements::prepare(&client, catalog, graph, table).await?);
        }
        let mut controls = HashMap::new();
        for key in graph.key_ids().filter(|&key| graph[key].is_control()) {
            let name = control_name(key);
            let delete =
                format!("DELETE FROM {name} USING unnest($1::text[]) u(v) WHERE value = v");
            let insert = format!(
                "INSERT INTO {name} SELECT * FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[], $4::int8[])"
            );
            controls.insert(key, (client.prepare(&delete).await?, client.prepare(&insert).await?));
        }
        let (begin, commit) = (client.prepare("BEGIN").await?, client.prepare("COMMIT").await?);
        Ok(Self { client, begin, commit, tables, controls, in_transaction: false })
    }

    /// Applies `edits` in their order, and then the changes to the control tables. Without `commit`
    /// the transaction stays open for more. After a failure nothing of it remains.
    pub async fn apply(
        &mut self,
        edits: &[(TableId, Edit)],
        controls: &HashMap<KeyId, Vec<ControlRow>>,
        commit: bool,
    ) -> Result<(), Failure> {
        let mut calls: Vec<Call<'_>> = Vec::new();
        for (table, edit) in edits {
            self.tables[table.0].calls(*table, edit, &mut calls);
        }
        for (key, rows) in controls {
            let Some((delete, insert)) = self.controls.get(key) else { continue };
            let values: Vec<_> = rows.iter().map(|row| row.value.as_str()).collect();
            calls.push((delete, vec![argument(values)], None));
            let complete = || rows.iter().filter(|row| row.complete);
            let arguments = vec![
                argument(complete().map(|row| row.value.as_str()).collect::<Vec<_>>()),
                argument(complete().map(|row| row.usage.map(|usage| usage.0)).collect::<Vec<_>>()),
                argument(complete().map(|row| row.usage.map(|usage| usage.1)).collect::<Vec<_>>()),
                argument(complete().map(|row| row.usage.map(|usage| usage.2)).collect::<Vec<_>>()),
            ];
            calls.extend(complete().next().map(|_| (insert, arguments, None)));
        }
        let continued = self.in_transaction;
        if continued || !commit || calls.len() > 1 {
            if !continued {
                calls.insert(0, (&self.begin, Vec::new(), None));
            }
            calls.extend(commit.then(|| (&self.commit, Vec::new(), None)));
        }
        // tokio-postgres sends requests in the order in which they are first polled.
        let run = async |(statement, arguments, table): &Call<'_>| {
            let arguments = arguments.iter().map(|argument| &**argument as &dyn ToSql);
            self.client.execute_raw(*statement, arguments).await.map_err(|error| Failure {
                table: table.filter(|_| commit && !continued && is_bad_value(&error)),
                error: error.into(),
            })
        };
        let results = join_all(calls.iter().map(run)).await;
        drop(calls);
        self.in_transaction = !commit;
        results.into_iter().try_for_each(|result| result.map(drop))
    }

    /// Brings the planner's statistics of a table up to date, which also renews readers' plans.
    pub async fn analyse(&self, graph: &Graph, table: TableId) -> anyhow::Result<()> {
        let name = table_name(&graph[table]);
        let sql = format!("SET LOCAL default_statistics_target = 10; ANALYZE (SKIP_LOCKED) {name}");
        Ok(self.client.batch_execute(&sql).await?)
    }

    /// Fails if the store does not answer.
    pub async fn ping(&self) -> anyhow::Result<()> {
        Ok(self.client.check_connection().await?)
    }
}

/// Whether a value did not fit: a new enum label, say, or one too long for an index.
fn is_bad_value(error: &tokio_postgres::Error) -> bool {
    error.code().is_some_and(|state| ["22", "23", "54"].contains(&&state.code()[..2]))
}

impl TableStatements {
    async fn prepare(
        client: &Client,
        catalog: &Catalog,
        graph: &Graph,
        table: TableId,
    ) -> anyhow::Result<Self> {
        let name = table_name(&graph[table]);
        let columns = &graph[table].relation.columns;
        let identity = &graph[graph[table].identity].columns;
        let written: Vec<_> =
            (0..columns.len()).filter(|&at| columns[at].generated.is_none()).collect();
        let each =
            |positions: &[usize], between: &str, part: &dyn Fn(usize, &str, &str) -> String| {
                let part = |(number, &at): (usize, &usize)| {
                    let spelled = catalog.store_type(&columns[at]).unwrap_or("text".into());
                    part(number + 1, &quote(&columns[at].name), &spelled)
                };
                positions.iter().enumerate().map(part).collect::<Vec<_>>().join(between)
            };
        let unnest = |positions: &[usize]| {
            let arrays = each(positions, ", ", &|n, _, _| format!("${n}::text[]"));
            format!("unnest({arrays}) u({})", each(positions, ", ", &|n, _, _| format!("c{n}")))
        };
        let equal = |value: &dyn Fn(usize) -> String| {
            let equal = |n: usize, column: &str, spelled: &str| {
                format!(
                    "t.{column} {} ({}::{spelled})",
                    operator(catalog, &columns[identity[n - 1]]),
                    value(n)
                )
            };
            each(identity, " AND ", &equal)
        };
        let delete = format!(
            "DELETE FROM {name} t USING {} WHERE {}",
            unnest(identity),
            equal(&|n| format!("u.c{n}"))
        );
        // Without an alias, a table named `excluded` would be ambiguous.
        let upsert = format!(
            "INSERT INTO {name} AS t ({}) SELECT {} FROM {} ON CONFLICT ({}) DO UPDATE SET {}",
            each(&written, ", ", &|_, column, _| column.into()),
            each(&written, ", ", &|n, _, spelled| format!("c{n}::{spelled}")),
            unnest(&written),
            each(identity, ", ", &|_, column, _| column.into()),
            each(&written, ", ", &|_, column, _| format!("{column} = excluded.{column}")),
        );
        let keep = |n, column: &str, spelled: &str| {
            format!(
                "{column} = CASE WHEN ($1::bool[])[{n}] THEN t.{column} ELSE ($2::text[])[{n}]::{spelled} END"
            )
        };
        let patch = format!(
            "UPDATE {name} t SET {} WHERE {}",
            each(&written, ", ", &keep),
            equal(&|n| format!("($3::text[])[{n}]"))
        );
        Ok(Self {
            // TRUNCATE would show an empty table to a reader with an older snapshot.
            clear: client.prepare(&format!("DELETE FROM {name}")).await?,
            delete: client.prepare(&delete).await?,
            upsert: client.prepare(&upsert).await?,
            patch: client.prepare(&patch).await?,
            written,
        })
    }

    fn calls<'a>(&'a self, table: TableId, edit: &'a Edit, calls: &mut Vec<Call<'a>>) {
        let mut call = |statement, arguments| calls.push((statement, arguments, Some(table)));
        match edit {
            Edit::Clear => call(&self.clear, Vec::new()),
            Edit::Set(rows) => {
                let gone: Vec<_> =
                    rows.iter().filter(|(_, row)| row.is_none()).map(|(key, _)| key).collect();
                if let Some(first) = gone.first() {
                    let part = |at| {
                        argument(
                            gone.iter()
                                .map(|key| key.parts().nth(at).flatten())
                                .collect::<Vec<_>>(),
                        )
                    };
                    call(&self.delete, (0..first.parts().count()).map(part).collect());
                }
                if gone.len() < rows.len() {
                    let column = |&at: &usize| {
                        argument(
                            rows.values().flatten().map(|row| row[at].text()).collect::<Vec<_>>(),
                        )
                    };
                    call(&self.upsert, self.written.iter().map(column).collect());
                }
            }
            Edit::Patch(key, row) => {
                let written = || self.written.iter().map(|&at| &row[at]);
                let unchanged: Vec<_> = written().map(|datum| *datum == Datum::Unchanged).collect();
                let values: Vec<_> = written().map(Datum::text).collect();
                call(
                    &self.patch,
                    vec![
                        argument(unchanged),
                        argument(values),
                        argument(key.parts().collect::<Vec<_>>()),
                    ],
                );
            }
        }
    }
}

/// The column's own `=`. An extension's type has it in the extension's schema.
fn operator(catalog: &Catalog, column: &crate::catalog::Column) -> String {
    let extension = catalog
        .types
        .get(&catalog.base_type(column.type_oid))
        .and_then(|found| found.extension.as_ref());
    match extension.filter(|_| catalog.store_type(column).is_some()) {
        Some(extension) => format!("OPERATOR({}.=)", quote(&extension.schema)),
        None => "=".into(),
    }
}
