//! A generation: the cache under one catalog and one set of groups.
//!
//! Any change of either starts a new generation, but ends only what depends on it. The rows of
//! unchanged tables are handed on, and so are the maps of plans and memos. What is in those is
//! *outdated* at first, and is taken over when it is next used:
//!
//! 1. The shape is analysed again, which proves anew that the store can answer it.
//! 2. If that gives the same statement, and none of its dependencies has changed in between, the new
//!    plan inherits the old one's admission.
//! 3. A memo of the old plan is then served again if its stamps are untouched.
//!
//! Take `SELECT title FROM film WHERE id = 7`, run by role `app`:
//!
//! | Change | Effect |
//! |---|---|
//! | `CREATE VIEW`, `CREATE ROLE`, `CREATE FUNCTION`, a group for another table | None: the next execution gets the memo. |
//! | `REVOKE SELECT ON film FROM app`, or `REVOKE staff FROM app` | A dependency has changed, so the backend must admit the shape again. |
//! | An operator `=` that the query may now mean | The analysis refuses the shape. |
//! | `film` is no longer cached whole | The table is stamped, so the memo ends. The admission stays. |

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::bounded::Bounded;
use super::id::{GenerationId, next_id};
use super::{Bound, Context, Index, Memo, Moment, Prepared, Profile};
use crate::catalog::{Catalog, Dependency};
use crate::group::Graph;
use crate::sql::Reason;
use crate::store::Readers;

const PLAN_BYTES: u64 = 32 << 20;
const TEXT_BYTES: u64 = 16 << 20;
const MAX_CONTEXTS: usize = 4096;

/// Within this time a generation that has been bypassed is replaced, unless the alarm was false.
const BYPASS_LASTS: Duration = Duration::from_secs(5);

pub struct Generation {
    pub id: GenerationId,
    pub catalog: Arc<Catalog>,
    pub graph: Arc<Graph>,
    pub index: tokio::sync::RwLock<Index>,
    pub readers: Arc<Readers>,
    /// By context and text, or by [`Bound`] and parameters.
    pub memos: Arc<Bounded<Arc<Memo>>>,
    /// By context and the body of a Parse message.
    pub texts: Arc<Bounded<Result<Arc<Bound>, Reason>>>,
    /// By context, shape and parameter types.
    pub plans: Arc<Bounded<Result<Arc<Prepared>, Reason>>>,
    contexts: Arc<quick_cache::sync::Cache<Profile, Arc<Context>>>,
    /// For each part of the catalog, the first generation that had it as it is now.
    unchanged_since: HashMap<Dependency, GenerationId>,
    /// When a new connection last found another server or other defaults than the catalog has, or zero.
    bypassed: AtomicU64,
    pub(super) retired: AtomicBool,
}

impl Generation {
    /// A generation of no tables, from which a new store's first one is made.
    pub fn empty(readers: Arc<Readers>) -> Self {
        let graph = Arc::<Graph>::default();
        Self {
            id: next_id(),
            catalog: Arc::default(),
            index: Index::new(Arc::clone(&graph)).into(),
            graph,
            readers,
            memos: Bounded::new(0).into(),
            texts: Bounded::new(TEXT_BYTES).into(),
            plans: Bounded::new(PLAN_BYTES).into(),
            contexts: quick_cache::sync::Cache::new(MAX_CONTEXTS).into(),
            unchanged_since: HashMap::new(),
            bypassed: AtomicU64::new(0),
            retired: AtomicBool::new(false),
        }
    }

    /// The generation after this one. It gets a new map of memos only if `memo_size` has changed.
    pub fn next(&self, catalog: Arc<Catalog>, index: Index, memo_size: u64) -> Self {
        let id = next_id();
        let since = |part: Dependency| {
            let is_same = self.catalog.versions.of(&part) == catalog.versions.of(&part);
            let since = self.unchanged_since.get(&part).filter(|_| is_same);
            (part, since.copied().unwrap_or(id))
        };
        let memos = Some(Arc::clone(&self.memos)).filter(|memos| memos.capacity == memo_size);
        Self {
            id,
            unchanged_since: catalog.versions.all().map(since).collect(),
            catalog,
            graph: Arc::clone(&index.graph),
            index: index.into(),
            readers: Arc::clone(&self.readers),
            memos: memos.unwrap_or_else(|| Bounded::new(memo_size).into()),
            texts: Arc::clone(&self.texts),
            plans: Arc::clone(&self.plans),
            contexts: Arc::clone(&self.contexts),
            bypassed: AtomicU64::new(0),
            retired: AtomicBool::new(false),
        }
    }

    /// Whether each of `parts` has been the same in all generations from `earlier` to this one.
    pub fn is_unchanged(&self, parts: &[Dependency], earlier: GenerationId) -> bool {
        self.catalog
            .versions
            .closure(parts)
            .iter()
            .all(|part| self.unchanged_since.get(part).is_some_and(|&since| since <= earlier))
    }

    /// Notes that a new connection has found another server, or other defaults, than the catalog has.
    pub fn bypass(&self) {
        self.bypassed.store(Moment::now().0, SeqCst);
    }

    /// Whether a session that holds no connection might get one that this generation does not describe.
    pub fn is_bypassed(&self) -> bool {
        let at = self.bypassed.load(SeqCst);
        at != 0 && Moment(at).elapsed() < BYPASS_LASTS
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(SeqCst)
    }

    /// The configured tables and columns that are not cached, each with the reason.
    pub fn uncached(&self) -> Vec<(String, String)> {
        let lasting = self.graph.uncached(&self.catalog).into_iter().map(|(subject, why, help)| {
            (subject, [why].into_iter().chain(help).collect::<Vec<_>>().join("; "))
        });
        let tables = self.graph.published();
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
