//! The publication, which is the only lasting object that we create on the backend. This module
//! works out what it should contain, and changes it without blocking the backend's other users.
//!
//! Adding or dropping a table needs a lock that conflicts with `ANALYZE`, an index build or a
//! migration. We do not wait for that lock, but try again later. Until then, only that table is not
//! cached.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::withdrawal::{Held, Withdrawals};
use crate::catalog::{Catalog, Published, Relation};
use crate::config::quote;
use crate::group::Graph;

const OPTIONS: &str =
    "publish = 'insert, update, delete, truncate', publish_via_partition_root = true";

/// From PostgreSQL 18 on, this has stored generated columns streamed like any other.
const GENERATED: &str = "publish_generated_columns = stored";

/// How often we try again what remains to be done.
const RETRY: Duration = Duration::from_secs(1);

/// The longest pause before we add a table again that another proxy with our name keeps taking out.
const MAX_POSTPONEMENT: Duration = Duration::from_mins(5);

/// The statements that would make the publication fit the graph.
#[derive(Default)]
pub struct Amendments {
    name: String,
    /// If there is no publication: a statement that creates it with all its tables, and a fallback
    /// that creates it empty.
    creation: Option<[String; 2]>,
    /// Sets the options without which the cache would miss changes.
    options: Option<String>,
    /// Makes the stream carry generated columns. This is optional: without it the cache computes
    /// them itself, or does not cache them.
    generated: Option<String>,
    /// For each table that the stream lacks, the statements that bring it in.
    additions: Vec<(Arc<Relation>, Vec<String>)>,
    /// The tables that are no longer cached.
    removals: Vec<Published>,
}

impl Amendments {
    pub fn of(name: &str, catalog: &Catalog, graph: &Graph) -> Self {
        let (quoted, mut all) = (quote(name), Self { name: name.into(), ..Self::default() });
        let relations = || graph.tables.iter().map(|table| &table.relation);
        let configured = relations().chain(graph.excluded.iter().map(|table| &table.relation));
        let wants_generated = catalog.server.major >= 18
            && configured
                .flat_map(|relation| &relation.columns)
                .any(|column| column.computed().is_some_and(|generated| generated.stored));
        let Some(publication) = &catalog.publication else {
            let tables: Vec<_> = relations().map(|relation| relation.quoted()).collect();
            let head = if tables.is_empty() { "" } else { " FOR TABLE " };
            let more = if wants_generated { format!(", {GENERATED}") } else { String::new() };
            let create =
                |tables| format!("CREATE PUBLICATION {quoted}{tables} WITH ({OPTIONS}{more});");
            all.creation =
                Some([create(format!("{head}{}", tables.join(", "))), create(String::new())]);
            return all;
        };
        let set = |options| format!("ALTER PUBLICATION {quoted} SET ({options});");
        all.options = (!publication.complete).then(|| set(OPTIONS));
        all.generated = wants_generated.then(|| set(GENERATED));
        for relation in relations() {
            let listed = publication.tables.iter().find(|table| table.oid == relation.oid);
            // A listed parent would have a cached partition's changes sent under its own name.
            let parents =
                publication.tables.iter().filter(|it| relation.ancestors.contains(&it.oid));
            let in_the_way = parents.chain(listed.filter(|table| table.filtered));
            let mut statements: Vec<_> = in_the_way.map(|table| all.removal(table)).collect();
            if !relation.published_unlisted && listed.is_none_or(|table| table.filtered) {
                statements
                    .push(format!("ALTER PUBLICATION {quoted} ADD TABLE {};", relation.quoted()));
            }
            all.additions
                .extend((!statements.is_empty()).then(|| (Arc::clone(relation), statements)));
        }
        let unwanted =
            publication.tables.iter().filter(|table| graph.table_of(table.oid).is_none());
        all.removals = unwanted.cloned().collect();
        all
    }

    fn removal(&self, table: &Published) -> String {
        format!("ALTER PUBLICATION {} DROP TABLE ONLY {};", quote(&self.name), table.spelled)
    }

    /// The statements without which the cache would miss changes.
    pub fn needed(&self) -> Vec<String> {
        let mut needed: Vec<_> = self.creation.iter().map(|[whole, _]| whole.clone()).collect();
        let additions = self.additions.iter().flat_map(|(_, statements)| statements);
        for statement in self.options.iter().chain(additions) {
            needed.extend((!needed.contains(statement)).then(|| statement.clone()));
        }
        needed
    }

    /// Whether our role may run [`Self::needed`] for `graph`. This asks the catalog, because trying
    /// the statements would take locks and race with a running proxy.
    pub async fn are_permitted(&self, client: &Client, graph: &Graph) -> anyhow::Result<bool> {
        let is_added = |oid: &u32| {
            self.creation.is_some() || self.additions.iter().any(|(table, _)| table.oid == *oid)
        };
        let added: Vec<_> =
            graph.tables.iter().map(|it| it.relation.oid).filter(is_added).collect();
        let sql = "SELECT coalesce(
                (SELECT pg_has_role(pubowner, 'USAGE') FROM pg_publication WHERE pubname = $1::text::name),
                has_database_privilege(current_database(), 'CREATE'))
              AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY ($2) AND NOT pg_has_role(relowner, 'USAGE'))";
        Ok(self.needed().is_empty()
            || client.query_one(sql, &[&self.name, &added]).await?.try_get(0)?)
    }

    /// The error to report if our role may not run [`Self::needed`].
    pub fn refusal(&self) -> anyhow::Error {
        let sql = self.needed().join(" ");
        anyhow!(
            "cannot set up the publication (permission denied); as the tables' owner, run: {sql}"
        )
    }

    fn is_empty(&self) -> bool {
        [&self.options, &self.generated].iter().all(|statement| statement.is_none())
            && self.creation.is_none()
            && self.additions.is_empty()
            && self.removals.is_empty()
    }
}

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

/// Carries out the amendments of the latest catalog, over as many tries as they take.
pub struct Publisher {
    withdrawals: Arc<Withdrawals>,
    /// The amendments that remain to be made.
    open: Amendments,
    /// When we last tried, and how many withdrawals had ended by then.
    tried: (Instant, u64),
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
    pub fn new(withdrawals: Arc<Withdrawals>) -> Self {
        let (open, streamed, postponed, known_to_stream, added) = Default::default();
        let tried = (Instant::now(), 0);
        Self { withdrawals, open, tried, streamed, postponed, known_to_stream, added }
    }

    /// Counts the leases that have ended. Read it before the catalog or its fingerprint, and pass
    /// it to [`Self::amend`], which can then tell whether a migration has ended in between.
    pub fn epoch(&self) -> u64 {
        self.withdrawals.ended()
    }

    /// Works out the amendments for a new catalog.
    pub fn plan(&mut self, name: &str, catalog: &Catalog, graph: &Graph) {
        self.open = Amendments::of(name, catalog, graph);
        for (table, _) in &self.open.additions {
            if self.streamed.contains(&table.oid) && !self.withdrawals.holds(Some(table.oid)) {
                let last = self.postponed.get(&table.oid);
                let pause = last.map_or(RETRY, |(_, pause)| (2 * *pause).min(MAX_POSTPONEMENT));
                self.postponed.insert(table.oid, (Instant::now() + pause, pause));
            }
        }
        let tables = graph.tables.iter().map(|table| &table.relation);
        self.streamed = tables.filter(|it| catalog.is_streamed(it)).map(|it| it.oid).collect();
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

    /// Whether it is time to try again what remains.
    pub fn is_due(&self) -> bool {
        !self.open.is_empty() && (self.tried.0.elapsed() > RETRY || self.tried.1 != self.epoch())
    }

    /// Makes the amendments that need no waiting, and returns whether the publication changed.
    pub async fn amend(&mut self, client: &Client, epoch: u64) -> anyhow::Result<bool> {
        let withdrawals = Arc::clone(&self.withdrawals);
        let Some(_guard) = withdrawals.try_lock_publication().filter(|_| !self.open.is_empty())
        else {
            return Ok(false);
        };
        self.tried = (Instant::now(), epoch);
        if let Some([whole, empty]) = &self.open.creation {
            let outcome = match attempt(client, whole).await? {
                Outcome::Later => attempt(client, empty).await?,
                outcome => outcome,
            };
            return if outcome == Outcome::Denied {
                Err(self.open.refusal())
            } else {
                Ok(outcome == Outcome::Done)
            };
        }
        // In a rolling deployment, the other proxy of our name may want other tables than we do.
        let sql = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() \
            AND application_name = current_setting('application_name') AND pid <> pg_backend_pid())";
        let is_shared: bool = client.query_one(sql, &[]).await?.try_get(0)?;
        if !is_shared {
            self.postponed.clear();
        }
        let removed = self.remove(client, is_shared).await?;
        let set = self.set_options(client).await?;
        Ok(self.add(client).await? || set || removed)
    }

    /// Whether `what` may be published: no lease holds it, and no lease has ended since we read the
    /// catalog. A migration that ended since may have dropped a key that our catalog still shows.
    fn may_publish(&self, what: Held) -> bool {
        !self.withdrawals.holds(what) && self.tried.1 == self.epoch()
    }

    /// Drops the tables that are no longer cached. If another proxy shares the publication, this
    /// drops only those whose updates fail while they are published.
    async fn remove(&mut self, client: &Client, is_shared: bool) -> anyhow::Result<bool> {
        let mut changed = false;
        for table in std::mem::take(&mut self.open.removals) {
            let sql = self.open.removal(&table);
            let is_wanted = table.refuses_updates || !is_shared;
            match if is_wanted { attempt(client, &sql).await? } else { Outcome::Later } {
                Outcome::Done => changed = true,
                Outcome::Later => self.open.removals.push(table),
                Outcome::Denied => {
                    tracing::warn!("cannot change the publication; have its owner run: {sql}");
                }
            }
        }
        Ok(changed)
    }

    async fn set_options(&mut self, client: &Client) -> anyhow::Result<bool> {
        let mut changed = false;
        // While the publication still lists a table without a replica identity, publishing updates
        // would make that table's updates fail.
        let harms = self.open.removals.iter().any(|table| table.refuses_updates);
        if let Some(sql) = self.open.options.as_ref().filter(|_| !harms && self.may_publish(None)) {
            match attempt(client, sql).await? {
                Outcome::Denied => return Err(self.open.refusal()),
                outcome => changed = outcome == Outcome::Done,
            }
        }
        if let Some(sql) = self.open.generated.take() {
            match attempt(client, &sql).await? {
                Outcome::Done => changed = true,
                Outcome::Later => self.open.generated = Some(sql),
                Outcome::Denied => {}
            }
        }
        Ok(changed)
    }

    async fn add(&mut self, client: &Client) -> anyhow::Result<bool> {
        let mut changed = false;
        for (table, statements) in std::mem::take(&mut self.open.additions) {
            let is_postponed =
                self.postponed.get(&table.oid).is_some_and(|(until, _)| *until > Instant::now());
            let lock = (self.known_to_stream.as_ref())
                .map(|_| format!("LOCK {} IN SHARE MODE; ", table.quoted()));
            let sql = statements.join(" ");
            let outcome = if is_postponed || !self.may_publish(Some(table.oid)) {
                Outcome::Later
            } else {
                attempt(client, &(lock.unwrap_or_default() + &sql)).await?
            };
            match outcome {
                Outcome::Done => {
                    self.added.insert(table.oid);
                    changed = true;
                }
                Outcome::Later => self.open.additions.push((table, statements)),
                Outcome::Denied => {
                    tracing::warn!("cannot publish {}; as its owner, run: {sql}", table.label());
                }
            }
        }
        Ok(changed)
    }
}
