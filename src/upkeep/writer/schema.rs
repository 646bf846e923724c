//! How the writer follows the backend's schema: it sets up the first generation, suspends hits on
//! tables that may have changed, and starts a new generation after a migration.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use hashbrown::HashMap;
use tokio::sync::{Notify, mpsc};

use super::fill_state::FillState;
use super::horizons::Horizons;
use super::rebuild::{Rebuilt, has_same_rows};
use super::setbacks::Setbacks;
use super::{STORE_TIMEOUT, Writer};
use crate::cache::{Cache, Generation, Stripe, Value};
use crate::catalog::{Catalog, Key, Lsn, Mirrored, Snapshot};
use crate::group::{Graph, bind_config};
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
            editor: Editor::open(&mirror.address).await?,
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
            horizons: Horizons::default(),
            setbacks: Setbacks::default(),
            fills: FillState::new(jobs),
            usages: Usages::default(),
            waiters: Vec::new(),
            verification: None,
            analysed: Vec::new(),
            eager: false,
            applied,
        };
        cache.stamps.release_all();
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
        self.cache.stamps.hold(Stripe::of_table(relation));
        self.cache.stamps.hold(Stripe::of_any_change(relation));
        self.cache.freshness.wants_fingerprint.store(true, SeqCst);
        self.cache.freshness.wants_heartbeat.notify_one();
    }

    /// Ends the holds whose transactions `snapshot` sees. It must be the snapshot of a heartbeat
    /// that found the catalog unchanged. Unless that one was thorough, another is asked for that is.
    pub(super) fn release_holds(&mut self, snapshot: &Snapshot, is_thorough: bool) {
        if is_thorough {
            for (relation, _) in self.holds.extract_if(.., |(_, xid)| snapshot.sees(*xid)) {
                self.cache.stamps.release(Stripe::of_table(relation));
                self.cache.stamps.release(Stripe::of_any_change(relation));
            }
        } else if self.holds.iter().any(|(_, xid)| snapshot.sees(*xid)) {
            self.cache.freshness.wants_fingerprint.store(true, SeqCst);
        }
        if !self.holds.is_empty() {
            self.cache.freshness.wants_heartbeat.notify_one();
        }
    }

    pub(super) async fn end_kept_replies(&mut self) -> anyhow::Result<()> {
        let published = self.generation.graph.published();
        self.batch.stripes.extend(published.map(|it| Stripe::of_any_change(it.oid)));
        self.step(|_| ()).await;
        self.commit().await
    }

    /// Starts a generation for the same catalog and groups, since other tables now fit the store.
    pub(super) async fn replan(&mut self) -> anyhow::Result<()> {
        let catalog =
            Catalog { mirrored: Mirrored::default(), ..(*self.generation.catalog).clone() };
        let (config, horizon) = (Arc::clone(&self.config), self.horizons.latest());
        let graph = bind_config(&config, &catalog);
        self.migrate(Schema { config, catalog, graph, horizon }).await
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
        let rebuild = tokio::time::timeout(4 * STORE_TIMEOUT, self.rebuild(&mut catalog, graph));
        let Rebuilt { graph, kept, spoiled } = rebuild.await??;
        report_groups(&old.graph, &graph);
        // This comes before the horizons are renewed, which ends the holds of tables that have left.
        self.cache.stamps.stamp(changed_unseen(&old, &catalog, &graph), self.batch.number);
        self.horizons.renew(&self.cache.stamps, &old, (&catalog, &graph), horizon);
        self.fills.restart();
        self.analysed =
            kept.iter().map(|it| it.as_ref().map_or(0, |it| self.analysed[it.before.0])).collect();

        let mut roots: Vec<Value> =
            graph.tables.iter().filter_map(|table| Some((table.whole?, Key::default()))).collect();
        let before = std::mem::take(&mut self.usages);
        let by_label: HashMap<_, _> =
            graph.fill_keys().map(|key| (graph.label(key), key)).collect();
        let successors: HashMap<_, _> = (old.graph.fill_keys())
            .filter_map(|key| Some((key, *by_label.get(&old.graph.label(key))?)))
            .collect();
        for ((old_key, value), usage) in before.all() {
            if let Some(&key) = successors.get(old_key)
                && graph[key].fills(value)
                && graph[key].could_have(value, &catalog)
            {
                roots.push((key, value.clone()));
                self.usages.put((key, value.clone()), usage);
            }
        }
        let index =
            transfer(&*old.index.read().await, &Arc::new(graph), &kept, &roots, &mut self.batch);
        self.generation = Arc::new(old.next(Arc::new(catalog), index, self.config.store.memo_size));
        let known = old.uncached();
        for (subject, why) in self.generation.uncached().iter().filter(|it| !known.contains(it)) {
            tracing::info!("{subject} is not cached: {why}");
        }
        self.layouts.rebind(&self.generation.graph);
        self.log.forget();
        self.step(|step| spoiled.into_iter().for_each(|table| step.invalidate(table))).await;
        self.commit().await?;
        self.cache.replace(Ok(Arc::clone(&self.generation)));
        Ok(())
    }
}

/// The stripes of the tables whose rows may have changed in ways that the stream does not report,
/// between the `old` generation and `graph`. That includes the tables that only one of them has.
fn changed_unseen(old: &Generation, catalog: &Catalog, graph: &Graph) -> Vec<Stripe> {
    let is_same = |oid: u32| match (old.graph.relation(oid), graph.relation(oid)) {
        (Some(before), Some(after)) => has_same_rows(old, before, catalog, after),
        _ => false,
    };
    let all = old.graph.published().chain(graph.published()).map(|table| table.oid);
    all.filter(|&oid| !is_same(oid)).map(Stripe::of_any_change).collect()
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
