//! The backend's tables and views, with their columns and indexes.

use std::collections::HashMap;

use serde::Deserialize;

use crate::config::{TableName, quote};

/// A table or a view that the configuration can mean, or a view over such a table.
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
    /// For those of them that have `SELECT` on some columns, the numbers of these columns.
    pub granted_columns: HashMap<String, Vec<i16>>,
    /// The roles that lack `USAGE` on its schema.
    pub schema_closed_to: Vec<String>,
    /// Whether a view reads its tables with the privileges of its user instead of its owner.
    pub security_invoker: bool,
    /// Whether it and all its partitions write to the WAL.
    pub logged: bool,
    /// Whether other tables inherit from it, partitions aside.
    pub inherited: bool,
    /// `pg_class.relreplident`, or `n` (nothing) if the replica identity of some partition would
    /// not identify its rows by the same columns.
    pub replica_identity: char,
    /// The partitioned tables that it is a part of.
    pub ancestors: Vec<u32>,
    /// Whether PostgreSQL would refuse updates of it while it is published.
    pub refuses_updates: bool,
    /// The relations whose locks kept us from reading its definitions.
    pub locked_by: Vec<u32>,
    /// Whether the publication has it without listing it, as one of all tables or of a schema.
    pub published_unlisted: bool,
    /// Whether the publication has one of its `ancestors` in that way.
    pub ancestor_published_unlisted: bool,
    /// A summary of its file nodes, partitions and unique indexes. If this changes, rows may have
    /// changed in ways that the stream does not report, as when a partition is attached.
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

    /// The name as messages show it, without the schema if that is `public`.
    pub fn label(&self) -> TableName {
        self.full_name().short()
    }

    pub fn full_name(&self) -> TableName {
        TableName { schema: Some(self.schema.clone()), name: self.name.clone() }
    }

    /// Whether the backend can find the rows with a value in this column by an index.
    pub fn leads_an_index(&self, column: &str) -> bool {
        let number = self.columns.iter().find(|it| it.name == column).map(|it| it.number);
        self.indexes.iter().any(|it| it.finds_equal_rows() && it.columns.first().copied() == number)
    }

    /// The statement that creates an index on these columns.
    pub fn index_sql<'a>(&self, columns: impl Iterator<Item = &'a String>) -> String {
        // PostgreSQL cannot create an index concurrently on a partitioned table.
        let concurrently = if self.kind == 'p' { "" } else { " CONCURRENTLY" };
        let columns: Vec<_> = columns.map(|name| quote(name)).collect();
        format!("CREATE INDEX{concurrently} ON {} ({});", self.quoted(), columns.join(", "))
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

/// A column of a relation, or a field of a composite type.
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
    /// The column's expression, if the store has to compute it: that is, if the column is generated
    /// and the change stream does not carry its values.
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

/// The expression of a generated column, with the facts by which [`super::Catalog::is_pure`] judges
/// it.
#[derive(Deserialize, Clone, PartialEq, Eq)]
pub struct Generated {
    /// The OID of its expression.
    pub id: u32,
    /// Whether the column is `STORED`, and not `VIRTUAL`.
    pub stored: bool,
    /// Whether the change stream carries its values, as it can from PostgreSQL 18 on.
    pub streamed: bool,
    /// `None` while the table is locked.
    pub expression: Option<String>,
    /// Whether all partitions have the same expression.
    pub uniform: bool,
    /// The kinds of node in the expression.
    pub nodes: Vec<String>,
    /// The names of the built-in functions and operators that it calls, with `None` for each of a
    /// user's.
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

/// A valid index of a table.
#[derive(Deserialize, Default, Clone, PartialEq, Eq)]
pub struct Index {
    /// The key's column numbers. Zero stands for an expression.
    pub columns: Vec<i16>,
    /// Whether it proves that no two rows have equal keys. A unique index does not if it is partial
    /// or deferrable, or if it has an operator class other than the default.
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

impl Index {
    /// Whether it finds all rows with given values in its first columns. A partial one does not.
    pub fn finds_equal_rows(&self) -> bool {
        matches!(&*self.method, "btree" | "hash")
            && !self.definition.as_ref().is_some_and(|it| it.contains(") WHERE "))
    }
}
