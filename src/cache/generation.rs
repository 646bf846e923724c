//! A generation: the cache under one catalog.
//!
//! Plans, admissions and memos all rest on the catalog, so they live in the generation and end with
//! it. The rows of unchanged tables are handed on to the next.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::memo::Bounded;
use super::{Index, Memo, Query};
use crate::catalog::{Catalog, FIRST_USER_OID};
use crate::group::Graph;
use crate::sql::{Asker, Plan, Reason, Shape};
use crate::store::{Readers, Settings, Statement};
use crate::wire::frame::Fields;
use crate::wire::reply;
use crate::wire::request::Formats;

const PLAN_BYTES: u64 = 32 << 20;
const TEXT_BYTES: u64 = 16 << 20;
const MAX_CONTEXTS: usize = 4096;

fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

pub struct Generation {
    pub id: u64,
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

/// Everything about a session that shapes the answer to a query.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub asker: Asker,
    pub encoding: String,
    /// The settings that the store's session gets too.
    pub mirrored: Vec<(&'static str, String)>,
    /// `lc_*`. The store's system may lack the locale, so only plans that need these get them.
    pub locales: Vec<(&'static str, String)>,
}

/// A [`Profile`] that all sessions with the same settings share.
pub struct Context {
    pub id: u64,
    pub asker: Asker,
    pub utf8: bool,
    pub utc: bool,
    /// `TimeZone`, in lower case.
    pub zone: String,
    /// `standard_conforming_strings`.
    pub standard_strings: bool,
    settings: Arc<Settings>,
    with_locales: Arc<Settings>,
}

/// A shape under one context, analysed and known to the store.
pub struct Prepared {
    pub plan: Plan,
    pub statement: Statement,
    /// The type of each parameter, by the backend's OIDs.
    pub types: Vec<u32>,
    /// How many of the parameters are the client's own.
    pub own_parameters: usize,
    /// The name and type of each result column. A type is by the backend's OIDs, or zero where it
    /// has no twin there.
    pub columns: Vec<(Box<[u8]>, u32)>,
    pub admission: OnceLock<Admission>,
    pub query: Arc<Query>,
}

/// What the backend said when it ran a shape for a role.
#[derive(Clone, PartialEq, Eq)]
pub struct Admission {
    pub parameters: Bytes,
    pub description: Bytes,
    pub layout: Layout,
    columns: Vec<u32>,
}

/// A hash of what PostgreSQL keeps fixed for a prepared statement: the types of its parameters, and
/// the names and types of its columns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Layout(u64);

impl Layout {
    /// Of a `ParameterDescription` and a `RowDescription`.
    pub fn of(parameters: &[u8], description: &[u8]) -> Self {
        let columns = reply::columns(description).unwrap_or_default();
        let columns: Vec<_> =
            columns.iter().map(|it| (it.name, it.type_oid, it.modifier)).collect();
        Self(foldhash::quality::FixedState::default().hash_one((parameters, columns)))
    }
}

/// One text of a prepared statement: its plan and its constants.
pub struct Bound {
    pub id: u64,
    pub prepared: Arc<Prepared>,
    pub constants: Vec<String>,
    pub has_strings: bool,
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

impl Context {
    fn new(profile: &Profile) -> Self {
        let settings = |more: &[_]| {
            let values = [&profile.mirrored, more].concat();
            Arc::new(Settings::new(&profile.encoding, &profile.asker.schemas, &values))
        };
        let zone = profile.mirrored.iter().find(|(name, _)| *name == "TimeZone");
        let zone = zone.map(|(_, zone)| zone.to_ascii_lowercase()).unwrap_or_default();
        Self {
            id: next_id(),
            asker: profile.asker.clone(),
            utf8: profile.encoding == "UTF8",
            standard_strings: profile
                .mirrored
                .iter()
                .any(|(name, value)| *name == "standard_conforming_strings" && value == "on"),
            utc: matches!(zone.as_str(), "utc" | "etc/utc" | "gmt"),
            zone,
            settings: settings(&[]),
            with_locales: settings(&profile.locales),
        }
    }

    /// The statement that runs `plan` in the store.
    pub fn statement(&self, plan: &Plan, shape: &Shape, catalog: &Catalog) -> Statement {
        let in_store = |oid: &u32| *catalog.mirrored.types.get(oid).unwrap_or(oid);
        Statement {
            id: next_id(),
            sql: plan.sql.clone(),
            types: shape.types.iter().map(in_store).collect(),
            settings: Arc::clone(if plan.uses_locale {
                &self.with_locales
            } else {
                &self.settings
            }),
            last_size: 0.into(),
        }
    }
}

impl Prepared {
    /// Records that the backend has run the shape, and gave these descriptions of it. That counts
    /// only if the store agrees on every type and name, which after a migration it may not.
    pub fn admit(&self, parameters: Bytes, description: Bytes, catalog: &Catalog) -> bool {
        let (Ok(types), Ok(columns)) =
            (Fields::of(&parameters).list(Fields::u32), reply::columns(&description))
        else {
            return false;
        };
        // The store has no domains, and so no arrays of them, and other row types.
        let has_no_twin = |oid| oid >= FIRST_USER_OID && !catalog.mirrored.types.contains_key(&oid);
        // What an expression is called differs between versions, and tells nothing of the table.
        let agree = |(backend, (name, type_oid)): (&reply::Column<'_>, &(Box<[u8]>, u32))| {
            (backend.type_oid == *type_oid || has_no_twin(backend.type_oid))
                && (backend.table == 0 || *backend.name == **name)
        };
        let same = types == self.types[..self.own_parameters]
            && columns.len() == self.columns.len()
            && columns.iter().zip(&self.columns).all(agree);
        let columns = columns.iter().map(|column| column.type_oid).collect();
        let layout = Layout::of(&parameters, &description);
        let admission = Admission { parameters, description, layout, columns };
        same && *self.admission.get_or_init(|| admission.clone()) == admission
    }
}

impl Admission {
    /// Whether the store's bytes are the backend's in these formats. The binary form of an array
    /// or a record holds OIDs, and those of users' types differ between the two.
    pub fn can_send(&self, formats: &Formats, catalog: &Catalog) -> bool {
        const RECORDS: [u32; 2] = [2249, 2287];
        let portable = |oid: u32| match catalog.types.get(&oid) {
            _ if oid < FIRST_USER_OID => !RECORDS.contains(&oid),
            Some(found) => found.inner.is_none() && matches!(found.kind, 'b' | 'e'),
            None => false,
        };
        formats.fit(self.columns.len())
            && self
                .columns
                .iter()
                .enumerate()
                .all(|(at, &oid)| !formats.is_binary(at) || portable(oid))
    }
}

impl Bound {
    pub fn new(prepared: Arc<Prepared>, shape: Shape) -> Self {
        let Shape { constants, has_strings, .. } = shape;
        Self { id: next_id(), prepared, constants, has_strings }
    }
}
