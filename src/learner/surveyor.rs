//! A view of the backend that grows to cover the statements which it is asked about.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::directory::Directory;
use super::statistics;
use crate::cache::Specimen;
use crate::catalog::{Catalog, CatalogReader, PlainNames, Relation};
use crate::config::{Config, Group, Place, TableName};
use crate::group::{Graph, TableStatistics};
use crate::sql::lexer::{self, Token};
use crate::sql::{Asker, Footprint, Reason};

/// How often the catalog is widened for one set of statements, as their views and functions lead on
/// to further tables.
const MAX_WIDENINGS: usize = 8;

/// For how long the width that a table had in the store outweighs a new sample of its rows.
const CONFIRMATION: Duration = Duration::from_hours(1);

/// Why a statement has no footprint.
#[derive(Clone)]
pub enum Obscurity {
    /// No group could make it a hit.
    Hopeless,
    /// That depends on its session's role or `search_path`, which have not been read. A session reads
    /// them once the running catalog has one of these names.
    AskerUnknown(Vec<String>),
}

/// A table's statistics, with the [`Relation::storage`] and the count of changed rows that it had then.
struct Measurement {
    statistics: TableStatistics,
    storage: String,
    writes: u64,
    /// When the width was last taken from the table in the store, if it ever was.
    confirmed: Option<Instant>,
}

pub struct Surveyor {
    pub reader: CatalogReader,
    pub directory: Directory,
    pub catalog: Arc<Catalog>,
    /// It changes whenever the schema does, after which a statement may have another footprint.
    pub epoch: u64,
    /// The configuration by which the catalog was read. Its last group only names the further tables.
    config: Config,
    /// The names of those further tables.
    covered: BTreeSet<TableName>,
    all_cached: Arc<Graph>,
    /// The [`Catalog::plain_names`] as of the directory.
    names: Arc<PlainNames>,
    measurements: HashMap<u32, Measurement>,
}

impl Surveyor {
    /// `purpose` is shown in `pg_stat_activity`.
    pub async fn connect(config: &Config, purpose: &str) -> anyhow::Result<Self> {
        let mut surveyor = Self {
            reader: CatalogReader::connect(config, purpose).await?,
            directory: Directory::default(),
            catalog: Arc::default(),
            epoch: 0,
            config: config.clone(),
            covered: BTreeSet::new(),
            all_cached: Arc::default(),
            names: Arc::default(),
            measurements: HashMap::new(),
        };
        surveyor.config.groups.retain(|group| !group.learned);
        surveyor.config.groups.push(Group::empty(String::new()));
        surveyor.refresh().await?;
        Ok(surveyor)
    }

    /// The groups of the file.
    pub fn written(&self) -> &[Group] {
        self.config.groups.split_last().map_or(&[], |(_, written)| written)
    }

    /// Reads the directory and the catalog again, if the schema has changed.
    pub async fn refresh(&mut self) -> anyhow::Result<()> {
        let fingerprint = self.reader.pulse(&self.config).await?.fingerprint;
        let is_same = fingerprint == self.catalog.fingerprint;
        if !is_same || !Arc::ptr_eq(&self.names, &self.catalog.plain_names.load()) {
            self.directory = Directory::read(&self.reader).await?;
            if !is_same {
                self.read_catalog(self.covered.clone()).await?;
            }
            self.names = self.catalog.plain_names.load_full();
            self.epoch += 1;
        }
        Ok(())
    }

    /// Makes the catalog cover these tables and views, and perhaps no others.
    pub async fn cover_only(&mut self, names: BTreeSet<TableName>) -> anyhow::Result<()> {
        if !names.is_subset(&self.covered) || self.covered.len() > 2 * names.len() + 200 {
            self.read_catalog(names).await?;
        }
        Ok(())
    }

    /// Makes the catalog cover these tables and views too. Returns whether it lacked any.
    async fn cover(&mut self, mut names: BTreeSet<TableName>) -> anyhow::Result<bool> {
        let is_lacking = !names.is_subset(&self.covered);
        if is_lacking {
            names.extend(self.covered.iter().cloned());
            self.read_catalog(names).await?;
        }
        Ok(is_lacking)
    }

    async fn read_catalog(&mut self, names: BTreeSet<TableName>) -> anyhow::Result<()> {
        let mut config = self.config.clone();
        if let Some(group) = config.groups.last_mut() {
            group.watch = names.iter().map(|name| (name.clone(), Place(0))).collect();
        }
        let mut catalog = self.reader.catalog(&config).await?;
        catalog.assume_like_store();
        self.measurements.retain(|oid, _| catalog.relations.iter().any(|it| it.oid == *oid));
        self.all_cached = Arc::new(Graph::of_all(&catalog));
        (self.config, self.covered, self.catalog) = (config, names, Arc::new(catalog));
        Ok(())
    }

    /// The footprint of each statement, under the role and the `search_path` that go with it.
    pub async fn footprints(
        &mut self,
        specimens: &[Specimen],
    ) -> anyhow::Result<Vec<Result<Footprint, Obscurity>>> {
        let specimens: Vec<_> = specimens.iter().map(|it| self.with_asker(it)).collect();
        let mut results: Vec<_> = specimens
            .iter()
            .map(|it| Err(it.as_ref().err().cloned().unwrap_or(Obscurity::Hopeless)))
            .collect();
        let mut open: Vec<_> = (specimens.into_iter().enumerate())
            .filter_map(|(at, specimen)| Some((at, specimen.ok()?)))
            .collect();
        let mut wanted: BTreeSet<_> =
            open.iter().flat_map(|(_, (it, _))| self.mentions(&it.sql, &it.asker)).collect();
        for round in 0..MAX_WIDENINGS {
            if open.is_empty() || (!self.cover(std::mem::take(&mut wanted)).await? && round > 0) {
                break;
            }
            let (catalog, graph) = (Arc::clone(&self.catalog), Arc::clone(&self.all_cached));
            let analyse = move |(at, (specimen, is_guess)): (usize, (Specimen, bool))| {
                let tokens = lexer::tokens(&specimen.sql).unwrap_or_default();
                let found = Footprint::of(&tokens, &specimen.asker, &catalog, &graph);
                (at, specimen, is_guess, found)
            };
            let todo = std::mem::take(&mut open);
            let analysed = move || todo.into_iter().map(analyse).collect::<Vec<_>>();
            for (at, specimen, is_guess, found) in tokio::task::spawn_blocking(analysed).await? {
                match found {
                    Ok(footprint) => results[at] = Ok(footprint),
                    Err(Reason::NotCached(name)) => {
                        wanted.extend(self.behind_views(&specimen));
                        let name = TableName::parse(&name).into_iter();
                        wanted.extend(name.flat_map(|it| self.meanings(&it, &specimen.asker)));
                        open.push((at, (specimen, is_guess)));
                    }
                    // The session may have set another role than the one that logged in.
                    Err(Reason::Privilege(_)) if is_guess => {
                        let names = self.mentions(&specimen.sql, &specimen.asker).into_iter();
                        results[at] =
                            Err(Obscurity::AskerUnknown(names.map(|it| it.name).collect()));
                    }
                    Err(_) => {}
                }
            }
        }
        Ok(results)
    }

    /// The specimen with a `search_path`, and whether that is a guess. A path that has not been read can
    /// be guessed if each name in the statement is in only one schema.
    fn with_asker(&self, specimen: &Specimen) -> Result<(Specimen, bool), Obscurity> {
        let tokens = lexer::tokens(&specimen.sql).unwrap_or_default();
        let names: BTreeSet<_> = tokens.iter().filter_map(Token::name).collect();
        let mut entries = names.iter().flat_map(|name| self.directory.named(name)).peekable();
        if entries.peek().is_none() {
            return Err(Obscurity::Hopeless);
        } else if !specimen.asker.schemas.is_empty() {
            return Ok((specimen.clone(), false));
        }
        let shared = names.iter().filter(|name| self.directory.named(name).nth(1).is_some());
        let shared: Vec<_> = shared.map(ToString::to_string).collect();
        if !shared.is_empty() {
            return Err(Obscurity::AskerUnknown(shared));
        }
        let mut specimen = specimen.clone();
        let own: BTreeSet<_> = entries.filter_map(|entry| entry.name.schema.clone()).collect();
        let usual = self.catalog.search_path.iter().cloned();
        specimen.asker.schemas =
            ["pg_catalog".into()].into_iter().chain(own).chain(usual).collect();
        Ok((specimen, true))
    }

    /// The tables and views that the names in `sql` could mean. Some may be only names of columns.
    fn mentions(&self, sql: &str, asker: &Asker) -> Vec<TableName> {
        let tokens = lexer::tokens(sql).unwrap_or_default();
        let name = |at: usize| {
            let schema = at
                .checked_sub(2)
                .filter(|&it| tokens[it + 1].is("."))
                .and_then(|it| tokens[it].name());
            Some(TableName { schema: schema.map(Into::into), name: tokens[at].name()?.into() })
        };
        (0..tokens.len()).filter_map(name).flat_map(|it| self.meanings(&it, asker)).collect()
    }

    fn meanings(&self, name: &TableName, asker: &Asker) -> Vec<TableName> {
        let schemas = name.schema.as_ref().map_or(&asker.schemas[..], std::slice::from_ref);
        let all = self.directory.named(&name.name).map(|entry| &entry.name);
        all.filter(|it| it.schema.as_ref().is_some_and(|own| schemas.contains(own)))
            .cloned()
            .collect()
    }

    /// All that the definitions of the statement's views name, as far as the catalog has those views.
    fn behind_views(&self, Specimen { sql, asker }: &Specimen) -> BTreeSet<TableName> {
        let (mut found, mut open) = (BTreeSet::new(), self.mentions(sql, asker));
        while let Some(name) = open.pop() {
            let definition = self.catalog.resolve(&name, &[]).and_then(|it| it.definition.as_ref());
            if let (true, Some(definition)) = (found.insert(name), definition) {
                open.extend(self.mentions(definition, asker));
            }
        }
        found
    }

    /// How many rows of each table have ever been inserted, updated or deleted, by the backend's
    /// statistics.
    pub async fn writes(&self, tables: &[u32]) -> anyhow::Result<HashMap<u32, u64>> {
        let parts =
            |&table: &u32| self.directory.parts(table).into_iter().map(move |part| (table, part));
        let (tables, parts): (Vec<_>, Vec<_>) = tables.iter().flat_map(parts).unzip();
        let sql = "SELECT root, sum(pg_stat_get_tuples_inserted(part) + pg_stat_get_tuples_updated(part) \
            + pg_stat_get_tuples_deleted(part))::int8 FROM unnest($1::oid[], $2::oid[]) t(root, part) GROUP BY root";
        let rows = self.reader.client.query(sql, &[&tables, &parts]).await?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get::<_, i64>(1)?.unsigned_abs())))
            .collect()
    }

    /// Reads the statistics of those tables that have none, or have changed much since. One that cannot
    /// be read just now, as during a migration, keeps what it had.
    #[expect(clippy::cast_precision_loss, reason = "these are estimates")]
    pub(super) async fn measure(&mut self, tables: &[&Arc<Relation>]) -> anyhow::Result<()> {
        let writes = self.writes(&tables.iter().map(|it| it.oid).collect::<Vec<_>>()).await?;
        let writes = |table: &Relation| writes.get(&table.oid).copied().unwrap_or(0);
        let is_due = |table: &&&Arc<Relation>| {
            self.measurements.get(&table.oid).is_none_or(|it| {
                let changed = writes(table).abs_diff(it.writes) as f64;
                it.storage != table.storage || changed > it.statistics.rows / 5.0 + 100.0
            })
        };
        let due: Vec<_> = tables.iter().filter(is_due).collect();
        let each =
            due.iter().map(|table| statistics::of_table(&self.reader.client, &self.catalog, table));
        let measured = join_all(each).await;
        for (table, statistics) in due.into_iter().zip(measured) {
            match statistics {
                Ok(mut statistics) => {
                    let old =
                        self.measurements.get(&table.oid).filter(|it| it.storage == table.storage);
                    let confirmed =
                        old.and_then(|it| it.confirmed).filter(|at| at.elapsed() < CONFIRMATION);
                    if let Some(old) = old.filter(|_| confirmed.is_some()) {
                        statistics.width = old.statistics.width;
                    }
                    let (storage, writes) = (table.storage.clone(), writes(table));
                    self.measurements
                        .insert(table.oid, Measurement { statistics, storage, writes, confirmed });
                }
                Err(error) => tracing::debug!("cannot measure {}: {error:#}", table.label()),
            }
        }
        Ok(())
    }

    /// Takes in the size of a table that is in the store whole. That must outlast its stay there: if
    /// the table turns out too large, its estimate would otherwise have it loaded again and again.
    #[expect(clippy::cast_precision_loss, reason = "these are estimates")]
    pub(super) fn confirm_size(&mut self, table: u32, (rows, bytes): (usize, u64)) {
        if let Some(it) = self.measurements.get_mut(&table).filter(|_| rows > 0) {
            (it.statistics.rows, it.statistics.width) = (rows as f64, bytes as f64 / rows as f64);
            it.confirmed = Some(Instant::now());
        }
    }

    pub(super) fn statistics(&self, table: u32) -> Option<&TableStatistics> {
        self.measurements.get(&table).map(|it| &it.statistics)
    }
}
