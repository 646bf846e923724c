//! A shape that is ready to run in the store, and the backend's admission of it.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::Query;
use super::id::next_id;
use crate::catalog::{Catalog, Dependency, FIRST_USER_OID};
use crate::sql::{Plan, Shape};
use crate::store::Statement;
use crate::wire::frame::Fields;
use crate::wire::reply;
use crate::wire::request::Formats;

/// A shape under one context, analysed and known to the store.
pub struct Prepared {
    /// The statement id of the first plan in its chain of inheritance. Plans with the same lineage give
    /// the same reply from the same rows.
    pub lineage: u64,
    pub plan: Plan,
    pub statement: Statement,
    /// The type of each parameter, by the backend's OIDs.
    pub types: Vec<u32>,
    /// How many of the parameters are the client's own.
    pub own_parameters: usize,
    /// The name and type of each result column. A type is by the backend's OIDs, or zero where
    /// the store's type has no counterpart there.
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
    /// Its memos are kept under this id, which stays the same from one generation to the next.
    pub id: u64,
    pub prepared: Arc<Prepared>,
    pub constants: Vec<String>,
    pub has_strings: bool,
}

impl Prepared {
    /// Takes over the admission and the memos of the same shape's plan from an earlier generation, if
    /// the two agree. None of that plan's dependencies may have changed since.
    pub fn inherit(&mut self, earlier: &Self) {
        if self.plan.sql == earlier.plan.sql
            && self.plan.dependencies == earlier.plan.dependencies
            && (&self.types, &self.columns) == (&earlier.types, &earlier.columns)
        {
            (self.lineage, self.admission) = (earlier.lineage, earlier.admission.clone());
        }
    }

    /// Records that the backend has run the shape, and gave these descriptions of it. That counts
    /// only if the store agrees on the types, and on the names and tables of plain columns.
    /// After a migration that we have yet to see, the same text may have read another table.
    pub fn admit(&self, parameters: Bytes, description: Bytes, catalog: &Catalog) -> bool {
        let (Ok(types), Ok(columns)) =
            (Fields::of(&parameters).list(Fields::u32), reply::columns(&description))
        else {
            return false;
        };
        // The store has no domains, and so no arrays of them, and other row types.
        let has_no_twin = |oid| oid >= FIRST_USER_OID && !catalog.mirrored.types.contains_key(&oid);
        let reads = |table| self.plan.dependencies.contains(&Dependency::Relation(table));
        // What an expression is called differs between versions, and tells nothing of the table.
        let agree = |(backend, (name, type_oid)): (&reply::Column<'_>, &(Box<[u8]>, u32))| {
            (backend.type_oid == *type_oid || has_no_twin(backend.type_oid))
                && (backend.table == 0 || (*backend.name == **name && reads(backend.table)))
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
    /// `earlier` is what an earlier generation made of the same text.
    pub fn new(prepared: Arc<Prepared>, shape: Shape, earlier: Option<&Self>) -> Self {
        let Shape { constants, has_strings, .. } = shape;
        Self { id: earlier.map_or_else(next_id, |it| it.id), prepared, constants, has_strings }
    }
}
