//! What a schema's foreign keys say about its tables: which are lookups, and which belong to which.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Statistics;
use crate::catalog::Relation;

/// A table with more rows is not cached whole.
pub const SMALL_TABLE: f64 = 1000.0;

/// A foreign key from `columns` of `child` to `references` of `parent`.
pub struct ForeignKey {
    pub child: Arc<Relation>,
    pub columns: Vec<String>,
    pub parent: Arc<Relation>,
    pub references: Vec<String>,
    /// `ON DELETE CASCADE`.
    pub cascades: bool,
    /// Whether all its columns are `NOT NULL`.
    pub required: bool,
}

/// The tables that can be cached, and the foreign keys among them.
pub struct Schema {
    pub tables: Vec<Arc<Relation>>,
    pub foreign_keys: Vec<ForeignKey>,
    pub statistics: Statistics,
}

impl Schema {
    /// The foreign keys that refer to the table.
    pub fn children(&self, table: u32) -> impl Iterator<Item = &ForeignKey> {
        self.foreign_keys.iter().filter(move |key| key.parent.oid == table)
    }

    /// The table's own foreign keys.
    pub fn parents(&self, table: u32) -> impl Iterator<Item = &ForeignKey> {
        self.foreign_keys.iter().filter(move |key| key.child.oid == table)
    }

    /// Whether the table is small enough to be cached whole. An empty table does not count, since
    /// the schema may be new and the table may yet grow.
    pub fn is_small(&self, table: u32) -> bool {
        (1.0..=SMALL_TABLE).contains(&self.statistics.rows(table))
    }

    /// Whether the table only classifies other tables' rows, as `genre` does, and does not own
    /// them.
    pub fn is_lookup(&self, table: &Relation) -> bool {
        let rows = self.statistics.rows(table.oid);
        let narrow = table.columns.len() <= 3 && self.parents(table.oid).next().is_none();
        // In a large database, a tiny table is a lookup even if it is wide. If each customer refers
        // to one of eight employees, then loading one employee's customers would load an eighth of
        // all.
        let few = || rows < 20.0 && self.statistics.0.values().any(|all| all.rows > SMALL_TABLE);
        self.is_small(table.oid) && self.children(table.oid).next().is_some() && (narrow || few())
    }

    /// The foreign key to what the table's rows are parts of: an order line's to its order, and
    /// not to its product.
    pub fn owner(&self, table: u32) -> Option<&ForeignKey> {
        let rank = |key: &&ForeignKey| {
            let position = |name: &String| key.child.columns.iter().position(|c| c.name == *name);
            let positions: Option<Vec<_>> = key.columns.iter().map(position).collect();
            let identity = key.child.identity().and_then(|index| key.child.positions(index));
            let leads =
                identity.zip(positions.as_ref()).is_some_and(|(all, own)| all.starts_with(own));
            let weak = (!leads, !key.cascades, self.is_lookup(&key.parent), !key.required);
            (weak, std::cmp::Reverse(key.columns.len()), positions)
        };
        let owns = |key: &&ForeignKey| {
            key.parent.oid != table && (key.required || !self.is_lookup(&key.parent))
        };
        self.parents(table).filter(owns).min_by_key(rank)
    }

    /// The tables from which a group might start, best first: those that own the most tables.
    pub fn roots(&self) -> Vec<&Arc<Relation>> {
        let mut owned = HashMap::<u32, usize>::new();
        for table in &self.tables {
            let first = self.owner(table.oid);
            let above = std::iter::successors(first, |key| self.owner(key.parent.oid));
            // Foreign keys may run in a circle.
            let mut seen = HashSet::from([table.oid]);
            for key in above.take_while(|key| seen.insert(key.parent.oid)) {
                *owned.entry(key.parent.oid).or_default() += 1;
            }
        }
        let mut roots: Vec<_> = self.tables.iter().filter(|table| !self.is_lookup(table)).collect();
        roots.sort_by_cached_key(|table| {
            let children = self.children(table.oid).count();
            std::cmp::Reverse((owned.get(&table.oid).copied(), children, table.columns.len()))
        });
        roots
    }
}
