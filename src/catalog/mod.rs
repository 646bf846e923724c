//! Facts about the backend: its tables, types, functions and roles, and how keys compare.
//!
//! A [`Catalog`] is read in one snapshot, together with a fingerprint of everything in it. The
//! heartbeat reads the fingerprint again and again, and a new one makes us read a new catalog.

mod drift;
mod encoding;
#[cfg(test)]
pub mod fake;
mod key;
mod load;
mod position;
mod trust;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::Deserialize;

pub use encoding::Encoding;
pub use key::{Key, KeyClass, oid};
pub use load::{
    CatalogReader, LOCALE_SQL, STARTED_SQL, Scope, met_a_migration, table_fingerprint_sql,
};
pub use position::{Lsn, Snapshot};
pub use trust::{among, is_exact_index, is_listed_call, is_self_contained};

use crate::config::{TableName, quote};

/// Objects from this OID on were made after `initdb`, so their OIDs differ between servers.
pub const FIRST_USER_OID: u32 = 16384;

#[derive(Deserialize, Default, Clone)]
pub struct Catalog {
    pub fingerprint: String,
    /// The part of the fingerprint that a fill checks.
    pub table_fingerprint: String,
    pub server: Server,
    /// The relations that the configuration's names can mean, and the views over those.
    pub relations: Vec<Arc<Relation>>,
    /// For each of their names, all schemas that have a relation of that name.
    pub namesakes: HashMap<String, Vec<String>>,
    /// The names of other tables, for suggestions.
    pub table_names: Vec<String>,
    /// Names that may run users' code when used: of views, foreign tables, tables under row
    /// security, and domains whose constraints call a function.
    pub active_names: HashSet<String>,
    /// The names of the relations whose reading runs no user's code. They are kept current beside the
    /// fingerprint, so that a new table does not end the generation.
    #[serde(skip)]
    pub plain_names: Arc<ArcSwap<HashSet<String>>>,
    /// The types of the columns of `relations`, and the types inside those.
    pub types: HashMap<u32, Type>,
    /// The schemas that have a type of each name in `types`.
    pub type_schemas: HashMap<String, Vec<String>>,
    /// The names of all built-in functions and operators.
    pub built_in_calls: HashSet<String>,
    /// Built-in functions whose every overload is immutable and open to all.
    pub immutable_functions: HashSet<String>,
    /// Built-in functions with an overload that is volatile or not open to all.
    pub volatile_functions: HashSet<String>,
    /// Users' functions and operators, by name.
    pub overloads: HashMap<String, Vec<Overload>>,
    pub casts: Vec<Cast>,
    /// Whether some function could change a setting behind a plain write.
    pub hidden_settings: bool,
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
    /// What the store can reproduce. [`crate::store`] fills this in.
    #[serde(skip)]
    pub mirrored: Mirrored,
}

#[derive(Deserialize, Default, Clone)]
pub struct Server {
    pub major: u32,
    pub minor: u32,
    /// When it was started, in microseconds since 1970. This tells it from every other server, also
    /// from a promoted standby, which has the same system identifier and the same OIDs.
    pub started: i64,
    pub role: String,
    pub wal_level: String,
    pub in_recovery: bool,
    pub locale: Locale,
    /// The OIDs of `pg_current_wal_flush_lsn`, `pg_current_wal_insert_lsn` and
    /// `pg_postmaster_start_time`.
    pub flush_function: u32,
    pub insert_function: u32,
    pub start_function: u32,
    /// Whether every role may call those three.
    pub fences_allowed: bool,
    /// Whether every role may call the functions by which we read a session's state.
    pub settings_visible: bool,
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
    pub major: u32,
    pub collations: HashSet<String>,
    pub extensions: HashSet<String>,
    /// The store's OID for each of the backend's user-defined types that it has.
    pub types: HashMap<u32, u32>,
    /// Types, as SQL, whose modifiers it does not accept.
    pub refused_types: HashSet<String>,
    /// The generated columns that it computes, by [`Generated::id`].
    pub computed: HashSet<u32>,
    /// The names and abbreviations of its time zones, in lower case.
    pub zone_names: Arc<HashSet<String>>,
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
    /// Whether PostgreSQL would refuse updates of it while it is published.
    pub refuses_updates: bool,
    /// The relations whose locks kept us from reading its definitions.
    pub locked_by: Vec<u32>,
    /// Whether the publication has it without listing it, as one of all tables or of a schema.
    pub published_unlisted: bool,
    /// The same of one of its `ancestors`.
    pub ancestor_published_unlisted: bool,
    /// Its file nodes, partitions and keys. When they change, the stream may not have told all.
    pub storage: String,
    /// Changes when it joins the publication, or the publication's options change.
    pub membership: Option<String>,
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
    /// The OID of its expression.
    pub id: u32,
    /// If not, it is virtual.
    pub stored: bool,
    /// Whether the change stream carries its values, as it can from PostgreSQL 18 on.
    pub streamed: bool,
    /// `None` while the table is locked.
    pub expression: Option<String>,
    /// Whether all partitions have the same expression.
    pub uniform: bool,
    /// The kinds of node in the expression.
    pub nodes: Vec<String>,
    /// The names of its functions and operators. `None` is a user's.
    pub calls: Vec<Option<String>>,
    /// The types of its parts.
    pub types: Vec<u32>,
    /// The numbers of the columns that it reads.
    pub inputs: Vec<i16>,
}

#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Index {
    /// The key's column numbers. Zero stands for an expression.
    pub columns: Vec<i16>,
    /// Unique over all rows, at all times, by the types' own equality.
    pub unique: bool,
    pub primary: bool,
    pub replica_identity: bool,
    /// The access method, such as `btree`.
    pub method: String,
    /// The operators by whose result it can return rows in order, such as `<->`.
    pub orders_by: Vec<String>,
    /// The definition from `USING` on. `None` while the table is locked.
    pub definition: Option<String>,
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
    /// Changes with its options.
    pub version: String,
    /// Whether it has tables that it does not list: all, or those of a schema.
    pub unlisted: bool,
    pub tables: Vec<Published>,
}

#[derive(Deserialize, Clone)]
pub struct Published {
    pub oid: u32,
    /// The OID of its place in the list, which is new each time that it is added.
    pub entry: u32,
    pub spelled: String,
    pub refuses_updates: bool,
    /// Whether a row filter or a column list applies.
    pub filtered: bool,
}

impl Catalog {
    /// The relation that `name` means under `search_path`, if it is one that we know.
    pub fn resolve(&self, name: &TableName, search_path: &[String]) -> Option<&Arc<Relation>> {
        let schemas = name.schema.as_ref().map_or(search_path, std::slice::from_ref);
        let homes = self.namesakes.get(&name.name)?;
        let schema = schemas.iter().find(|schema| homes.contains(schema))?;
        self.relations.iter().find(|found| found.schema == *schema && found.name == name.name)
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

impl Server {
    /// Whether its stream can miss a table for good that is published while a write to it is open.
    pub fn can_miss_new_tables(&self) -> bool {
        let mended_in = [(14, 18), (15, 13), (16, 9), (17, 5)];
        mended_in.iter().any(|&(major, minor)| self.major == major && self.minor < minor)
    }

    /// Fails unless `client` is connected to this very server.
    pub async fn confirm(&self, client: &tokio_postgres::Client) -> anyhow::Result<()> {
        let started = client.query_one(&format!("SELECT {STARTED_SQL}"), &[]).await?;
        self.confirm_start(started.try_get(0)?)
    }

    pub fn confirm_start(&self, started: i64) -> anyhow::Result<()> {
        anyhow::ensure!(
            started == self.started,
            "the backend's address now leads to another server"
        );
        Ok(())
    }
}

impl Column {
    /// How it is generated, unless it is not or the change stream carries it all the same.
    pub fn computed(&self) -> Option<&Generated> {
        self.generated.as_ref().filter(|generated| !generated.streamed)
    }
}

impl Generated {
    /// What follows the type in the column's definition. A virtual column stays virtual, since its
    /// expression may fail for a row that the backend holds.
    pub fn clause(&self) -> String {
        let kind = if self.stored { "STORED" } else { "VIRTUAL" };
        format!("GENERATED ALWAYS AS ({}) {kind}", self.expression.as_deref().unwrap_or_default())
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
