//! How the writer follows the backend's schema: it sets up the first generation, suspends hits on
//! tables that may have changed, and starts a new generation after a migration.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{Notify, mpsc};

use super::fill_state::{FillState, UNSTREAMED};
use super::{STORE_TIMEOUT, Writer};
use crate::cache::{Cache, Generation, Value};
use crate::catalog::{Catalog, Key, Lsn, Snapshot};
use crate::group::{CacheTable, Graph, KeyId, TableId};
use crate::store::{Editor, Mirror, Readers};
use crate::upkeep::core::{Batch, ReplayLog, transfer};
use crate::upkeep::event::Schema;
use crate::upkeep::job::Job;
use crate::upkeep::pgoutput::Layouts;
use crate::upkeep::usage::Usages;

impl<'a> Writer<'a> {
    /// Sets up an empty store for `schema`, at the stream's first `position`.
    pub async fn new(
        cache: &'a Cache,
        mirror: Mirror,
        schema: Schema,
        position: Lsn,
        jobs: mpsc::UnboundedSender<Job>,
        applied: &'a Notify,
    ) -> anyhow::Result<Self> {
        let generation = Arc::new(Generation::empty(Arc::new(Readers::new(&mirror)?)));
        let mut writer = Self {
            config: Arc::clone(&schema.config),
            cache,
            editor: Editor::connect(&mirror.address, &generation.catalog, &generation.graph)
                .await?,
            mirror,
            generation,
            // The previous writer may have set stamps for a batch that it never committed, so that
            // batch's number is skipped.
            batch: Batch::new(cache.freshness.committed() + 2),
            due: None,
            position,
            layouts: Layouts::default(),
            log: ReplayLog::default(),
            snapshot: Snapshot::default(),
            snapshot_requested: Instant::now(),
            heartbeats: VecDeque::new(),
            holds: Vec::new(),
            fills: FillState::new(jobs),
            usages: Usages::default(),
            waiters: Vec::new(),
            verification: None,
            analysed: Vec::new(),
            eager: false,
            applied,
        };
        cache.freshness.set_received(position);
        writer.migrate(schema).await?;
        tracing::info!(
            "caching {} tables of {}",
            writer.generation.graph.tables.len(),
            writer.config.backend
        );
        Ok(writer)
    }

    /// Stops hits on a table until a heartbeat that sees `xid` finds the catalog unchanged.
    ///
    /// This is called whenever the stream announces a table. The announcement may be the stream's
    /// only sign of a rewrite, as by `ALTER COLUMN … TYPE`, which can change every row without
    /// streaming any.
    pub(super) fn hold(&mut self, relation: u32, xid: u32) {
        self.holds.push((relation, xid));
        self.generation
            .graph
            .table_of(relation)
            .into_iter()
            .for_each(|table| self.cache.stamps.hold(&self.generation.graph[table]));
        self.cache.freshness.wants_heartbeat.notify_one();
    }

    /// Ends the holds whose transactions `snapshot` sees. It must be the snapshot of a heartbeat
    /// that found the catalog unchanged.
    pub(super) fn release_holds(&mut self, snapshot: &Snapshot) {
        for (relation, _) in self.holds.extract_if(.., |(_, xid)| snapshot.sees(*xid)) {
            self.generation
                .graph
                .table_of(relation)
                .into_iter()
                .for_each(|table| self.cache.stamps.release(&self.generation.graph[table]));
        }
        if !self.holds.is_empty() {
            self.cache.freshness.wants_heartbeat.notify_one();
        }
    }

    /// Starts a generation for a new catalog. Only the tables that have changed are rebuilt.
    pub(super) async fn migrate(
        &mut self,
        Schema { config, mut catalog, graph, horizon }: Schema,
    ) -> anyhow::Result<()> {
        self.commit().await?;
        self.cache.replace(Err("following a change of the schema".into()));
        self.config = config;
        let old = Arc::clone(&self.generation);
        report_groups(&old.graph, &graph);
        let old_table = |table: &CacheTable| old.graph.table_of(table.relation.oid);
        let same: Vec<_> = graph
            .tables
            .iter()
            .map(|table| {
                old_table(table)
                    .filter(|&before| has_same_rows(&old, &old.graph[before], &catalog, table))
            })
            .collect();
        let rebuild = async {
            self.mirror.survey(&mut catalog).await?;
            let kept = self
                .mirror
                .build(&catalog, &graph, &same.iter().map(Option::is_some).collect::<Vec<_>>())
                .await?;
            anyhow::Ok((kept, Editor::connect(&self.mirror.address, &catalog, &graph).await?))
        };
        let (kept, editor) = tokio::time::timeout(4 * STORE_TIMEOUT, rebuild).await??;
        let kept: Vec<_> =
            same.iter().zip(kept).map(|(before, kept)| before.filter(|_| kept)).collect();
        // The stream may lack some changes of a transaction that was open when a table joined the
        // publication. Such a table gets the new horizon, so that its fills wait for that
        // transaction. The other tables keep theirs.
        let horizons = graph.tables.iter().map(|table| {
            let listed = |&before: &TableId| {
                old.graph[before].relation.membership == table.relation.membership
            };
            if !catalog.is_streamed(&table.relation) {
                return UNSTREAMED;
            }
            let known = old_table(table).filter(listed).map(|before| self.fills.horizon(before));
            known.filter(|&known| known != UNSTREAMED).unwrap_or(horizon)
        });
        self.fills.restart(horizons.collect());
        self.analysed =
            kept.iter().map(|before| before.map_or(0, |before| self.analysed[before.0])).collect();

        let mut roots: Vec<Value> =
            graph.tables.iter().filter_map(|table| Some((table.whole?, Key::default()))).collect();
        let before = std::mem::take(&mut self.usages);
        let labels: Vec<_> = graph.key_ids().map(|key| graph.label(key)).collect();
        for ((old_key, value), usage) in before.all() {
            let label = old.graph.label(*old_key);
            let fits = |&key: &KeyId| {
                labels[key.0] == label
                    && graph[key].fills(value)
                    && graph[key].could_have(value, &catalog)
            };
            if let Some(key) = graph.key_ids().find(fits) {
                roots.push((key, value.clone()));
                self.usages.put((key, value.clone()), usage);
            }
        }
        let index =
            transfer(&*old.index.read().await, &Arc::new(graph), &kept, &roots, &mut self.batch);
        self.generation = Arc::new(old.next(Arc::new(catalog), index, self.config.store.memo_size));
        self.editor = editor;
        let known = old.uncached();
        for (subject, why) in self.generation.uncached().iter().filter(|it| !known.contains(it)) {
            tracing::info!("{subject} is not cached: {why}");
        }
        self.layouts.rebind(&self.generation.graph);
        self.log.forget();
        self.cache.stamps.release_all();
        for (relation, xid) in std::mem::take(&mut self.holds) {
            self.hold(relation, xid);
        }
        self.step(|_| ()).await;
        self.commit().await?;
        self.cache.replace(Ok(Arc::clone(&self.generation)));
        Ok(())
    }
}

/// Whether a table's cached rows survive a migration: the store's rows still equal the backend's,
/// and the index tracks the same columns of them.
fn has_same_rows(
    old: &Generation,
    before: &CacheTable,
    catalog: &Catalog,
    after: &CacheTable,
) -> bool {
    let (a, b) = (&before.relation, &after.relation);
    // Swapping two labels of an enum, or dropping and adding a field of a composite type, changes
    // rows without touching them.
    let types = |catalog: &Catalog| {
        let mut types = Vec::new();
        b.columns.iter().for_each(|column| catalog.type_closure(column.type_oid, &mut types));
        let found = types.iter().map(|oid| &catalog.types[oid]);
        found.map(|found| (found.labels.clone(), found.fields.clone())).collect::<Vec<_>>()
    };
    let unique = |table: &CacheTable| {
        let unique = table.relation.indexes.iter().filter(|index| index.unique);
        unique.map(|it| (it.columns.clone(), it.primary, it.replica_identity)).collect::<Vec<_>>()
    };
    // The store knows a table by its name, so two that have swapped names have each other's rows.
    (&a.schema, &a.name) == (&b.schema, &b.name)
        && a.storage == b.storage
        && a.membership == b.membership
        && old.catalog.is_streamed(a) == catalog.is_streamed(b)
        && a.columns == b.columns
        && before.tracked == after.tracked
        && unique(before) == unique(after)
        && types(&old.catalog) == types(catalog)
}

fn report_groups(before: &Graph, after: &Graph) {
    for (name, problem) in after.suspended.iter().filter(|group| !before.suspended.contains(group))
    {
        tracing::warn!("group {name} is suspended: {}; {}", problem.message, problem.help);
    }
    for (name, _) in before
        .suspended
        .iter()
        .filter(|(name, _)| after.suspended.iter().all(|(other, _)| other != name))
    {
        tracing::info!("group {name} fits the schema again");
    }
}
