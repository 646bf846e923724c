//! The learner's rounds: when to look, when to ask the advisor, and when to follow it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::candidates::Candidates;
use super::evidence::Evidence;
use super::observer::Observer;
use super::remedy::remedy;
use super::saved::Saved;
use super::surveyor::Surveyor;
use crate::advisor::{Activity, Aim, Balance, Choice, Verdict, advise};
use crate::cache::{Generation, GenerationId, Specimen};
use crate::catalog::Key;
use crate::config::{Config, Group, Learn, TableName};
use crate::group::bind;
use crate::proxy::Proxy;

/// The period over which writes are weighed against reads, and after which the advisor is asked again
/// even if nothing new has been seen.
const PERIOD: Duration = Duration::from_secs(5);

/// After a change of the groups, the next waits this long for each change of the last minute, so that
/// changes come in batches. Each one has all shapes planned again.
const PAUSE_PER_CHANGE: Duration = Duration::from_millis(250);

const SAVE_INTERVAL: Duration = Duration::from_mins(1);

/// What is known of one table that has been read.
#[derive(Default)]
struct Usage {
    /// Its reads and hits in the current period.
    activity: Activity,
    /// The backend's count of its changed rows at the start of that period.
    writes: Option<u64>,
    balance: Balance,
}

pub struct Learner {
    file: PathBuf,
    surveyor: Option<Surveyor>,
    /// The running generation and the identity of its list of names when the surveyor was last refreshed.
    refreshed: Option<(GenerationId, usize)>,
    observer: Observer,
    evidence: Evidence,
    usages: HashMap<TableName, Usage>,
    choice: Choice,
    patterns: [Vec<String>; 2],
    /// Whether something has been seen since the advisor was last asked that may change its advice.
    has_news: bool,
    /// The time of the last round, and the number of statements up to then.
    last_round: (Instant, u64),
    period_began: Instant,
    /// The advisor is not asked before this time.
    not_before: Instant,
    changes: Vec<Instant>,
    saved: Instant,
    /// The obstacles that have been logged.
    told: BTreeMap<TableName, Verdict>,
}

fn patterns(learn: &Learn) -> [Vec<String>; 2] {
    [&learn.include, &learn.exclude].map(|list| list.iter().map(ToString::to_string).collect())
}

impl Learner {
    /// Goes on from what `file` has, and adds the groups that were learned before to `config`.
    pub fn resume(file: PathBuf, config: &mut Config) -> Self {
        let Saved { patterns: before, mut choice, evidence } =
            if config.learn.is_some() { Saved::read(&file) } else { Saved::default() };
        // Other patterns may exclude a table by way of its partition, which only the backend can tell.
        if config.learn.as_ref().is_none_or(|learn| patterns(learn) != before) {
            choice = Choice::default();
        }
        let now = Instant::now();
        let learner = Self {
            file,
            surveyor: None,
            refreshed: None,
            observer: Observer::default(),
            evidence: Evidence::restore(evidence),
            usages: HashMap::new(),
            choice,
            patterns: before,
            has_news: true,
            last_round: (now, 0),
            period_began: now,
            not_before: now,
            changes: Vec::new(),
            saved: now,
            told: BTreeMap::new(),
        };
        learner.add_groups(config);
        learner
    }

    fn add_groups(&self, config: &mut Config) {
        config.groups.retain(|group| !group.learned);
        let names = ["learned", "learned_tables"].map(|name| config.unused_group_name(name));
        let groups = self.choice.groups([&names[0], &names[1]], TableName::clone);
        config.groups.extend(groups.into_iter().map(|group| Group { learned: true, ..group }));
        config.noticed = self.observer.ambiguous.iter().cloned().collect();
    }

    /// Adds the learned groups to a configuration that is about to replace the running one. They are
    /// chosen again first, since its patterns, its groups or its `max_size` may be others.
    pub async fn adopt(&mut self, proxy: &Proxy, config: &mut Config, patience: Duration) {
        self.disconnect();
        let is_chosen = match config.learn.clone() {
            Some(learn) => {
                let chosen =
                    tokio::time::timeout(patience, self.choose(proxy, config, &learn)).await;
                matches!(chosen, Ok(Ok(())))
            }
            None => false,
        };
        if !is_chosen {
            (self.choice, self.has_news) = (Choice::default(), true);
            self.observer.ambiguous.clear();
            proxy.verdicts.store(Arc::default());
        }
        self.add_groups(config);
    }

    /// Drops the backend connection, and all that was read through it.
    pub fn disconnect(&mut self) {
        (self.surveyor, self.refreshed) = (None, None);
        self.observer.forget_footprints();
    }

    /// The surveyor, which knows of each migration that the running generation knows of.
    async fn surveyor(&mut self, proxy: &Proxy, config: &Config) -> anyhow::Result<&mut Surveyor> {
        let identity =
            |it: Arc<Generation>| (it.id, Arc::as_ptr(&it.catalog.plain_names.load_full()).addr());
        let running = proxy.cache.generation().ok().map(identity);
        if self.surveyor.as_ref().is_some_and(|it| it.reader.client.is_closed()) {
            self.disconnect();
        }
        let surveyor = match self.surveyor.take() {
            Some(surveyor) if self.refreshed == running => self.surveyor.insert(surveyor),
            Some(surveyor) => {
                let surveyor = self.surveyor.insert(surveyor);
                surveyor.refresh().await?;
                self.has_news = true;
                surveyor
            }
            None => self.surveyor.insert(Surveyor::connect(config, "learner").await?),
        };
        self.refreshed = running;
        Ok(surveyor)
    }

    /// Takes in what has been run since the last round. Returns a configuration with other groups, if
    /// it is time for one.
    pub async fn round(&mut self, proxy: &Proxy) -> anyhow::Result<Option<Config>> {
        let config = proxy.config();
        let (Some(learn), Ok(generation)) = (&config.learn, proxy.cache.generation()) else {
            return Ok(None);
        };
        self.observe(proxy, &config).await?;
        if self.period_began.elapsed() >= PERIOD {
            self.end_period(proxy, &config, &generation).await?;
        }
        if !self.has_news || Instant::now() < self.not_before {
            return Ok(None);
        }
        let before = self.choice.clone();
        self.choose(proxy, &config, learn).await?;
        let is_changed = self.choice != before;
        if is_changed || (self.saved.elapsed() > SAVE_INTERVAL && !self.evidence.is_empty()) {
            self.save(&config);
        }
        if !is_changed && self.observer.ambiguous.iter().eq(&config.noticed) {
            return Ok(None);
        }
        if is_changed {
            tracing::info!("learned: {}", self.choice.describe_change(&before));
        }
        self.changes.retain(|at| at.elapsed() < Duration::from_mins(1));
        self.changes.push(Instant::now());
        let pause = PAUSE_PER_CHANGE * u32::try_from(self.changes.len()).unwrap_or(u32::MAX);
        self.not_before = self.not_before.max(Instant::now() + pause);
        let mut config = Config::clone(&config);
        self.add_groups(&mut config);
        Ok(Some(config))
    }

    #[expect(clippy::cast_precision_loss, reason = "the counts of one round are small")]
    async fn observe(&mut self, proxy: &Proxy, config: &Config) -> anyhow::Result<()> {
        let is_active = self.observer.look(&proxy.cache.queries);
        let now = (Instant::now(), proxy.cache.counters.relayed.get());
        let before = std::mem::replace(&mut self.last_round, now);
        if is_active || now.1 != before.1 {
            self.evidence.age((now.0 - before.0).min(PERIOD));
        }
        self.surveyor(proxy, config).await?;
        let (true, Some(surveyor)) = (is_active, &mut self.surveyor) else { return Ok(()) };
        let ambiguous = self.observer.ambiguous.len();
        for calls in self.observer.report(surveyor).await? {
            let share = calls.count as f64 / f64::from(calls.shared_by);
            self.has_news |= self.evidence.add(&calls.footprint, share, calls.time);
            for table in calls.footprint.tables() {
                let activity = &mut self.usages.entry(table.clone()).or_default().activity;
                activity.reads += calls.count;
                activity.hits += calls.hits;
            }
        }
        self.has_news |= self.observer.ambiguous.len() > ambiguous;
        Ok(())
    }

    /// Weighs each table's writes against its reads.
    async fn end_period(
        &mut self,
        proxy: &Proxy,
        config: &Config,
        generation: &Generation,
    ) -> anyhow::Result<()> {
        self.period_began = Instant::now();
        let (_, tables) = self.evidence.demands();
        self.usages.retain(|table, _| tables.contains(table));
        if tables.is_empty() && self.choice.is_empty() {
            return Ok(());
        }
        self.refreshed = None;
        let surveyor = self.surveyor(proxy, config).await?;
        let oids: BTreeMap<_, _> = (surveyor.catalog.relations.iter())
            .map(|relation| (relation.full_name(), relation.oid))
            .filter(|(name, _)| tables.contains(name))
            .collect();
        let writes = surveyor.writes(&oids.values().copied().collect::<Vec<_>>()).await?;
        for (table, oid) in oids {
            let (usage, now) = (self.usages.entry(table).or_default(), writes.get(&oid).copied());
            let before = std::mem::replace(&mut usage.writes, now);
            let writes = now.zip(before).map_or(0, |(now, before)| now.saturating_sub(before));
            let activity = Activity { writes, ..std::mem::take(&mut usage.activity) };
            usage.balance.add(activity, generation.graph.relation(oid).is_some());
        }
        Ok(())
    }

    /// Asks the advisor, makes its advice the choice, and publishes a verdict on every table.
    async fn choose(
        &mut self,
        proxy: &Proxy,
        config: &Config,
        learn: &Learn,
    ) -> anyhow::Result<()> {
        let (demands, mut tables) = self.evidence.demands();
        let is_out =
            |table: &&TableName| self.usages.get(*table).is_some_and(|it| it.balance.is_out());
        let out: BTreeSet<_> = tables.iter().filter(is_out).cloned().collect();
        let previous = self.choice.clone();
        let surveyor = self.surveyor(proxy, config).await?;
        surveyor.cover_only(tables.clone()).await?;
        // The tables of the file's groups stay as their writer has them.
        for table in bind(surveyor.written(), &surveyor.catalog).published() {
            tables.remove(&table.full_name());
        }
        tables.retain(|table| !out.contains(table));
        let room = room(proxy, config, surveyor).await;
        let mut candidates = Candidates::among(&tables, surveyor, Some(learn)).await?;
        if learn.set_replica_identity && set_identities(&candidates, proxy, config).await {
            surveyor.refresh().await?;
            candidates = Candidates::among(&tables, surveyor, Some(learn)).await?;
        }
        let mut situation = candidates.situation(surveyor, demands, room, Aim::Hits);
        situation.previous = previous;
        let began = Instant::now();
        let advice = tokio::task::spawn_blocking(move || advise(&situation)).await?;
        let spent = began.elapsed();
        let mut verdicts: BTreeMap<_, _> = (surveyor.directory.tables())
            .map(|table| {
                let why = surveyor.directory.prohibition(table, learn);
                (table.name.clone(), Verdict::because(why.unwrap_or(Verdict::UNREAD.into())))
            })
            .collect();
        let written = || {
            Verdict::because(
                "it is written far more than it is read, or its reads do not hit".into(),
            )
        };
        verdicts.extend(out.into_iter().map(|table| (table, written())));
        verdicts.extend(advice.reasons);
        verdicts.extend(candidates.obstacles.clone());
        proxy.verdicts.store(Arc::new(verdicts));
        self.tell(candidates.obstacles);
        // However large the schema is, advice takes at most a twentieth of one core.
        self.not_before = Instant::now() + 20 * spent;
        (self.choice, self.patterns, self.has_news) = (advice.choice, patterns(learn), false);
        Ok(())
    }

    /// Logs, in one message, the new obstacles that the user can remove.
    fn tell(&mut self, mut obstacles: BTreeMap<TableName, Verdict>) {
        obstacles.retain(|_, verdict| verdict.remedy.is_some());
        let is_known = |verdict: &Verdict| self.told.values().any(|it| it.why == verdict.why);
        let new: Vec<_> = obstacles.iter().filter(|(_, verdict)| !is_known(verdict)).collect();
        if let Some((table, Verdict { why, remedy })) = new.first() {
            let more = if new.len() > 1 { " (SHOW CACHE TABLES lists more)" } else { "" };
            let remedy = remedy.as_deref().unwrap_or_default();
            tracing::warn!(
                "table {} is read but not cached{more}: {why}; remedy: {remedy}",
                table.short()
            );
        }
        self.told = obstacles;
    }

    pub fn save(&mut self, config: &Config) {
        self.saved = Instant::now();
        let (patterns, choice) = (self.patterns.clone(), self.choice.clone());
        let saved = Saved { patterns, choice, evidence: self.evidence.list() };
        if config.learn.is_some()
            && let Err(error) = saved.write(&self.file)
        {
            tracing::warn!("cannot write {}: {error:#}", self.file.display());
        }
    }

    /// For each statement, what would make it a hit.
    pub async fn remedies(
        &mut self,
        proxy: &Proxy,
        specimens: &[Specimen],
    ) -> anyhow::Result<Vec<Option<String>>> {
        let config = proxy.config();
        self.refreshed = None;
        let surveyor = self.surveyor(proxy, &config).await?;
        let (room, mut remedies) = (room(proxy, &config, surveyor).await, Vec::new());
        for footprint in surveyor.footprints(specimens).await? {
            remedies.push(match footprint {
                Ok(footprint) => remedy(footprint, surveyor, &config, room).await?,
                Err(_) => None,
            });
        }
        Ok(remedies)
    }
}

/// Gives a replica identity to the tables that lack only that. Returns whether any has got one.
async fn set_identities(candidates: &Candidates, proxy: &Proxy, config: &Config) -> bool {
    let mut is_changed = false;
    for (table, proposal) in candidates.keyless.iter().filter(|(_, it)| it.is_permitted) {
        match proposal.apply(config, &proxy.withdrawals).await {
            Ok(is_done) => is_changed |= is_done,
            Err(error) => {
                tracing::debug!("{} keeps its replica identity: {error:#}", table.short());
            }
        }
    }
    is_changed
}

/// The bytes of the store that the file's groups leave. This also tells the surveyor the sizes of the
/// tables that are in the store whole.
async fn room(proxy: &Proxy, config: &Config, surveyor: &mut Surveyor) -> u64 {
    let (written, mut left) = (bind(surveyor.written(), &surveyor.catalog), config.store.max_size);
    if let Ok(generation) = proxy.cache.generation() {
        let (index, graph) = (generation.index.read().await, &generation.graph);
        let is_loaded = |key| index.is_complete(key, &Key::default());
        for table in graph.table_ids().filter(|&table| graph[table].whole.is_some_and(is_loaded)) {
            let (oid, size) = (graph[table].relation.oid, index.size(table));
            surveyor.confirm_size(oid, size);
            left = left.saturating_sub(written.table_of(oid).map_or(0, |_| size.1));
        }
    }
    if surveyor.written().iter().any(|group| !group.fill.is_empty()) { left / 2 } else { left }
}
