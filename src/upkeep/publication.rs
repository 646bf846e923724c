//! Changing the publication without blocking the backend's other users.
//!
//! Adding or dropping a table needs a lock that conflicts with `ANALYZE`, an index build or a
//! migration. So each table has a transaction of its own, which does not wait for that lock. It is
//! tried again later, and until then only that table is not cached.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::amendments::{Amendments, IS_KEYLESS, Step};
use super::withdrawal::{Held, Withdrawals};
use crate::catalog::{Catalog, CatalogReader, Published, Relation};
use crate::config::{Config, quote_literal};
use crate::group::{self, Graph};

/// How often we try again what remains to be done.
const RETRY: Duration = Duration::from_secs(1);

/// The longest pause before we add a table again that another proxy with our name keeps taking out.
const MAX_POSTPONEMENT: Duration = Duration::from_mins(5);

/// How long a proxy that stops may take to unpublish what it has learned.
const FAREWELL: Duration = Duration::from_secs(8);

/// The result of trying to change the publication.
#[derive(PartialEq, Eq)]
enum Outcome {
    Done,
    /// A lock was in the way, or somebody else has changed the publication or the table just now.
    Later,
    Denied,
}

async fn attempt(client: &Client, sql: &str) -> anyhow::Result<Outcome> {
    match client.batch_execute(&format!("SET LOCAL lock_timeout = '10ms'; {sql}")).await {
        Ok(()) => Ok(Outcome::Done),
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            Ok(Outcome::Denied)
        }
        Err(error) if error.as_db_error().is_some() => {
            tracing::debug!("{sql} must wait: {:#}", anyhow!(error));
            Ok(Outcome::Later)
        }
        Err(error) => Err(error.into()),
    }
}

/// Carries out the amendments of the latest catalog, over as many rounds as they take.
pub struct Publisher {
    withdrawals: Arc<Withdrawals>,
    /// The backend process of this proxy's heartbeat.
    own_pid: i32,
    /// The steps that this round has yet to try, and those that wait for the next.
    round: VecDeque<Step>,
    waiting: Vec<Step>,
    /// The additions for groups that are not in force yet. Each is tried once.
    ahead: VecDeque<Step>,
    /// The error if the publication cannot be set up at all.
    refusal: String,
    /// When we last tried, if we have tried this plan, and how many withdrawals had ended by then.
    tried: (Option<Instant>, u64),
    /// Whether another proxy of our name was running when this round began, as in a rolling
    /// deployment. It may want other tables than we do.
    is_shared: bool,
    /// The tables that our role was not allowed to add or drop, each with its statement until that
    /// has been reported.
    denied: HashMap<u32, Option<String>>,
    /// The tables that were in the stream under the last catalog.
    streamed: HashSet<u32>,
    /// The tables that somebody else has taken out of the publication: when to add each again, and
    /// the length of that pause, which doubles each time.
    postponed: HashMap<u32, (Instant, Duration)>,
    /// The publication's version and entries at the last [`Self::check_stream`]. This is set only
    /// on a server whose stream can miss a new table.
    known_to_stream: Option<(String, HashSet<u32>)>,
    /// The tables that we have added since then, under a lock that makes it safe.
    added: HashSet<u32>,
}

impl Publisher {
    pub fn new(withdrawals: Arc<Withdrawals>, own_pid: i32) -> Self {
        Self {
            withdrawals,
            own_pid,
            round: VecDeque::new(),
            waiting: Vec::new(),
            ahead: VecDeque::new(),
            refusal: String::new(),
            tried: (None, 0),
            is_shared: false,
            denied: HashMap::new(),
            streamed: HashSet::new(),
            postponed: HashMap::new(),
            known_to_stream: None,
            added: HashSet::new(),
        }
    }

    /// Counts the leases that have ended. Read it before the catalog or its fingerprint, and pass
    /// it to [`Self::amend`], which can then tell whether a migration has ended in between.
    pub fn epoch(&self) -> u64 {
        self.withdrawals.ended()
    }

    /// Works out the amendments for a new catalog. With `expects_groups`, a table that the graph
    /// lacks may have been published for the next one, and is dropped only if it does harm.
    pub fn plan(
        &mut self,
        config: &Config,
        catalog: &Catalog,
        graph: &Graph,
        expects_groups: bool,
    ) {
        let amendments = Amendments::of(config, catalog, graph);
        self.refusal = amendments.refusal().to_string();
        (self.round, self.waiting, self.tried.0) = (VecDeque::new(), amendments.steps, None);
        self.waiting
            .retain(|step| !(expects_groups && matches!(step, Step::Remove(..))) || harms(step));
        for step in &self.waiting {
            if let Step::Add(table, _) = step
                && self.streamed.contains(&table.oid)
                && !self.withdrawals.holds(Some(table.oid))
            {
                let last = self.postponed.get(&table.oid);
                let pause = last.map_or(RETRY, |(_, pause)| (2 * *pause).min(MAX_POSTPONEMENT));
                self.postponed.insert(table.oid, (Instant::now() + pause, pause));
            }
        }
        let tables = graph.published();
        self.streamed = tables.filter(|it| catalog.is_streamed(it)).map(|it| it.oid).collect();
    }

    /// Works out which tables of a coming graph can be published while the present one serves, and
    /// returns whether there are any. Partitioned tables and what has another entry in its way cannot:
    /// that could change the name under which a cached table's changes are sent.
    pub fn plan_ahead(&mut self, config: &Config, catalog: &Catalog, graph: &Graph) -> bool {
        let is_plain = |step: &Step| matches!(step, Step::Add(table, sql) if table.kind == 'r' && sql.len() == 1 && !table.published_unlisted);
        self.ahead =
            Amendments::of(config, catalog, graph).steps.into_iter().filter(is_plain).collect();
        self.is_publishing_ahead()
    }

    pub fn is_publishing_ahead(&self) -> bool {
        !self.ahead.is_empty()
    }

    /// Publishes some of those tables, for about `time`. Any that fails is left to [`Self::amend`].
    pub async fn publish_ahead(&mut self, client: &Client, time: Duration) -> anyhow::Result<()> {
        let (withdrawals, start) = (Arc::clone(&self.withdrawals), Instant::now());
        let Some(_guard) = withdrawals.try_lock_publication() else { return Ok(()) };
        while start.elapsed() < time
            && let Some(Step::Add(table, statements)) = self.ahead.pop_front()
        {
            self.add(client, &table, &statements).await?;
        }
        Ok(())
    }

    /// Fails if the running stream may miss changes under the publication as it is now.
    ///
    /// Before PostgreSQL 15.13 and its sibling releases, a write that is open while its table is
    /// being published can make the stream ignore that table for good. On those servers we add
    /// tables under a lock that keeps writers out. If anybody else has changed the publication,
    /// only a new stream is safe.
    pub fn check_stream(&mut self, catalog: &Catalog) -> anyhow::Result<()> {
        let Some(now) =
            catalog.publication.as_ref().filter(|_| catalog.server.can_miss_new_tables())
        else {
            return Ok(());
        };
        let entries = now.tables.iter().map(|table| table.entry).collect();
        let added = std::mem::take(&mut self.added);
        if let Some((version, known)) = self.known_to_stream.replace((now.version.clone(), entries))
        {
            let is_known = |it: &Published| known.contains(&it.entry) || added.contains(&it.oid);
            if now.complete && (version != now.version || !now.tables.iter().all(is_known)) {
                bail!("the publication has changed, which this minor version's stream can miss");
            }
        }
        Ok(())
    }

    /// Whether it is time to try what remains.
    pub fn is_due(&self) -> bool {
        let (time, epoch) = self.tried;
        let may_succeed = time.is_none_or(|time| time.elapsed() > RETRY) || epoch != self.epoch();
        !self.round.is_empty() || (!self.waiting.is_empty() && may_succeed)
    }

    /// Makes the amendments that need no waiting, for about `time` and at most to the end of a round.
    /// Returns whether the publication changed.
    pub async fn amend(
        &mut self,
        client: &Client,
        config: &Config,
        epoch: u64,
        time: Duration,
    ) -> anyhow::Result<bool> {
        let withdrawals = Arc::clone(&self.withdrawals);
        let Some(_guard) = withdrawals.try_lock_publication() else { return Ok(false) };
        if self.round.is_empty() && !self.waiting.is_empty() {
            self.begin_round(client, config).await?;
        }
        let (start, mut changed) = (Instant::now(), false);
        self.tried = (Some(start), epoch);
        while start.elapsed() < time
            && let Some(step) = self.round.pop_front()
        {
            match self.take(client, config, &step).await? {
                Outcome::Done => changed = true,
                Outcome::Later => self.waiting.push(step),
                Outcome::Denied => {}
            }
        }
        if self.round.is_empty() {
            self.report_denials();
        }
        Ok(changed)
    }

    async fn begin_round(&mut self, client: &Client, config: &Config) -> anyhow::Result<()> {
        let sql = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() \
            AND application_name = $1 || ' heartbeat' AND pid <> $2)";
        self.is_shared = client.query_one(sql, &[&config.name, &self.own_pid]).await?.try_get(0)?;
        if !self.is_shared {
            self.postponed.clear();
        }
        self.round = std::mem::take(&mut self.waiting).into();
        let Some(learn) = &config.learn else { return Ok(()) };
        // A table that our role does not own was published by its owner, for us to learn. If we
        // dropped it, we could not add it again.
        let sql = "SELECT c.oid, nspname::text, relname::text \
            FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid JOIN pg_class c ON c.oid = prrelid \
            JOIN pg_namespace n ON n.oid = relnamespace \
            WHERE pubname = $1::text::name AND NOT pg_has_role(relowner, 'USAGE')";
        let mut given = HashSet::<u32>::new();
        for row in client.query(sql, &[&config.name]).await? {
            if learn.allows(row.try_get(1)?, row.try_get(2)?) {
                given.insert(row.try_get(0)?);
            }
        }
        let stays = |step: &Step| matches!(step, Step::Remove(it, _) if given.contains(&it.oid));
        self.round.retain(|step| harms(step) || !stays(step));
        Ok(())
    }

    async fn take(
        &mut self,
        client: &Client,
        config: &Config,
        step: &Step,
    ) -> anyhow::Result<Outcome> {
        let outcome = match step {
            Step::Create { whole, empty } => {
                // A learned table that cannot be published must not keep the others out.
                let is_whole = config.learn.is_none();
                match if is_whole { attempt(client, whole).await? } else { Outcome::Later } {
                    Outcome::Later => attempt(client, empty).await?,
                    outcome => outcome,
                }
            }
            Step::Remove(..) if self.is_shared && !harms(step) => Outcome::Later,
            Step::Remove(table, sql) => {
                let outcome = attempt(client, sql).await?;
                return Ok(self.note(table.oid, sql, outcome));
            }
            // While the publication still lists a table without a replica identity, publishing
            // updates would make that table's updates fail.
            Step::Options(_) if self.waiting.iter().any(harms) || !self.may_publish(None) => {
                Outcome::Later
            }
            Step::Options(sql) => attempt(client, sql).await?,
            Step::Generated(sql) => return attempt(client, sql).await,
            Step::Add(table, _) if !self.may_publish(Some(table.oid)) => Outcome::Later,
            Step::Add(table, statements) => return self.add(client, table, statements).await,
        };
        anyhow::ensure!(outcome != Outcome::Denied, "{}", self.refusal);
        Ok(outcome)
    }

    /// Whether `what` may be published: no lease holds it, and no lease has ended since we read the
    /// catalog. A migration that ended since may have dropped a key that our catalog still shows.
    fn may_publish(&self, what: Held) -> bool {
        !self.withdrawals.holds(what) && self.tried.1 == self.epoch()
    }

    async fn add(
        &mut self,
        client: &Client,
        table: &Relation,
        statements: &[String],
    ) -> anyhow::Result<Outcome> {
        let is_postponed =
            self.postponed.get(&table.oid).is_some_and(|(until, _)| *until > Instant::now());
        if is_postponed || self.withdrawals.holds(Some(table.oid)) {
            return Ok(Outcome::Later);
        }
        let (name, sql) = (table.quoted(), statements.join(" "));
        let lock = self.known_to_stream.as_ref().map(|_| format!("LOCK {name} IN SHARE MODE;"));
        // The key may have gone since we read the catalog. Under the lock that adding takes, it cannot
        // go any more, so we look again, and undo the addition by a division by zero.
        let check = format!(
            "SELECT 1 / count(*) AS has_replica_identity FROM pg_class c \
             WHERE c.oid = {}::regclass AND NOT {IS_KEYLESS}",
            quote_literal(&name)
        );
        let outcome =
            attempt(client, &format!("{} {sql} {check}", lock.unwrap_or_default())).await?;
        if outcome == Outcome::Done {
            self.added.insert(table.oid);
        }
        Ok(self.note(table.oid, &sql, outcome))
    }

    fn note(&mut self, table: u32, sql: &str, outcome: Outcome) -> Outcome {
        match outcome {
            Outcome::Denied => _ = self.denied.entry(table).or_insert_with(|| Some(sql.into())),
            Outcome::Done => _ = self.denied.remove(&table),
            Outcome::Later => {}
        }
        outcome
    }

    /// Names all new denials in one message.
    fn report_denials(&mut self) {
        let mut statements: Vec<_> = self.denied.values_mut().filter_map(Option::take).collect();
        statements.sort();
        if !statements.is_empty() {
            tracing::warn!(
                "cannot publish or unpublish some tables; as the owner of them and of the publication, run: {}",
                statements.join(" ")
            );
        }
    }

    /// Drops the tables that no written group needs, unless another proxy of our name still runs. With
    /// no proxy to withdraw them ahead of a migration, they could make that migration fail.
    pub async fn unpublish_learned(mut self, config: &Config) {
        if config.learn.is_none() || self.own_pid == 0 {
            return;
        }
        let mut config = config.clone();
        config.groups.retain(|group| !group.learned);
        let unpublish = async {
            let reader = CatalogReader::connect(&config, "farewell").await?;
            let catalog = reader.catalog(&config).await?;
            self.plan(&config, &catalog, &group::bind_config(&config, &catalog), false);
            self.waiting.retain(|step| matches!(step, Step::Remove(..)));
            loop {
                self.amend(&reader.client, &config, 0, Duration::MAX).await?;
                if self.waiting.is_empty() || self.is_shared {
                    return anyhow::Ok(());
                }
                tokio::time::sleep(RETRY / 10).await;
            }
        };
        let result = tokio::time::timeout(FAREWELL, unpublish).await;
        if let Err(error) =
            result.unwrap_or_else(|_| Err(anyhow!("they are locked, or the backend is slow")))
        {
            tracing::warn!(
                "learned tables may stay in publication {}: {error:#}; \
                 the next start takes them out, and so does accache uninstall",
                config.name
            );
        }
    }
}

/// Whether the step drops a table whose updates fail for as long as it is published.
fn harms(step: &Step) -> bool {
    matches!(step, Step::Remove(table, _) if table.refuses_updates)
}
