//! Who answers one query: the memo, the store or the backend.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use bytes::BytesMut;

use super::Session;
use super::statement::{Meaning, Statement};
use crate::cache::{Bound, Context, Credit, Generation, Memo, Miss, Prepared, Proof, Query, probe};
use crate::catalog::FIRST_USER_OID;
use crate::sql::{self, Control, Lookup, Parameters, Reason, Shape, lexer, mentions_any};
use crate::upkeep::Command;
use crate::wire::request::{Argument, Arguments};
use crate::wire::{ServerError, reply};

/// How often a query is tried in the store while its rows keep changing under it.
const TRIES: usize = 4;

pub enum Route {
    Memo(Arc<Memo>),
    /// With the answer, unless this was a rehearsal.
    Store(Option<Arc<Memo>>),
    Backend(Reason),
}

/// What a query is judged under.
#[derive(Clone)]
pub struct View {
    pub generation: Arc<Generation>,
    pub context: Arc<Context>,
    /// Whether we only want to know the route: nothing is waited for, and nothing is run.
    pub rehearsal: bool,
}

/// One execution of a query.
pub struct Execution<'a> {
    pub bound: &'a Bound,
    /// The rest of its Bind message, if it has one.
    pub arguments: Option<&'a [u8]>,
    /// What its memo is kept under: an id, and the bytes that tell it from others with that id.
    pub key: (u64, &'a [u8]),
}

impl View {
    pub fn parameters<'a>(
        &'a self,
        prepared: &'a Prepared,
        values: &'a [Argument<'a>],
    ) -> Parameters<'a> {
        let Context { utc, utf8, .. } = *self.context;
        Parameters { catalog: &self.generation.catalog, values, types: &prepared.types, utc, utf8 }
    }
}

impl<'a> Execution<'a> {
    /// The client's parameters, followed by the lifted constants.
    pub fn arguments(&self) -> Result<Arguments<'a>, Reason> {
        let given = self.arguments.map_or(Ok(Arguments::default()), Arguments::read);
        let mut arguments = given.map_err(|_| Reason::Protocol)?;
        if arguments.values.len() != self.bound.prepared.own_parameters {
            return Err(Reason::Protocol);
        }
        arguments
            .values
            .extend(self.bound.constants.iter().map(|constant| Argument::text(constant)));
        Ok(arguments)
    }
}

/// All that went into the choice of a route.
pub struct Explanation {
    pub route: Route,
    pub plan: Option<(Arc<Generation>, Arc<Prepared>)>,
    pub proof: Option<Proof>,
}

impl Session {
    pub(super) fn key(&mut self, id: u64, bytes: &[u8]) -> &[u8] {
        self.key.clear();
        self.key.shrink_to(4096);
        self.key.extend_from_slice(&id.to_le_bytes());
        self.key.extend_from_slice(bytes);
        &self.key
    }

    /// The memo under this key, if it can be sent at once. This is the hot path.
    pub(super) fn recall(&mut self, view: &View, id: u64, bytes: &[u8]) -> Option<Arc<Memo>> {
        let memo = view.generation.memos.get(self.key(id, bytes))?;
        // In this order: the stamps of a batch are in place before its position is published.
        let holds = self.is_fresh()
            && memo.holds(&self.proxy.cache.stamps)
            && !view.generation.is_retired()
            && !memo.prepared.query.is_distrusted();
        (holds && self.may_show(memo.changed)).then_some(memo)
    }

    /// Notes why the batch is relayed. The first reason is the one that counts.
    pub(super) fn relay_because<T>(&mut self, reason: Reason) -> Option<T> {
        self.flow.reason.get_or_insert(reason);
        None
    }

    /// What a prepared statement is, unless it is nothing that can be answered here.
    pub(super) async fn meaning(&mut self, view: &View, statement: &Statement) -> Option<Meaning> {
        let id = view.context.id;
        let known = statement
            .state
            .lock()
            .meaning
            .as_ref()
            .filter(|(under, _)| *under == id)
            .map(|(_, known)| known.clone());
        let meaning = match known {
            Some(known) => known,
            None => Box::pin(self.learn(view, statement)).await?,
        };
        match meaning {
            Meaning::Other(reason) => self.relay_because(reason),
            other => Some(other),
        }
    }

    async fn learn(&mut self, view: &View, statement: &Statement) -> Option<Meaning> {
        let (id, body) = (view.context.id, statement.body()?);
        let meaning = if let Some(known) = view.generation.texts.get(self.key(id, body)) {
            known.map_or_else(Meaning::Other, Meaning::Query)
        } else {
            let definition = statement.definition()?;
            let meaning = self.understand(view, definition.sql, Some(&definition.types)).await;
            let known = match &meaning {
                Meaning::Query(bound) => Ok(Arc::clone(bound)),
                // The store may be back the next time.
                Meaning::Other(down @ Reason::Down(_)) => return self.relay_because(down.clone()),
                Meaning::Other(reason) => Err(reason.clone()),
                Meaning::Control(_) => Err(Reason::NotSelect),
            };
            if matches!(known, Err(Reason::NotSelect | Reason::NoTable)) {
                meaning
            } else {
                // A pool's connections prepare a statement together. If each kept its own reading,
                // it would have memos of its own for as long as it lasts.
                let agreed = view.generation.texts.agree(self.key(id, body), known, body.len());
                agreed.map_or_else(Meaning::Other, Meaning::Query)
            }
        };
        statement.state.lock().meaning = Some((id, meaning.clone()));
        Some(meaning)
    }

    /// Finds a statement's shape, and the plan for that. `declared` are the types of a Parse.
    pub(super) async fn understand(
        &mut self,
        view: &View,
        sql: &[u8],
        declared: Option<&[u32]>,
    ) -> Meaning {
        let shape = self.settings.readable(sql).and_then(|text| {
            let tokens = lexer::tokens(text)
                .ok_or_else(|| Reason::Syntax("a constant or a comment".into()))?;
            match mentions_any(&tokens, &view.generation.catalog) {
                Ok(()) => Shape::of(&tokens, declared).map(|mut shape| {
                    shape.has_strings |= compares_null(&tokens);
                    Ok(shape)
                }),
                Err(reason) => Control::of(&tokens)
                    .filter(|_| declared.is_none_or(<[u32]>::is_empty))
                    .map(Err)
                    .ok_or(reason),
            }
        });
        let shape = match shape {
            Ok(Ok(shape)) => shape,
            Ok(Err(control)) => return Meaning::Control(control),
            Err(reason) => return Meaning::Other(reason),
        };
        self.key(view.context.id, shape.text.as_bytes());
        self.key.push(0);
        self.key.extend(shape.own_parameters().to_le_bytes());
        self.key.extend(shape.types.iter().flat_map(|oid| oid.to_le_bytes()));
        let prepared = if let Some(known) = view.generation.plans.get(&self.key) {
            known
        } else {
            let tokens = lexer::tokens(&shape.text).unwrap_or_default();
            let prepared = prepare(view, &shape, self.proxy.cache.queries.of(&tokens)).await;
            // The plan holds the text twice, and some hundred bytes for each value and table.
            let bytes = 2 * shape.text.len() + 128 * shape.types.len() + 1024;
            match prepared {
                Err(Reason::Down(_)) => prepared,
                _ => view.generation.plans.agree(&self.key, prepared, bytes),
            }
        };
        prepared.map_or_else(Meaning::Other, |prepared| {
            Meaning::Query(Arc::new(Bound::new(prepared, shape)))
        })
    }

    pub(super) async fn route(&mut self, view: &View, execution: &Execution<'_>) -> Route {
        self.try_route(view, execution).await.unwrap_or_else(Route::Backend)
    }

    async fn try_route(&mut self, view: &View, execution: &Execution<'_>) -> Result<Route, Reason> {
        let (generation, prepared) = (&view.generation, &execution.bound.prepared);
        let cache = Arc::clone(&self.proxy.cache);
        let arguments = execution.arguments()?;
        let mut fresh = false;
        for _ in 0..TRIES {
            let (as_of, proof) = self
                .probe(view, prepared, &arguments.values)
                .await
                .map_err(|miss| self.wish(view, miss))?;
            let admission = prepared.admission.get().ok_or(Reason::NotAdmitted)?;
            if !admission.can_send(&arguments.results, &generation.catalog) {
                return Err(Reason::Unsafe("the OIDs inside a binary value".into()));
            } else if view.rehearsal {
                return Ok(Route::Store(None));
            } else if !std::mem::replace(&mut fresh, true) && !self.is_fresh() {
                self.become_fresh().await?;
            }
            let changed = || cache.stamps.latest(&proof.stripes).max(proof.since);
            let (freshness, patience) = (&cache.freshness, cache.freshness.patience());
            let batch = changed();
            if batch > as_of {
                // A batch that touches these rows is on its way into the store.
                let landed =
                    || generation.is_retired() || freshness.committed() >= batch.min(changed());
                freshness.wants_commit.notify_one();
                freshness.wait(patience, landed).await.then_some(()).ok_or(Reason::Busy)?;
                continue;
            }
            let (id, bytes) = execution.key;
            let holds = |memo: &Arc<Memo>| memo.holds(&cache.stamps) && !generation.is_retired();
            if let Some(memo) = generation
                .memos
                .get(self.key(id, bytes))
                .filter(|memo| memo.changed <= batch)
                .filter(holds)
            {
                return self.await_showing(batch).await.map(|()| Route::Memo(memo));
            }
            let mut reply = reply::with_formats(&admission.description, &arguments.results)
                .map_err(|_| Reason::Protocol)?;
            let rows_start = reply.len();
            let cancelled = self.cancel.signal.notified();
            if self.was_cancelled() {
                return Err(Reason::Protocol);
            }
            let row_count = tokio::select! {
                biased;
                () = cancelled => return Err(Reason::Protocol),
                rows = generation.readers.run(&prepared.statement, &arguments, &mut reply) => rows,
            };
            let reply = exact(reply);
            let memo = Arc::new(Memo {
                prepared: Arc::clone(prepared),
                row_count: row_count.map_err(|error| Reason::Store(error.to_string()))?,
                capacity: reply.capacity(),
                reply: reply.into(),
                rows_start,
                stripes: proof.stripes.into(),
                as_of,
                changed: batch,
                credit: Arc::new(Credit {
                    generation: generation.id,
                    entries: proof.entries.into(),
                    hits: AtomicU64::new(0),
                }),
            });
            if holds(&memo) {
                generation.memos.insert(self.key(id, bytes), Arc::clone(&memo), memo.bytes());
                return self.await_showing(batch).await.map(|()| Route::Store(Some(memo)));
            }
        }
        Err(Reason::Busy)
    }

    /// Waits until an answer that `batch` had a part in may be shown. It was current after the
    /// query arrived, so it may be sent even if its rows change again meanwhile.
    async fn await_showing(&mut self, batch: u64) -> Result<(), Reason> {
        if self.may_show(batch) {
            return Ok(());
        }
        let freshness = &self.proxy.cache.freshness;
        freshness.confirm(batch, freshness.patience()).await.then_some(()).ok_or(Reason::Busy)
    }

    /// Probes the index. Returns the last published batch with the proof.
    async fn probe(
        &self,
        view: &View,
        prepared: &Prepared,
        values: &[Argument<'_>],
    ) -> Result<(u64, Proof), Miss> {
        let generation = &view.generation;
        let miss = |reason| Miss { reason, wishes: Vec::new() };
        let parameters = view.parameters(prepared, values);
        parameters.check(prepared.plan.casts_to_time).map_err(miss)?;
        if prepared.query.is_distrusted() {
            return Err(miss(Reason::Distrusted));
        } else if let Some(named) = &prepared.plan.zones {
            let own = named.iter().chain([&view.context.zone]).map(String::as_str);
            // Each is asked about, so that all are compared by the next time.
            let verdicts = own
                .chain(parameters.zones(&prepared.plan))
                .map(|zone| self.proxy.cache.zones.check(zone));
            verdicts.filter_map(Result::err).last().map_or(Ok(()), |reason| Err(miss(reason)))?;
        }
        let freshness = &self.proxy.cache.freshness;
        let index = match generation.index.try_read() {
            Ok(index) => index,
            Err(_) => tokio::time::timeout(freshness.patience(), generation.index.read())
                .await
                .map_err(|_| miss(Reason::Busy))?,
        };
        let keys = |lookup: &Lookup| parameters.keys(lookup, &generation.graph[lookup.key].classes);
        // Read under the lock: whatever the index has beyond this batch is stamped.
        let as_of = freshness.committed();
        if generation.is_retired() {
            return Err(miss(Reason::Busy));
        }
        Ok((as_of, probe(&index, &prepared.plan.occurrences, keys)?))
    }

    fn wish(&self, view: &View, Miss { reason, wishes }: Miss) -> Reason {
        if !wishes.is_empty() {
            // If the queue is full, the next miss asks again.
            let _ = self.proxy.commands.try_send(Command::Wish(view.generation.id, wishes));
        }
        reason
    }

    /// The route that `sql` would take as a simple query. Nothing is run, and nothing is loaded.
    pub async fn explain(&mut self, sql: &[u8]) -> io::Result<Explanation> {
        let relayed =
            |reason| Ok(Explanation { route: Route::Backend(reason), plan: None, proof: None });
        if self.is_quiet() {
            self.refresh_settings().await?;
        }
        let view = match self.view() {
            Some(Ok(_)) if self.status() == b'I' && !self.settings.read_committed => {
                return relayed(Reason::Transaction);
            }
            Some(Ok(view)) => view,
            Some(Err(reason)) => return relayed(reason),
            None => return relayed(Reason::Protocol),
        };
        let bound = match self.understand(&view, sql, None).await {
            Meaning::Query(bound) => bound,
            Meaning::Control(_) => return relayed(Reason::NotSelect),
            Meaning::Other(reason) => return relayed(reason),
        };
        let values: Vec<_> =
            bound.constants.iter().map(|constant| Argument::text(constant)).collect();
        let fresh = if self.is_fresh() { Ok(()) } else { self.become_fresh().await };
        let probed = self.probe(&view, &bound.prepared, &values).await;
        let route = match (&probed, fresh) {
            (Err(miss), _) => Route::Backend(miss.reason.clone()),
            _ if bound.prepared.admission.get().is_none() => Route::Backend(Reason::NotAdmitted),
            (_, Err(reason)) => Route::Backend(reason),
            _ => {
                let memo = view.generation.memos.get(self.key(view.context.id, sql));
                memo.filter(|memo| memo.holds(&self.proxy.cache.stamps))
                    .map_or(Route::Store(None), Route::Memo)
            }
        };
        let proof = probed.ok().map(|(_, proof)| proof);
        Ok(Explanation { route, plan: Some((view.generation, Arc::clone(&bound.prepared))), proof })
    }
}

/// The bytes in no more memory than they need. A large buffer that is full enough is not copied.
fn exact(reply: BytesMut) -> Vec<u8> {
    if reply.capacity() - reply.len() > reply.len() / 4 { reply.to_vec() } else { reply.into() }
}

/// Whether the statement may have `= NULL`. Like a string, that gets its meaning when it is parsed:
/// from `transform_null_equals`.
fn compares_null(tokens: &[lexer::Token<'_>]) -> bool {
    tokens.windows(2).any(|pair| pair[1].is("null") && !pair[0].is_any(&["is", "not"]))
}

/// Analyses a new shape, and has the store resolve its types.
async fn prepare(
    View { generation, context, .. }: &View,
    shape: &Shape,
    query: Arc<Query>,
) -> Result<Arc<Prepared>, Reason> {
    let catalog = &generation.catalog;
    let plan = sql::plan(&shape.text, &shape.types, &context.asker, catalog, &generation.graph)?;
    // A view's definition may bring in what the client's own text may not have.
    if !(context.utf8 || plan.sql.is_ascii())
        || (!context.standard_strings && plan.sql.contains('\\'))
    {
        return Err(Reason::Encoding);
    }
    let statement = context.statement(&plan, shape, catalog);
    let description = generation.readers.describe(&statement).await.map_err(|error| {
        if error.is::<ServerError>() {
            Reason::Store(error.to_string())
        } else {
            Reason::Down(error.to_string())
        }
    })?;
    let on_backend = |oid: u32| match catalog.mirrored.types.iter().find(|(_, twin)| **twin == oid)
    {
        Some((original, _)) => *original,
        None => {
            if oid < FIRST_USER_OID {
                oid
            } else {
                0
            }
        }
    };
    if description.parameters.len() != shape.types.len() {
        return Err(Reason::Protocol);
    }
    let columns = reply::columns(&description.columns).map_err(|_| Reason::Protocol)?;
    Ok(Arc::new(Prepared {
        plan,
        statement,
        types: description.parameters.into_iter().map(on_backend).collect(),
        own_parameters: shape.own_parameters(),
        columns: columns.iter().map(|it| (it.name.into(), on_backend(it.type_oid))).collect(),
        admission: OnceLock::new(),
        query,
    }))
}
