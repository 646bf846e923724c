//! Facts about the backend: its tables, types, functions and roles, and how keys compare.
//!
//! A [`Catalog`] is read in one snapshot, together with a fingerprint of everything in it. The
//! heartbeat watches the fingerprint ([`pulse`]), and a new one makes us read a new catalog.

mod case;
mod dialect;
mod drift;
mod editions;
mod encoding;
#[cfg(test)]
pub mod fake;
mod key;
mod load;
mod mirrored;
pub mod oid;
mod plain;
mod position;
mod publication;
mod pulse;
mod relation;
mod server;
mod trust;
mod types;
mod versions;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::Deserialize;

pub use editions::{Editions, Vocabulary};
pub use encoding::Encoding;
pub use key::{Key, KeyClass};
pub use load::{CatalogReader, LOCALE_SQL, met_a_migration, table_fingerprint_sql};
pub use mirrored::Mirrored;
pub use plain::{PlainNames, Reach, Verbs};
pub use position::{Lsn, Snapshot};
pub use publication::{Publication, Published};
pub use relation::{Column, Generated, Relation};
pub use server::{DEFAULTS_SQL, Locale, STARTED_SQL, Server};
pub use trust::{among, is_exact_index, is_listed_call, is_self_contained};
pub use types::{Body, Cast, Overload, Type};
pub use versions::Dependency;

use crate::config::{TableName, quote};

/// Objects from this OID on were made after `initdb`, so their OIDs differ between servers.
pub const FIRST_USER_OID: u32 = 16384;

/// All that the proxy knows of the backend's schema and privileges, as of one snapshot.
/// `catalog.sql` produces it as one JSON document.
#[derive(Deserialize, Default, Clone)]
pub struct Catalog {
    /// A hash that changes when the facts in this catalog do.
    pub fingerprint: String,
    /// The part of the fingerprint that covers the configured tables' layout and publication. A
    /// fill reads it again in its own snapshot, and fails if it differs.
    pub table_fingerprint: String,
    pub versions: versions::Versions,
    pub editions: Editions,
    pub server: Server,
    /// The relations that the configuration's names can mean, and the views over those.
    pub relations: Vec<Arc<Relation>>,
    /// For each name among `relations`, all schemas that have a relation of that name. Any of those
    /// may shadow ours, depending on a session's `search_path`.
    pub namesakes: HashMap<String, Vec<String>>,
    /// The names of users' tables, from which an error message suggests one for a misspelled name.
    pub table_names: Vec<String>,
    /// Names that may run users' code when used: of views, foreign tables, tables under row
    /// security, domains whose constraints call a function, and the types that hold such a domain.
    pub active_names: HashSet<String>,
    /// The names of the relations that can be read without running a user's code, with what a write to
    /// each sets off. The heartbeat updates them in place, outside the fingerprint, so that creating an
    /// unrelated table does not end the generation.
    #[serde(skip)]
    pub plain_names: Arc<ArcSwap<PlainNames>>,
    /// The types of the columns of `relations`, and the types inside those.
    pub types: HashMap<u32, Type>,
    /// The schemas that have a type of each name in `types`.
    pub type_schemas: HashMap<String, Vec<String>>,
    /// The extensions' base types, whether a column has them or not, unless another type shares the
    /// name.
    pub extension_types: HashMap<String, types::Extension>,
    /// The names of all built-in functions and operators.
    pub built_in_calls: HashSet<String>,
    /// Built-in functions whose every overload is immutable and open to all.
    pub immutable_functions: HashSet<String>,
    /// Built-in functions with an overload that is volatile or not open to all.
    pub volatile_functions: HashSet<String>,
    /// Users' functions and operators, by name.
    pub overloads: HashMap<String, Vec<Overload>>,
    pub casts: Vec<Cast>,
    /// Whether some user's function may change a setting. If so, even a plain `UPDATE` may change a
    /// session's settings, through a trigger.
    pub hidden_settings: bool,
    /// The superusers and the roles with `BYPASSRLS`.
    pub bypass_row_security: HashSet<String>,
    pub publication: Option<Publication>,
    /// Our own role's `search_path`, by which the configuration's names are resolved.
    #[serde(skip)]
    pub search_path: Vec<String>,
    #[serde(skip)]
    pub scope: Scope,
    /// The expressions of generated columns that may not give the values that the rows have.
    #[serde(skip)]
    pub drifted: HashSet<u32>,
    /// How `citext` folds case, if a column has that type and it can be a key.
    #[serde(skip)]
    pub case_map: Option<case::CaseMap>,
    /// What the store can reproduce. [`crate::store`] fills this in.
    #[serde(skip)]
    pub mirrored: Mirrored,
}

/// The configured table names, and the schemas in which they may be found.
#[derive(Default, Clone, PartialEq, Eq)]
pub struct Scope {
    pub names: Vec<String>,
    pub schemas: Vec<String>,
}

impl Catalog {
    /// The relation that `name` means under `search_path`, if it is one that we know.
    pub fn resolve(&self, name: &TableName, search_path: &[String]) -> Option<&Arc<Relation>> {
        let schemas = name.schema.as_ref().map_or(search_path, std::slice::from_ref);
        let homes = self.namesakes.get(&name.name)?;
        let schema = schemas.iter().find(|schema| homes.contains(schema))?;
        self.relations.iter().find(|found| found.schema == *schema && found.name == name.name)
    }

    /// How to write a table's full name in a file. The schema is left out only if it is `public` and the
    /// bare name means this very table.
    pub fn shortest_name(&self, table: &TableName) -> TableName {
        let meant = self.resolve(&table.short(), &self.search_path).map(|it| it.full_name());
        if meant.as_ref() == Some(table) { table.short() } else { table.clone() }
    }

    pub fn encoding(&self) -> Encoding {
        Encoding::of(&self.server.locale.encoding)
    }

    /// Whether the change stream has every change of the table, whole and under its own name.
    pub fn is_streamed(&self, table: &Relation) -> bool {
        let Some(publication) = self.publication.as_ref().filter(|it| it.complete) else {
            return false;
        };
        let listed = publication.tables.iter().find(|listed| listed.oid == table.oid);
        listed.map_or(table.published_unlisted, |listed| !listed.filtered)
            && !table.ancestor_published_unlisted
            && !publication.tables.iter().any(|listed| table.ancestors.contains(&listed.oid))
    }

    /// The type itself or, for a domain, the first type beneath it that is no domain.
    pub fn base_type(&self, mut oid: u32) -> u32 {
        while let Some(Type { kind: 'd', inner: Some(base), .. }) = self.types.get(&oid) {
            oid = *base;
        }
        oid
    }

    /// How the type's values compare, if they can be keys.
    pub fn type_class(&self, oid: u32) -> Option<KeyClass> {
        let base = self.base_type(oid);
        match self.types.get(&base) {
            Some(Type { kind: 'e', .. }) => Some(KeyClass::Enum(base)),
            Some(found) if found.is_citext() => self.case_map.map(KeyClass::Folded),
            _ => KeyClass::of_built_in(base),
        }
    }

    /// The type, as SQL, that holds every value of the class. Text gets the default collation, so
    /// that values from columns with different ones can go into one list.
    pub fn widest(&self, class: KeyClass) -> String {
        match class {
            KeyClass::Integer => "int8".into(),
            KeyClass::Numeric => "numeric".into(),
            KeyClass::Text => "text COLLATE \"default\"".into(),
            KeyClass::Padded => "bpchar COLLATE \"default\"".into(),
            KeyClass::Folded(_) => {
                format!(
                    "{} COLLATE \"default\"",
                    self.citext().map(Type::quoted).unwrap_or_default()
                )
            }
            KeyClass::Uuid => "uuid".into(),
            KeyClass::Boolean => "bool".into(),
            KeyClass::Date => "date".into(),
            KeyClass::Timestamp => "timestamp".into(),
            KeyClass::Timestamptz => "timestamptz".into(),
            KeyClass::Enum(oid) => self.types.get(&oid).map(Type::quoted).unwrap_or_default(),
        }
    }

    /// The operator, as SQL, that compares two values of the class with only `pg_catalog` on the
    /// `search_path`. A plain `=` would compare `citext` as `text` there.
    pub fn equality(&self, class: KeyClass) -> String {
        match matches!(class, KeyClass::Folded(_)).then(|| self.citext()).flatten() {
            Some(citext) => format!("OPERATOR({}.=)", quote(&citext.schema)),
            None => "=".into(),
        }
    }

    fn citext(&self) -> Option<&Type> {
        self.types.values().find(|found| found.is_citext())
    }

    /// The class by which a column of a replica identity names a row. A `citext` names it as it is
    /// spelled, since the store may lack the type or fold it otherwise, and must still find the row.
    pub fn identity_class(&self, column: &Column) -> Option<KeyClass> {
        self.key_class(column).filter(|class| !matches!(class, KeyClass::Folded(_)))
    }

    /// How the column's values compare, if it can be part of a key.
    pub fn key_class(&self, column: &Column) -> Option<KeyClass> {
        let bytewise = column.collation.as_ref().is_none_or(|collation| collation.deterministic);
        self.type_class(column.type_oid).filter(|_| bytewise && column.generated.is_none())
    }

    /// Adds `oid` and every type inside it to `into`, inner types first. Types that are not in
    /// [`Self::types`] are left out.
    pub fn type_closure(&self, oid: u32, into: &mut Vec<u32>) {
        let Some(found) = self.types.get(&oid).filter(|_| !into.contains(&oid)) else { return };
        for inner in found.inner.into_iter().chain(found.fields.iter().map(|field| field.type_oid))
        {
            self.type_closure(inner, into);
        }
        into.push(oid);
    }
}
