//! A generation: the cache under one catalog.
//!
//! Plans, admissions and memos all rest on the catalog, so they live in the generation and end with
//! it. The rows of unchanged tables are handed on to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::bounded::Bounded;
use super::id::{GenerationId, next_id};
use super::{Bound, Context, Index, Memo, Prepared, Profile};
use crate::catalog::Catalog;
use crate::group::Graph;
use crate::sql::Reason;
use crate::store::Readers;

const PLAN_BYTES: u64 = 32 << 20;
const TEXT_BYTES: u64 = 16 << 20;
const MAX_CONTEXTS: usize = 4096;

pub struct Generation {
    pub id: GenerationId,
    pub catalog: Arc<Catalog>,
    pub graph: Arc<Graph>,
    pub index: tokio::sync::RwLock<Index>,
    pub readers: Arc<Readers>,
    /// By context and text, or by [`Bound`] and parameters.
    pub memos: Bounded<Arc<Memo>>,
    /// By context and the body of a Parse message.
    pub texts: Bounded<Result<Arc<Bound>, Reason>>,
    /// By context, shape and parameter types.
    pub plans: Bounded<Result<Arc<Prepared>, Reason>>,
    contexts: quick_cache::sync::Cache<Profile, Arc<Context>>,
    pub(super) retired: AtomicBool,
}

impl Generation {
    pub fn new(catalog: Arc<Catalog>, index: Index, readers: Arc<Readers>, memo_size: u64) -> Self {
        Self {
            id: next_id(),
            catalog,
            graph: Arc::clone(&index.graph),
            index: index.into(),
            readers,
            memos: Bounded::new(memo_size),
            texts: Bounded::new(TEXT_BYTES),
            plans: Bounded::new(PLAN_BYTES),
            contexts: quick_cache::sync::Cache::new(MAX_CONTEXTS),
            retired: AtomicBool::new(false),
        }
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }

    /// The configured tables and columns that are not cached, each with the reason.
    pub fn uncached(&self) -> Vec<(String, String)> {
        let lasting = self.graph.uncached(&self.catalog).into_iter().map(|(subject, why, help)| {
            (subject, [why].into_iter().chain(help).collect::<Vec<_>>().join("; "))
        });
        let tables = self.graph.tables.iter().map(|table| &table.relation);
        let waiting = tables.filter(|table| !self.catalog.is_streamed(table)).map(|table| {
            let why = "it waits to be published: a migration or a lock is in the way, \
                or accache check prints what its owner must run";
            (format!("table {}", table.label()), why.into())
        });
        waiting.chain(lasting).collect()
    }

    pub fn context(&self, profile: &Profile) -> Arc<Context> {
        let create = || Ok::<_, std::convert::Infallible>(Arc::new(Context::new(profile)));
        let Ok(context) = self.contexts.get_or_insert_with(profile, create);
        context
    }
}
