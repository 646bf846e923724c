//! `CACHE VERIFY`: the invariant, checked against the backend while writes go on.
//!
//! The fill values are read from the backend again, a few at a time, just as a fill reads them. Once
//! the replay has brought those rows to the stream's position, they must equal the store's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use tokio::sync::oneshot;

use super::{STORE_TIMEOUT, Writer};
use crate::cache::{Index, Value};
use crate::catalog::Key;
use crate::group::{Graph, KeyId, TableId};
use crate::store::{Audit, Datum, Tuple};
use crate::upkeep::core::{Fetched, identity, references};
use crate::upkeep::fetch::Purpose;

const BATCH: usize = 100;

/// After this many, more would tell nothing new.
const MAX_VIOLATIONS: usize = 1000;

/// A table, the row or value in it, and what is wrong there.
pub type Violation = [String; 3];

pub type Verdict = oneshot::Sender<Result<Vec<Violation>, String>>;

pub struct Verification {
    generation: u64,
    /// The batches of fill values that are yet to be read.
    open: Vec<Vec<Value>>,
    stage: Stage,
    violations: BTreeSet<Violation>,
    verdict: Verdict,
}

enum Stage {
    Idle,
    Reading,
    /// At the position of the batch that is being made.
    Replayed(Fetched),
    Failed(String),
}

/// What became of a batch of a verification.
pub enum Reading {
    Replayed(Fetched),
    Again,
    TooLarge,
    Failed(String),
}

impl Writer<'_> {
    pub(super) async fn begin_verification(&mut self, verdict: Verdict) {
        if self.verification.is_some() {
            let _ = verdict.send(Err("another CACHE VERIFY is running".into()));
            return;
        }
        let index = self.generation.index.read().await;
        let mut open = Vec::new();
        for key in index.graph.key_ids() {
            let roots = index.entries(key).filter(|(_, entry)| entry.root && entry.complete);
            let roots: Vec<_> = roots.map(|(value, _)| (key, value.clone())).collect();
            open.extend(roots.chunks(BATCH).map(<[Value]>::to_vec));
        }
        let (generation, violations) = (self.generation.id, BTreeSet::new());
        self.verification =
            Some(Verification { generation, open, stage: Stage::Idle, violations, verdict });
    }

    pub(super) fn take_reading(&mut self, mut seeds: Vec<Value>, reading: Reading) {
        let Some(Verification { open, stage, .. }) = &mut self.verification else { return };
        *stage = Stage::Idle;
        match reading {
            Reading::Replayed(fetched) => *stage = Stage::Replayed(fetched),
            Reading::Failed(why) => {
                *stage = Stage::Failed(format!("cannot read the backend: {why}"));
            }
            Reading::Again => open.push(seeds),
            Reading::TooLarge if seeds.len() > 1 => {
                open.extend([seeds.split_off(seeds.len() / 2), seeds]);
            }
            Reading::TooLarge => {
                *stage = Stage::Failed(format!("{} has too many rows to verify", seeds[0].1));
            }
        }
    }

    /// Takes the next step. The store must have just committed.
    pub(super) async fn verify(&mut self) -> anyhow::Result<()> {
        let Some(mut run) = self.verification.take_if(|run| !matches!(run.stage, Stage::Reading))
        else {
            return Ok(());
        };
        let failure = match std::mem::replace(&mut run.stage, Stage::Reading) {
            _ if run.generation != self.generation.id => super::commands::SCHEMA_CHANGED.into(),
            Stage::Failed(why) => why,
            stage => {
                let next = run.open.pop().filter(|_| run.violations.len() < MAX_VIOLATIONS);
                let audit = async {
                    let audit = Audit::connect(&self.mirror.address).await?;
                    let index = self.generation.index.read().await;
                    if let Stage::Replayed(fetched) = &stage {
                        run.violations.extend(self.compare(&audit, &index, fetched).await?);
                    }
                    anyhow::Ok(count(audit, &index))
                };
                let audited = tokio::time::timeout(STORE_TIMEOUT, audit).await;
                match (audited.unwrap_or_else(|late| Err(late.into())), next) {
                    (Err(error), _) => unreadable(&error),
                    // Counting takes as long as the store is large, so the writer does not wait.
                    (Ok(counting), None) => {
                        tokio::spawn(async move {
                            let verdict = counting.await.map(|found| {
                                run.violations.extend(found);
                                run.violations.into_iter().take(MAX_VIOLATIONS).collect()
                            });
                            let _ = run.verdict.send(verdict.map_err(|error| unreadable(&error)));
                        });
                        return Ok(());
                    }
                    (Ok(_), Some(_)) if run.verdict.is_closed() => return Ok(()),
                    (Ok(_), Some(seeds)) => {
                        self.verification = Some(run);
                        return self.send_job(seeds, Purpose::Verify);
                    }
                }
            }
        };
        let _ = run.verdict.send(Err(failure));
        Ok(())
    }

    /// Checks every value that `fetched` covers and that is in a control table.
    async fn compare(
        &self,
        audit: &Audit,
        index: &Index,
        fetched: &Fetched,
    ) -> anyhow::Result<Vec<Violation>> {
        let (graph, by_value) = (&*index.graph, fetched.by_value());
        let mut by_key: BTreeMap<KeyId, Vec<&Key>> = BTreeMap::new();
        for (key, value) in
            fetched.covered().filter(|(key, value)| index.entry(*key, value).is_some())
        {
            by_key.entry(*key).or_default().push(value);
        }
        let mut found = Vec::new();
        for (key, values) in by_key {
            let table = graph[key].table;
            let mut report =
                |name: &dyn ToString, what: String| found.push(violation(graph, table, name, what));
            let stored = audit.rows(&self.generation.catalog, graph, key, &values).await?;
            let name = |row: &Tuple| identity(graph, table, row).unwrap_or_default();
            let mut stored: HashMap<_, _> = stored.iter().map(|row| (name(row), row)).collect();
            for &value in &values {
                for (cells, row) in by_value.get(&(key, value.clone())).into_iter().flatten() {
                    let Some(own) = stored.remove(&name(row)) else {
                        if index.is_complete(key, value) {
                            report(&name(row), "the row is missing from the store".into());
                        }
                        continue;
                    };
                    let differs =
                        |&at: &usize| row[at] != Datum::Unchanged && own.get(at) != Some(&row[at]);
                    if let Some(at) = (0..row.len()).find(differs) {
                        let column = &graph[table].relation.columns[at].name;
                        report(
                            &name(row),
                            format!("the row differs from the backend's in {column}"),
                        );
                    }
                    for (target, _) in references(graph, table, cells)
                        .filter(|(to, value)| index.entry(*to, value).is_none())
                    {
                        report(
                            &name(row),
                            format!("the row's RCC to {} does not hold", graph.label(target)),
                        );
                    }
                }
            }
            for name in stored.keys() {
                report(
                    name,
                    format!("the backend has no such row for its value of {}", graph.label(key)),
                );
            }
            let complete = values.iter().filter(|value| index.is_complete(key, value));
            for value in
                audit.unlisted(key, &complete.map(ToString::to_string).collect::<Vec<_>>()).await?
            {
                report(
                    &value,
                    format!("the value is missing from the control table of {}", graph.label(key)),
                );
            }
        }
        Ok(found)
    }
}

fn violation(graph: &Graph, table: TableId, name: &dyn ToString, what: String) -> Violation {
    [graph[table].relation.label().to_string(), name.to_string(), what]
}

fn unreadable(error: &anyhow::Error) -> String {
    format!("cannot read the store: {error:#}")
}

/// Finds the rows and values in the store that no fill value leads to.
fn count(
    audit: Audit,
    index: &Index,
) -> impl Future<Output = anyhow::Result<Vec<Violation>>> + use<> {
    let graph = Arc::clone(&index.graph);
    let rows: Vec<_> = graph.table_ids().map(|table| index.size(table).0).collect();
    let values: Vec<_> = graph.key_ids().map(|key| index.complete(key)).collect();
    async move {
        let mut found = Vec::new();
        for table in graph.table_ids() {
            let (stored, known) = (audit.row_count(&graph, table).await?, rows[table.0]);
            if stored != known {
                let what = format!("the store has {stored} rows instead of {known}");
                found.push(violation(&graph, table, &"", what));
            }
            for key in graph.controls(table) {
                let (stored, known, name) =
                    (audit.value_count(key).await?, values[key.0], graph.label(key));
                if stored != known {
                    let what = format!(
                        "the control table of {name} has {stored} values instead of {known}"
                    );
                    found.push(violation(&graph, table, &"", what));
                }
            }
        }
        Ok(found)
    }
}
