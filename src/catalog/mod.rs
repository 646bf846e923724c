//! Facts about the backend: its tables, types, functions and roles, and how keys compare.
//!
//! A [`Catalog`] is read in one snapshot, together with a fingerprint of everything in it. The
//! heartbeat reads the fingerprint again and again, and a new one makes us read a new catalog.

#[cfg(test)]
pub mod fake;
mod key;
mod load;
mod position;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Deserialize;

pub use key::{Key, KeyClass, oid};
pub use load::{CatalogReader, LOCALE_SQL, TABLE_FINGERPRINT_SQL};
pub use position::{Lsn, Snapshot};

use crate::config::{TableName, quote};

/// Objects from this OID on were made after `initdb`, so their OIDs differ between servers.
pub const FIRST_USER_OID: u32 = 16384;

#[derive(Deserialize, Default, Clone)]
pub struct Catalog {
    pub fingerprint: String,
    /// The part of the fingerprint that a fill checks.
    pub table_fingerprint: String,
    pub server: Server,
    /// Every relation with a configured name, in any schema; the views over those; and every
    /// relation that shares the name of such a view.
    pub relations: Vec<Arc<Relation>>,
    /// The names of other tables, for suggestions.
    pub table_names: Vec<String>,
    /// Names that may run users' code when used: of views, foreign tables, tables under row
    /// security, and domains whose constraints call a function.
    pub active_names: HashSet<String>,
    /// The types of the columns of `relations`, and the types inside those.
    pub types: HashMap<u32, Type>,
    /// The schemas that have a type of each name in `types`.
    pub type_schemas: HashMap<String, Vec<String>>,
    /// Built-in functions whose every overload is immutable and open to all.
    pub immutable_functions: HashSet<String>,
    /// Built-in functions with an overload that is volatile or not open to all.
    pub volatile_functions: HashSet<String>,
    /// Users' functions and operators, by name.
    pub overloads: HashMap<String, Vec<Overload>>,
    pub casts: Vec<Cast>,
    /// Whether some function could change the commit mode behind a plain write.
    pub hidden_settings: bool,
    pub bypass_row_security: HashSet<String>,
    pub publication: Option<Publication>,
    /// Our own role's `search_path`, by which the configuration's names are resolved.
    #[serde(skip)]
    pub search_path: Vec<String>,
    /// What the store can reproduce. [`crate::store`] fills this in.
    #[serde(skip)]
    pub mirrored: Mirrored,
}

#[derive(Deserialize, Default, Clone)]
pub struct Server {
    pub major: u32,
    pub role: String,
    pub wal_level: String,
    pub in_recovery: bool,
    pub locale: Locale,
    /// The OIDs of `pg_current_wal_flush_lsn` and `pg_current_wal_insert_lsn`.
    pub flush_function: u32,
    pub insert_function: u32,
    /// Whether every role may call those two.
    pub fences_allowed: bool,
}

/// How a database encodes and orders text.
#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Locale {
    pub encoding: String,
    pub collate: String,
    pub ctype: String,
    /// `c` for libc, `i` for ICU, `b` for built in.
    pub provider: String,
    pub name: Option<String>,
    pub rules: Option<String>,
    pub version: Option<String>,
    /// A hash of some words as it sorts and folds them.
    pub sample: String,
}

#[derive(Default, Clone)]
pub struct Mirrored {
    /// Whether the store orders and folds text as the backend's default collation does.
    pub default_collation: bool,
    /// Whether the store is of another major version than the backend.
    pub other_version: bool,
    pub collations: HashSet<String>,
    pub extensions: HashSet<String>,
    /// The store's OID for each of the backend's user-defined types that it has.
    pub types: HashMap<u32, u32>,
}

#[derive(Deserialize, Default, Clone)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts from pg_class")]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_class.relkind`.
    pub kind: char,
    pub owner: String,
    pub row_security: bool,
    pub forced_row_security: bool,
    /// Whether our own role may read every row and column.
    pub readable: bool,
    /// The roles that lack `SELECT` on the whole of it.
    pub not_granted: Vec<String>,
    /// The roles that lack `USAGE` on its schema.
    pub schema_closed_to: Vec<String>,
    /// Whether a view reads its tables with the privileges of its user instead of its owner.
    pub security_invoker: bool,
    /// Whether it and all its partitions write to the WAL.
    pub logged: bool,
    /// Whether other tables inherit from it, partitions aside.
    pub inherited: bool,
    /// `pg_class.relreplident`, and `n` if some partition's would not name its rows.
    pub replica_identity: char,
    /// The partitioned tables that it is a part of.
    pub ancestors: Vec<u32>,
    /// Its file nodes, partitions and keys. When they change, the stream may not have told all.
    pub storage: String,
    /// Changes when it joins the publication, or the publication's options change.
    pub membership: String,
    pub columns: Vec<Column>,
    pub indexes: Vec<Index>,
    /// A view's query, with every name qualified.
    pub definition: Option<String>,
}

#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub type_oid: u32,
    /// The type as SQL, with its modifier.
    pub spelled: String,
    pub collation: Option<Collation>,
    pub generated: Option<Generated>,
}

/// A collation other than the default.
#[derive(Deserialize, Clone, PartialEq, Eq)]
pub struct Collation {
    pub name: String,
    pub built_in: bool,
    pub deterministic: bool,
    pub version: Option<String>,
}

#[derive(Deserialize, Clone, PartialEq, Eq)]
pub struct Generated {
    pub expression: String,
    /// Whether the expression uses nothing that a user defined.
    pub built_in: bool,
}

#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Index {
    /// The key's column numbers. Zero stands for an expression.
    pub columns: Vec<i16>,
    /// Unique over all rows, at all times, by the types' own equality.
    pub unique: bool,
    pub primary: bool,
    pub replica_identity: bool,
    /// The definition from `USING` on.
    pub method: String,
}

#[derive(Deserialize, Default, Clone)]
pub struct Type {
    pub schema: String,
    pub name: String,
    /// `pg_type.typtype`, and `t` for the row type of a table.
    pub kind: char,
    /// A domain's base type or an array's element type.
    pub inner: Option<u32>,
    /// A domain's base type as SQL.
    pub base_spelled: Option<String>,
    pub labels: Vec<String>,
    pub fields: Vec<Column>,
    pub extension: Option<Extension>,
}

#[derive(Deserialize, Clone, PartialEq, Eq)]
pub struct Extension {
    pub name: String,
    pub schema: String,
    pub version: String,
}

/// A user's function or operator.
#[derive(Deserialize, Default, Clone)]
pub struct Overload {
    pub schema: String,
    pub extension: Option<String>,
    pub immutable: bool,
    /// For each argument, its type if no other type is converted to it implicitly, so that only an
    /// operand of that very type, or an untyped literal, can match.
    pub exclusive: Vec<Option<u32>>,
}

/// A user's cast.
#[derive(Deserialize, Clone)]
pub struct Cast {
    pub source: u32,
    pub target: u32,
    pub extension: Option<String>,
}

#[derive(Deserialize, Default, Clone)]
pub struct Publication {
    /// Whether it publishes all four kinds of change, with partitions under their root's name.
    pub complete: bool,
    pub all_tables: bool,
    pub tables: Vec<Published>,
}

#[derive(Deserialize, Clone)]
pub struct Published {
    pub oid: u32,
    pub spelled: String,
    /// Whether a row filter or a column list applies.
    pub filtered: bool,
}

impl Catalog {
    /// The relation that `name` means under `search_path`, if it is one that we know.
    pub fn resolve(&self, name: &TableName, search_path: &[String]) -> Option<&Arc<Relation>> {
        let schemas = name.schema.as_ref().map_or(search_path, std::slice::from_ref);
        schemas.iter().find_map(|schema| {
            self.relations.iter().find(|found| found.schema == *schema && found.name == name.name)
        })
    }

    /// The type itself, or what is beneath a domain.
    pub fn base_type(&self, mut oid: u32) -> u32 {
        while let Some(Type { kind: 'd', inner: Some(base), .. }) = self.types.get(&oid) {
            oid = *base;
        }
        oid
    }

    pub fn type_class(&self, oid: u32) -> Option<KeyClass> {
        let base = self.base_type(oid);
        match self.types.get(&base) {
            Some(Type { kind: 'e', .. }) => Some(KeyClass::Enum(base)),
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
            KeyClass::Uuid => "uuid".into(),
            KeyClass::Boolean => "bool".into(),
            KeyClass::Date => "date".into(),
            KeyClass::Timestamp => "timestamp".into(),
            KeyClass::Timestamptz => "timestamptz".into(),
            KeyClass::Enum(oid) => self.types.get(&oid).map(Type::quoted).unwrap_or_default(),
        }
    }

    /// How the column's values compare, if it can be part of a key.
    pub fn key_class(&self, column: &Column) -> Option<KeyClass> {
        let bytewise = column.collation.as_ref().is_none_or(|collation| collation.deterministic);
        self.type_class(column.type_oid).filter(|_| bytewise && column.generated.is_none())
    }

    /// The column's type in the store. `None` makes the column *opaque*: the store keeps it as
    /// plain text, and every query that touches it is relayed.
    pub fn store_type(&self, column: &Column) -> Option<String> {
        if column.generated.as_ref().is_some_and(|generated| !generated.built_in) {
            return None;
        }
        let spelled = self.spell(column.type_oid, &column.spelled)?;
        match &column.collation {
            None => Some(spelled),
            Some(collation) if collation.built_in => (self.mirrored.collations)
                .contains(&collation.name)
                .then(|| format!("{spelled} COLLATE pg_catalog.{}", quote(&collation.name))),
            Some(_) => None,
        }
    }

    fn spell(&self, oid: u32, spelled: &str) -> Option<String> {
        let found = self.types.get(&oid)?;
        match (found.kind, found.inner) {
            // A domain's constraints held on the backend, so the store needs only its base type.
            ('d', Some(base)) => self.spell(base, found.base_spelled.as_ref()?),
            (_, Some(element)) => {
                let element = self.spell(element, spelled.strip_suffix("[]")?)?;
                // Without its domain, an array of arrays would be one array of two dimensions.
                (!element.ends_with("[]")).then(|| element + "[]")
            }
            _ if found.schema == "pg_catalog" && oid < FIRST_USER_OID => {
                // These print names from the server's own catalog.
                let local = found.name.starts_with("reg")
                    || (found.name.starts_with("pg_") && found.name != "pg_lsn")
                    || found.name == "aclitem";
                (!local).then(|| spelled.into())
            }
            _ => self.mirrored.types.contains_key(&oid).then(|| spelled.into()),
        }
    }

    /// Adds `oid` and every type inside it to `into`, inner types first.
    pub fn type_closure(&self, oid: u32, into: &mut Vec<u32>) {
        let Some(found) = self.types.get(&oid).filter(|_| !into.contains(&oid)) else { return };
        for inner in found.inner.into_iter().chain(found.fields.iter().map(|field| field.type_oid))
        {
            self.type_closure(inner, into);
        }
        into.push(oid);
    }
}

impl Relation {
    /// The name as SQL text.
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    /// The name for people.
    pub fn label(&self) -> TableName {
        let schema = (self.schema != "public").then(|| self.schema.clone());
        TableName { schema, name: self.name.clone() }
    }

    /// The positions in `columns` of an index's key, unless it has an expression.
    pub fn positions(&self, index: &Index) -> Option<Vec<usize>> {
        let position = |&number| self.columns.iter().position(|column| column.number == number);
        index.columns.iter().map(position).collect()
    }

    /// The index by whose columns the change stream names a row.
    pub fn identity(&self) -> Option<&Index> {
        let mut unique = self.indexes.iter().filter(|index| index.unique);
        match self.replica_identity {
            'd' | 'f' => unique.find(|index| index.primary),
            'i' => unique.find(|index| index.replica_identity),
            _ => None,
        }
    }
}

impl Type {
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }
}
