//! A shape that the cache can answer, and the backend's admission of it.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::id::next_id;
use super::{Notices, Query};
use crate::catalog::{Catalog, Dependency, FIRST_USER_OID};
use crate::sql::{Keepable, Plan, Reason, Shape};
use crate::store::Statement;
use crate::wire::frame::Fields;
use crate::wire::reply;
use crate::wire::request::Formats;

/// A shape under one context that the store can answer, or whose replies can be kept, or both.
pub struct Prepared {
    /// The id of the first plan in its chain of inheritance. Plans with the same lineage give the same
    /// reply from the same rows.
    pub lineage: u64,
    /// How the store answers it, or why it cannot.
    pub in_store: Result<InStore, Reason>,
    /// What its replies depend on, if the backend's can be kept.
    pub keepable: Option<Keepable>,
    /// How many of the parameters are the client's own.
    pub own_parameters: usize,
    pub admission: OnceLock<Admission>,
    /// What the backend says whenever it parses the shape. It is known once there is an admission.
    pub notices: Arc<Notices>,
    /// Whether a new Parse is known to get the admission's parameter types. A statement keeps those
    /// that it got before a migration, and if it admits the shape, only the store would notice.
    types_are_current: AtomicBool,
    pub query: Arc<Query>,
}

/// A shape that is analysed, and known to the store.
pub struct InStore {
    pub plan: Plan,
    pub statement: Statement,
    /// The type of each parameter, by the backend's OIDs.
    pub types: Vec<u32>,
    /// The name and type of each result column. A type is by the backend's OIDs, or zero where
    /// the store's type has no counterpart there.
    pub columns: Vec<(Box<[u8]>, u32)>,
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
    /// Its memos are kept under this id, which stays the same from one generation to the next.
    pub id: u64,
    pub prepared: Arc<Prepared>,
    pub constants: Vec<String>,
    pub has_strings: bool,
}

impl Prepared {
    pub fn new(
        in_store: Result<InStore, Reason>,
        keepable: Option<Keepable>,
        own_parameters: usize,
        notices: usize,
        query: Arc<Query>,
    ) -> Self {
        let (lineage, types_are_current) = (next_id(), in_store.is_ok().into());
        let (admission, notices) = (OnceLock::new(), Notices::new(notices));
        Self {
            lineage,
            in_store,
            keepable,
            own_parameters,
            admission,
            notices,
            types_are_current,
            query,
        }
    }

    /// The parts of the catalog whose change ends its admission and its memos.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let planned = self.in_store.iter().flat_map(|it| &it.plan.dependencies);
        planned.chain(self.keepable.iter().flat_map(|it| &it.dependencies)).cloned().collect()
    }

    /// Takes over the admission and the memos of the same shape's plan from an earlier generation, if
    /// the two agree. None of that plan's dependencies may have changed since.
    pub fn inherit(&mut self, earlier: &Self) {
        let runs_alike = match (&self.in_store, &earlier.in_store) {
            (Ok(own), Ok(old)) => {
                (&own.plan.sql, &own.plan.dependencies) == (&old.plan.sql, &old.plan.dependencies)
                    && (&own.types, &own.columns) == (&old.types, &old.columns)
            }
            (own, old) => own.is_err() && old.is_err(),
        };
        if runs_alike && self.keepable == earlier.keepable {
            (self.lineage, self.admission) = (earlier.lineage, earlier.admission.clone());
            self.notices = Arc::clone(&earlier.notices);
            self.types_are_current = earlier.types_are_current.load(Relaxed).into();
        }
    }

    /// Takes over the admission of a shape of the same [family](crate::sql::family), none of whose
    /// dependencies may have changed since. The result has the same columns, and the store has told us
    /// the types of our own parameters.
    pub fn share_admission(&mut self, sibling: &Self, catalog: &Catalog) {
        let (Ok(in_store), Some(admission)) = (&self.in_store, sibling.admission.get()) else {
            return;
        };
        let types = &in_store.types[..self.own_parameters];
        if self.dependencies() == sibling.dependencies() && !types.contains(&0) {
            let parameters = reply::parameter_description(types);
            self.notices = Arc::clone(&sibling.notices);
            self.admit(parameters, admission.description.clone(), catalog);
        }
    }

    /// Records that the backend has run the shape, and gave these descriptions of it. Returns whether
    /// they are the admission's.
    pub fn admit(&self, parameters: Bytes, description: Bytes, catalog: &Catalog) -> bool {
        let (Ok(types), Ok(columns)) =
            (Fields::of(&parameters).list(Fields::u32), reply::columns(&description))
        else {
            return false;
        };
        if types.len() != self.own_parameters
            || self.notices.frames().is_none()
            || self.in_store.as_ref().is_ok_and(|it| !it.agrees(&types, &columns, catalog))
        {
            return false;
        }
        let columns = columns.iter().map(|column| column.type_oid).collect();
        let layout = Layout::of(&parameters, &description);
        let admission = Admission { parameters, description, layout, columns };
        *self.admission.get_or_init(|| admission.clone()) == admission
    }

    /// The layout that the backend would give a new statement of this shape, if that is known.
    pub fn layout(&self) -> Option<Layout> {
        self.admission.get().filter(|_| self.types_are_current.load(Relaxed)).map(|it| it.layout)
    }

    /// Records that the backend has given the admission's layout to a statement that was parsed under
    /// this plan.
    pub fn confirm_layout(&self) {
        if !self.types_are_current.load(Relaxed) {
            self.types_are_current.store(true, Relaxed);
        }
    }
}

impl InStore {
    /// Whether the backend has the store's types, and the same names and tables of plain columns.
    /// After a migration that we have yet to see, the same text may have read another table.
    fn agrees(&self, types: &[u32], columns: &[reply::Column<'_>], catalog: &Catalog) -> bool {
        // The store has no domains, and so no arrays of them, and other row types.
        let has_no_twin = |oid| oid >= FIRST_USER_OID && !catalog.mirrored.types.contains_key(&oid);
        let reads = |table| self.plan.dependencies.contains(&Dependency::Relation(table));
        // What an expression is called differs between versions, and tells nothing of the table.
        let agree = |(backend, (name, type_oid)): (&reply::Column<'_>, &(Box<[u8]>, u32))| {
            (backend.type_oid == *type_oid || has_no_twin(backend.type_oid))
                && (backend.table == 0 || (*backend.name == **name && reads(backend.table)))
        };
        self.types.starts_with(types)
            && columns.len() == self.columns.len()
            && columns.iter().zip(&self.columns).all(agree)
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
    /// `earlier` is what an earlier generation made of the same text.
    pub fn new(prepared: Arc<Prepared>, shape: Shape, earlier: Option<&Self>) -> Self {
        let Shape { constants, has_strings, .. } = shape;
        Self { id: earlier.map_or_else(next_id, |it| it.id), prepared, constants, has_strings }
    }
}
