//! One execution of a planned query: proving that the store has its rows, and running it there.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::BytesMut;

use super::Router;
use super::decision::{Evidence, Purpose, Route};
use super::recency::Recency;
use super::view::View;
use crate::cache::{
    BatchNumber, Bound, Cache, Context, Credit, Found, InStore, Memo, Miss, Prepared, Proof, Reply,
    Source, probe,
};
use crate::sql::{Likeness, Lookup, Parameters, Reason};
use crate::upkeep::Command;
use crate::wire::reply;
use crate::wire::request::{Argument, Arguments};

/// How often a query is tried in the store while its rows keep changing under it.
const TRIES: usize = 4;

pub struct Execution<'a> {
    pub view: &'a View,
    pub prepared: &'a Arc<Prepared>,
    /// The client's parameters, followed by the constants that were lifted out of the text.
    pub arguments: Arguments<'a>,
    /// The two parts of the key under which its memo is kept.
    pub key: (u64, &'a [u8]),
    pub purpose: Purpose,
}

impl<'a> Execution<'a> {
    /// `given` is the rest of the Bind message, if there is one.
    pub fn new(
        view: &'a View,
        bound: &'a Bound,
        given: Option<&'a [u8]>,
        key: (u64, &'a [u8]),
        purpose: Purpose,
    ) -> Result<Self, Reason> {
        let given = given.map_or(Ok(Arguments::default()), Arguments::read);
        let mut arguments = given.map_err(|_| Reason::Protocol)?;
        if arguments.values.len() != bound.prepared.own_parameters {
            return Err(Reason::Protocol);
        }
        arguments.values.extend(bound.constants.iter().map(|constant| Argument::text(constant)));
        Ok(Self { view, prepared: &bound.prepared, arguments, key, purpose })
    }

    fn parameters<'s>(&'s self, in_store: &'s InStore) -> Parameters<'s> {
        let Context { utc, utf8, .. } = *self.view.context;
        let (catalog, values) = (&self.view.generation.catalog, &self.arguments.values);
        Parameters { catalog, values, types: &in_store.types, utc, utf8 }
    }

    /// What every right answer has in common with one of `row_count` rows, if anything.
    pub fn likeness(&self, row_count: usize) -> Option<Likeness> {
        match &self.prepared.in_store {
            Ok(it) => self.parameters(it).likeness(&it.plan.certainty, row_count),
            Err(_) => self.prepared.keepable.as_ref()?.likeness,
        }
    }

    /// A memo of the store's `reply` after batch `as_of`, which `changed` was the last to touch.
    fn memo(
        &self,
        reply: Reply,
        proof: Proof,
        as_of: BatchNumber,
        changed: BatchNumber,
    ) -> Arc<Memo> {
        let (generation, entries) = (self.view.generation.id, proof.entries.into());
        let credit = Arc::new(Credit { generation, entries, hits: AtomicU64::new(0) });
        let (prepared, stripes) = (Arc::clone(self.prepared), proof.stripes.into());
        Arc::new(Memo { prepared, reply, stripes, as_of, changed, source: Source::Store(credit) })
    }

    /// Fails if the store might compute another answer than the backend from the very same rows.
    fn check_trust(&self, in_store: &InStore, cache: &Cache) -> Result<(), Reason> {
        let (plan, parameters) = (&in_store.plan, self.parameters(in_store));
        parameters.check(plan)?;
        if self.prepared.query.is_distrusted() {
            return Err(Reason::Distrusted);
        }
        let Some(named) = &plan.zones else { return Ok(()) };
        let zones = named.iter().chain([&self.view.context.zone]).map(String::as_str);
        // Checking an unknown zone has its rules compared. All are checked, and not only those up to
        // the first failure, so that all are known by the next execution.
        let verdicts = zones.chain(parameters.zones(plan)).map(|zone| cache.zones.check(zone));
        verdicts.filter_map(Result::err).last().map_or(Ok(()), Err)
    }

    /// Probes the index. Returns the last batch that the store had committed then, and the proof.
    async fn probe(&self, in_store: &InStore, cache: &Cache) -> Result<(BatchNumber, Proof), Miss> {
        let generation = &self.view.generation;
        let miss = |reason| Miss { reason, wishes: Vec::new() };
        self.check_trust(in_store, cache).map_err(miss)?;
        let index = match generation.index.try_read() {
            Ok(index) => index,
            Err(_) => tokio::time::timeout(cache.freshness.patience(), generation.index.read())
                .await
                .map_err(|_| miss(Reason::Busy))?,
        };
        // This is read under the lock, so whatever the index has beyond this batch is stamped.
        let as_of = cache.freshness.committed();
        if generation.is_retired() {
            return Err(miss(Reason::Busy));
        }
        let parameters = self.parameters(in_store);
        let keys = |lookup: &Lookup| parameters.keys(lookup, &generation.graph[lookup.key].classes);
        Ok((as_of, probe(&index, &in_store.plan.occurrences, keys)?))
    }
}

impl Router {
    /// Finds the route of an execution. For an explanation, it leaves the proof in `evidence`.
    pub(super) async fn execute(
        &mut self,
        execution: &Execution<'_>,
        in_store: &InStore,
        recency: &mut Recency,
        evidence: &mut Option<Box<Evidence>>,
    ) -> Result<Route, Reason> {
        let Execution { view, prepared, ref arguments, key: (id, bytes), purpose } = *execution;
        let (generation, cache) = (&view.generation, Arc::clone(&self.proxy.cache));
        let freshness = &cache.freshness;
        for tried in 0..TRIES {
            let probed = execution.probe(in_store, &cache).await;
            let (as_of, proof) = probed.map_err(|miss| self.load_missing(execution, miss))?;
            if let Some(evidence) = evidence {
                evidence.proof = Some(proof.clone());
            }
            let admission = prepared.admission.get().ok_or(Reason::NotAdmitted)?;
            if !admission.can_send(&arguments.results, &generation.catalog) {
                return Err(Reason::Unsafe("the OIDs inside a binary value".into()));
            } else if purpose == Purpose::Rehearsal {
                return Ok(Route::Store(None));
            } else if tried == 0 && !recency.is_met(view.level, freshness) {
                recency.meet(view.level, freshness, &mut self.alarm).await?;
            }
            let last_change = || cache.stamps.latest(&proof.stripes).max(proof.since);
            let mut changed = last_change();
            if changed > as_of {
                // A batch that touches these rows is on its way into the store.
                let has_landed = || {
                    generation.is_retired() || freshness.committed() >= changed.min(last_change())
                };
                freshness.wants_commit.notify_one();
                if !freshness.wait(freshness.patience(), has_landed).await {
                    break;
                }
                continue;
            }
            let holds = |memo: &Memo| {
                !memo.is_kept() && memo.holds(&cache.stamps) && !generation.is_retired()
            };
            let (route, new) = match generation.memos.get(self.key(id, bytes), generation.id) {
                Found::Current(memo) if memo.changed <= changed && holds(&memo) => {
                    (Route::Memo(memo), None)
                }
                // Its reply is still the store's after batch `as_of`, so it can be used with the new proof.
                Found::Outdated(old, _)
                    if old.prepared.lineage == prepared.lineage && holds(&old) =>
                {
                    changed = changed.max(old.changed);
                    let memo = execution.memo(old.reply.clone(), proof, as_of, changed);
                    (Route::Memo(Arc::clone(&memo)), Some(memo))
                }
                _ if generation.is_retired() => break,
                _ if purpose == Purpose::Explanation => (Route::Store(None), None),
                _ => {
                    let reply = self.compute(execution, in_store, &admission.description).await?;
                    let memo = execution.memo(reply, proof, as_of, changed);
                    (Route::Store(Some(Arc::clone(&memo))), Some(memo))
                }
            };
            match new {
                Some(memo) if !holds(&memo) => continue,
                Some(memo) => self.insert(execution, &memo),
                None => {}
            }
            // The answer was current after the query arrived, so it may be sent even if its rows
            // change again during this wait.
            if recency.may_show(changed, view.level, freshness)
                || freshness.confirm(changed, freshness.patience()).await
            {
                return Ok(route);
            }
            break;
        }
        Err(Reason::Busy)
    }

    /// Runs the query in the store. `description` is the backend's `RowDescription` of it.
    async fn compute(
        &self,
        Execution { view, arguments, .. }: &Execution<'_>,
        in_store: &InStore,
        description: &[u8],
    ) -> Result<Reply, Reason> {
        let mut reply =
            reply::with_formats(description, &arguments.results).map_err(|_| Reason::Protocol)?;
        let rows_start = reply.len();
        let query = view.generation.readers.run(&in_store.statement, arguments, &mut reply);
        let row_count = self.cancel.unless_requested(query).await.ok_or(Reason::Protocol)?;
        let row_count = row_count.map_err(|error| Reason::Store(error.to_string()))?;
        let bytes = without_spare_capacity(reply);
        Ok(Reply { capacity: bytes.capacity(), bytes: bytes.into(), rows_start, row_count })
    }

    /// Leaves a memo for later executions.
    pub(super) fn insert(&mut self, execution: &Execution<'_>, memo: &Arc<Memo>) {
        let (generation, (id, bytes)) = (&execution.view.generation, execution.key);
        generation.memos.insert(self.key(id, bytes), generation.id, Arc::clone(memo), memo.bytes());
    }

    /// Asks the writer to load the values that would have made a hit. Returns the miss's reason.
    fn load_missing(&self, execution: &Execution<'_>, Miss { reason, wishes }: Miss) -> Reason {
        let query = &execution.prepared.query;
        if !wishes.is_empty()
            && execution.purpose != Purpose::Explanation
            && query
                .thrift
                .loads(self.proxy.cache.recent_misses.repeat(&wishes), || query.hits.count())
        {
            // If the queue is full, the next miss asks again.
            let wish = Command::Wish(execution.view.generation.id, wishes);
            let _ = self.proxy.commands.try_send(wish);
        }
        reason
    }
}

/// Copies the reply into less memory, unless its buffer is at least four fifths full.
fn without_spare_capacity(reply: BytesMut) -> Vec<u8> {
    if reply.capacity() - reply.len() > reply.len() / 4 { reply.to_vec() } else { reply.into() }
}
