//! The backend's tables and views, with their columns and indexes.

use serde::Deserialize;

use crate::config::{TableName, quote};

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

impl Column {
    /// How it is generated, unless it is not or the change stream carries it all the same.
    pub fn computed(&self) -> Option<&Generated> {
        self.generated.as_ref().filter(|generated| !generated.streamed)
    }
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

impl Generated {
    /// What follows the type in the column's definition. A virtual column stays virtual, since its
    /// expression may fail for a row that the backend holds.
    pub fn clause(&self) -> String {
        let kind = if self.stored { "STORED" } else { "VIRTUAL" };
        format!("GENERATED ALWAYS AS ({}) {kind}", self.expression.as_deref().unwrap_or_default())
    }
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
