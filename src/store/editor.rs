//! The writer's connection to the store: a batch of edits in one transaction, and usually in one
//! round trip.

use std::pin::pin;

use anyhow::Context;
use bytes::{Bytes, BytesMut};
use futures_util::future::{join_all, try_join_all};
use futures_util::{SinkExt, TryStreamExt};
use hashbrown::HashMap;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;

use super::edit::RowStates;
use super::statements::{Call, ControlStatements, TableStatements};
use super::unfit::{Unfit, blame};
use super::{ControlRow, Edit, Tuple, tuple_of};
use crate::catalog::{Catalog, Column, Key};
use crate::config::quote;
use crate::group::{CacheTable, Graph, KeyId, TableId};
use crate::wire::{Address, connect_daemon};

/// The most statements that [`Editor::refused`] tries. The rows that are still in doubt after that
/// count as refused.
const MAX_TRIES: usize = 200;

/// The size of the pieces of a `COPY`.
const COPY_PIECE: usize = 64 << 10;

const UNDO: &str = "ROLLBACK TO edit; RELEASE edit";

/// Why a batch of edits was not applied.
pub struct Failure {
    /// The table that refused a value, if that is what went wrong, and the SQLSTATE.
    pub refusal: Option<(TableId, String)>,
    pub error: anyhow::Error,
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self { refusal: None, error: error.into() }
    }
}

/// The only connection that changes the rows of cache tables and control tables.
pub struct Editor {
    client: Client,
    begin: tokio_postgres::Statement,
    commit: tokio_postgres::Statement,
    tables: Vec<TableStatements>,
    controls: HashMap<KeyId, ControlStatements>,
    in_transaction: bool,
}

impl Editor {
    /// An editor of no tables.
    pub async fn open(address: &Address) -> anyhow::Result<Self> {
        let client = connect_daemon(address, "accache writer").await?;
        // The statements are planned while the tables are empty, when a sequential scan looks best.
        // That plan would get slower as the cache grows, so we leave the planner only index
        // lookups.
        let plans = "SET search_path = pg_catalog; SET plan_cache_mode = force_generic_plan; \
            SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off";
        client.batch_execute(plans).await?;
        let (begin, commit) = (client.prepare("BEGIN").await?, client.prepare("COMMIT").await?);
        let (tables, controls) = Default::default();
        Ok(Self { client, begin, commit, tables, controls, in_transaction: false })
    }

    /// An editor of the tables of `graph`, or those of them whose statements the store refuses.
    pub async fn connect(
        address: &Address,
        catalog: &Catalog,
        graph: &Graph,
    ) -> anyhow::Result<Result<Self, Vec<Unfit>>> {
        let (mut editor, mut unfit) = (Self::open(address).await?, Vec::new());
        let prepare = |table| TableStatements::prepare(&editor.client, catalog, graph, table);
        let prepared = join_all(graph.table_ids().map(prepare)).await;
        for (table, statements) in graph.table_ids().zip(prepared) {
            match statements {
                Ok(statements) => editor.tables.push(statements),
                Err(error) => unfit.push((table, blame(&graph[table], error)?)),
            }
        }
        let keys = || graph.key_ids().filter(|&key| graph[key].is_control());
        let prepare = |key| ControlStatements::prepare(&editor.client, key, &graph.encoding);
        editor.controls = keys().zip(try_join_all(keys().map(prepare)).await?).collect();
        Ok(if unfit.is_empty() { Ok(editor) } else { Err(unfit) })
    }

    /// Visits all rows of a table, with NULL in the columns that `graph` does not track.
    pub async fn read_tracked(
        &self,
        graph: &Graph,
        table: TableId,
        mut visit: impl FnMut(Tuple),
    ) -> anyhow::Result<()> {
        let CacheTable { relation, tracked, .. } = &graph[table];
        let field = |(at, column): (usize, &Column)| {
            let is_tracked = tracked.iter().any(|(tracked, _)| *tracked == at);
            if is_tracked { format!("t.{}", quote(&column.name)) } else { "NULL".into() }
        };
        let fields: Vec<_> = relation.columns.iter().enumerate().map(field).collect();
        let line = graph.encoding.sent(&format!("ROW({})::text", fields.join(", ")));
        let sql = format!("SELECT {line} FROM {} t", self.tables[table.0].name);
        let mut rows = pin!(self.client.query_raw(&sql, [""; 0]).await?);
        while let Some(row) = rows.try_next().await? {
            visit(tuple_of(row.try_get(0)?, &graph.encoding).context("a row cannot be read")?);
        }
        Ok(())
    }

    /// Applies `edits` in their order, and then the changes to the control tables. Without `commit`
    /// the transaction stays open for more. After a refusal, the call can be repeated with other
    /// edits: what earlier calls have put into the transaction remains.
    pub async fn apply(
        &mut self,
        edits: &[(TableId, Edit)],
        controls: &HashMap<KeyId, Vec<ControlRow>>,
        commit: bool,
    ) -> Result<(), Failure> {
        let mut copied = Vec::new();
        for of_table in edits.chunk_by(|a, b| a.0 == b.0).filter(|_| commit) {
            if let [(table, Edit::Clear), (_, Edit::Set(rows))] = of_table
                && self.replace_rows(*table, rows).await?
            {
                copied.push(*table);
            }
        }
        let at_once = commit && !self.in_transaction;
        if !at_once {
            self.set_savepoint().await?;
        }
        let mut calls: Vec<Call<'_>> = Vec::new();
        for (table, edit) in edits.iter().filter(|(table, _)| !copied.contains(table)) {
            self.tables[table.0].calls(edit, &mut calls);
        }
        for (key, rows) in controls {
            self.controls.get(key).into_iter().for_each(|control| control.calls(rows, &mut calls));
        }
        if at_once && calls.len() > 1 {
            calls.insert(0, (&self.begin, Vec::new(), None));
            calls.push((&self.commit, Vec::new(), None));
        }
        let result = self.run(&calls).await;
        drop(calls);
        match &result {
            _ if at_once => {}
            Err(Failure { refusal: None, .. }) => {}
            Err(_) => self.client.batch_execute(UNDO).await?,
            Ok(()) => {
                self.client.batch_execute(if commit { "COMMIT" } else { "RELEASE edit" }).await?;
                self.in_transaction = !commit;
            }
        }
        result
    }

    /// Sends all calls without waiting for replies in between, and returns the first failure.
    async fn run(&self, calls: &[Call<'_>]) -> Result<(), Failure> {
        // tokio-postgres sends requests in the order in which they are first polled.
        let run = async |(statement, arguments, table): &Call<'_>| {
            let arguments = arguments.iter().map(|argument| &**argument as &dyn ToSql);
            self.client.execute_raw(*statement, arguments).await.map_err(|error| Failure {
                refusal: table
                    .zip(error.code().filter(|state| blames_a_value(state)))
                    .map(|(table, state)| (table, state.code().into())),
                error: error.into(),
            })
        };
        join_all(calls.iter().map(run)).await.into_iter().try_for_each(|result| result.map(drop))
    }

    async fn set_savepoint(&mut self) -> Result<(), tokio_postgres::Error> {
        let is_open = std::mem::replace(&mut self.in_transaction, true);
        self.client
            .batch_execute(if is_open { "SAVEPOINT edit" } else { "BEGIN; SAVEPOINT edit" })
            .await
    }

    /// Replaces a table's contents by `TRUNCATE` and `COPY`, which keeps the rows in exactly their
    /// order. An `INSERT` would not, since it puts a short row into a gap on an earlier page.
    /// Returns false, with nothing changed, if a reader's lock or a refused value is in the way.
    ///
    /// A reader with an older snapshot would find the table empty. Its answer is dropped anyway,
    /// since a batch that clears a table stamps it.
    async fn replace_rows(&mut self, table: TableId, rows: &RowStates) -> Result<bool, Failure> {
        self.set_savepoint().await?;
        let (client, statements) = (&self.client, &self.tables[table.0]);
        let copy = async {
            let empty = format!("SET LOCAL lock_timeout = '50ms'; TRUNCATE {}", statements.name);
            client.batch_execute(&empty).await?;
            let mut sink = pin!(client.copy_in::<_, Bytes>(&statements.copy).await?);
            let mut piece = BytesMut::new();
            for row in rows.values().flatten() {
                statements.put_line(row, &mut piece);
                if piece.len() >= COPY_PIECE {
                    sink.send(piece.split().freeze()).await?;
                }
            }
            sink.send(piece.freeze()).await?;
            sink.finish().await
        };
        let done = copy.await.is_ok();
        client.batch_execute(if done { "RESET lock_timeout; RELEASE edit" } else { UNDO }).await?;
        Ok(done)
    }

    /// Finds the rows among `rows` that the store refuses, by trying halves of them.
    pub async fn refused(&mut self, table: TableId, rows: &RowStates) -> anyhow::Result<Vec<Key>> {
        let rows: Vec<_> =
            rows.iter().filter_map(|(name, row)| Some((name, row.as_ref()?))).collect();
        let (mut doubtful, mut refused) = (vec![&rows[..]], Vec::new());
        for tries in 0.. {
            let Some(part) = doubtful.pop() else { break };
            if tries < MAX_TRIES && self.accepts(table, part.iter().map(|(_, row)| *row)).await? {
                continue;
            }
            if tries < MAX_TRIES && part.len() > 1 {
                doubtful.extend(part.chunks(part.len().div_ceil(2)));
            } else {
                refused.extend(part.iter().map(|(name, _)| (*name).clone()));
            }
        }
        Ok(refused)
    }

    /// Whether the store takes these rows. The attempt is rolled back either way.
    async fn accepts(
        &mut self,
        table: TableId,
        rows: impl Iterator<Item = &Tuple> + Clone,
    ) -> anyhow::Result<bool> {
        self.set_savepoint().await?;
        let rows: Vec<_> = rows.collect();
        let result = self.run(&[self.tables[table.0].upsert(&rows.iter().copied())]).await;
        self.client.batch_execute(UNDO).await?;
        match result {
            Err(Failure { refusal: None, error }) => Err(error),
            result => Ok(result.is_ok()),
        }
    }

    /// Brings the planner's statistics of a table up to date, which also renews readers' plans.
    pub async fn analyse(&self, table: TableId) -> anyhow::Result<()> {
        let name = &self.tables[table.0].name;
        let sql = format!("SET LOCAL default_statistics_target = 10; ANALYZE (SKIP_LOCKED) {name}");
        Ok(self.client.batch_execute(&sql).await?)
    }

    /// Fails if the store does not answer.
    pub async fn ping(&self) -> anyhow::Result<()> {
        Ok(self.client.check_connection().await?)
    }
}

/// Whether an error may be caused by a value, and not by the server or the statement. The list is
/// wide because input functions report a bad value in many ways: as a data exception, as a syntax
/// error, or without a code, which becomes `XX000`.
pub fn blames_a_value(state: &SqlState) -> bool {
    ["22", "23", "54", "0A", "2F", "38", "39", "P0", "42601", "XX000"]
        .iter()
        .any(|class| state.code().starts_with(class))
}
