//! The graph's tables, keys and zones, and the questions that the rest of the proxy asks of them.

use std::collections::{HashMap, HashSet};
use std::ops::Index;
use std::sync::Arc;

use crate::catalog::{Catalog, Encoding, Key, KeyClass, Relation};
use crate::config::{ColumnName, Problem};

/// An index into [`Graph::tables`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub usize);

/// An index into [`Graph::keys`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub usize);

/// The cached tables, their keys, and the RCCs between those keys; and the watched tables.
#[derive(Default)]
pub struct Graph {
    pub tables: Vec<CacheTable>,
    /// The tables that are published and stamped, but have no rows in the store. A table that is
    /// also cached is only in `tables`.
    pub watched: Vec<Arc<Relation>>,
    /// Where each of `tables` and `watched` is, by its OID.
    pub(super) by_oid: HashMap<u32, Published>,
    pub keys: Vec<KeyColumn>,
    /// In topological order, from the top.
    pub zones: Vec<AtomicZone>,
    /// The groups that do not fit the catalog, and so are not part of the graph.
    pub suspended: Vec<(String, Problem)>,
    /// The tables that cannot be cached although the configuration is right. Their groups work
    /// without them.
    pub excluded: Vec<Exclusion>,
    pub encoding: Encoding,
}

/// A place in [`Graph::tables`] or in [`Graph::watched`].
#[derive(Clone, Copy)]
pub(super) enum Published {
    Cached(TableId),
    Watched(usize),
}

/// A table that is left out of the graph, with the reason and the remedy.
#[derive(Clone)]
pub struct Exclusion {
    pub relation: Arc<Relation>,
    pub why: String,
    pub help: String,
}

/// A table of the backend that has a cache table in the store.
pub struct CacheTable {
    pub relation: Arc<Relation>,
    /// The positions and classes of the columns that are part of some key. A row's values in them
    /// are its *cells*, and are all that we keep of the row in memory. Only a column of the replica
    /// identity can lack a class.
    pub tracked: Vec<(usize, Option<KeyClass>)>,
    /// For each column, whether its values are taken from the backend. The others are NULL in a tuple.
    pub copied: Vec<bool>,
    /// The key by which the change stream names a row.
    pub identity: KeyId,
    pub keys: Vec<KeyId>,
    /// The key of no columns, if the table is cached whole.
    pub whole: Option<KeyId>,
    /// Whether it is cached whole only because a learned group says so.
    pub learned: bool,
    /// Its index in [`Graph::zones`].
    pub zone: usize,
}

/// A tuple of one table's columns that is a fill column, one end of an RCC or unique, or that starts
/// an index of a whole table.
pub struct KeyColumn {
    pub table: TableId,
    /// Positions among the relation's columns.
    pub columns: Vec<usize>,
    /// The same columns as positions among the table's cells.
    pub cells: Vec<usize>,
    /// One class per column. It is empty for a replica identity with a type that has no class,
    /// which queries therefore cannot probe.
    pub classes: Vec<KeyClass>,
    pub unique: bool,
    /// Whether a group names it as a fill column or as the target of an RCC. In a whole table that
    /// leaves no other trace, since nothing needs to be loaded there.
    pub named: bool,
    /// One entry for each group that fills it.
    pub fill: Vec<FillColumn>,
    /// The sources of the RCCs that end here.
    pub sources: Vec<KeyId>,
    /// The targets of the RCCs that start here.
    pub targets: Vec<KeyId>,
    /// The most rows that loading one of its values may read.
    pub max_fill_rows: usize,
}

/// Which values of a fill column are loaded.
#[derive(Default)]
pub struct FillColumn {
    pub only: Option<HashSet<Key>>,
    pub except: HashSet<Key>,
}

/// A strongly connected component of the table graph.
pub struct AtomicZone {
    pub tables: Vec<TableId>,
    pub cycle: Option<Cycle>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cycle {
    /// One column per table takes part, so loading ends after one round.
    Homogeneous,
    /// Some table takes part with two columns, so one value can drag in whole tables.
    Heterogeneous,
}

impl Cycle {
    pub fn name(self) -> &'static str {
        match self {
            Self::Homogeneous => "homogeneous",
            Self::Heterogeneous => "heterogeneous",
        }
    }
}

impl Index<TableId> for Graph {
    type Output = CacheTable;

    fn index(&self, table: TableId) -> &CacheTable {
        &self.tables[table.0]
    }
}

impl Index<KeyId> for Graph {
    type Output = KeyColumn;

    fn index(&self, key: KeyId) -> &KeyColumn {
        &self.keys[key.0]
    }
}

impl KeyColumn {
    /// Whether it has a control table.
    pub fn is_control(&self) -> bool {
        !self.fill.is_empty() || !self.sources.is_empty()
    }

    /// Whether a value of it can be known to be complete.
    pub fn can_probe(&self) -> bool {
        (self.is_control() || self.unique) && self.has_classes()
    }

    /// Whether a query's values can be compared with it.
    pub fn has_classes(&self) -> bool {
        self.classes.len() == self.columns.len()
    }

    /// Whether `value` is valid input for the key's types. It need not be if it comes from a client
    /// or from before a migration, and a single invalid value would make a whole fill fail.
    pub fn could_have(&self, value: &Key, catalog: &Catalog) -> bool {
        let valid = |(part, class): (Option<&str>, &KeyClass)| match (part, class) {
            (Some(part), KeyClass::Enum(oid)) => catalog
                .types
                .get(oid)
                .is_some_and(|found| found.labels.iter().any(|label| label == part)),
            (Some(part), _) => class.normalise(part, true).as_deref() == Some(part),
            (None, _) => false,
        };
        // An encoding other than UTF-8 may lack a character beyond ASCII, and the backend would
        // then fail.
        let encodable = catalog.server.locale.encoding == "UTF8" || value.as_bytes().is_ascii();
        encodable
            && value.parts().count() == self.classes.len()
            && value.parts().zip(&self.classes).all(valid)
    }

    /// Whether a miss on `value` starts a load: the key is a fill column, and some group's `only`
    /// and `except` lists allow the value.
    pub fn fills(&self, value: &Key) -> bool {
        self.fill.iter().any(|fill| {
            fill.only.as_ref().is_none_or(|only| only.contains(value))
                && !fill.except.contains(value)
        })
    }
}

impl Graph {
    /// A graph that has every table of the catalog, and no key. It is good only for analysing
    /// statements as if their tables were cached.
    pub fn of_all(catalog: &Catalog) -> Self {
        let mut graph = Self::default();
        for relation in catalog.relations.iter().filter(|it| matches!(it.kind, 'r' | 'p')) {
            graph.by_oid.insert(relation.oid, Published::Cached(TableId(graph.tables.len())));
            graph.tables.push(CacheTable {
                relation: Arc::clone(relation),
                tracked: Vec::new(),
                copied: Vec::new(),
                identity: KeyId(0),
                keys: Vec::new(),
                whole: None,
                learned: false,
                zone: 0,
            });
        }
        graph
    }

    pub fn table_ids(&self) -> impl DoubleEndedIterator<Item = TableId> + use<> {
        (0..self.tables.len()).map(TableId)
    }

    pub fn key_ids(&self) -> impl Iterator<Item = KeyId> + use<> {
        (0..self.keys.len()).map(KeyId)
    }

    /// The fill columns and the keys of the whole tables.
    pub fn fill_keys(&self) -> impl Iterator<Item = KeyId> {
        self.key_ids().filter(|&key| !self[key].fill.is_empty())
    }

    pub fn table_of(&self, relation: u32) -> Option<TableId> {
        match self.by_oid.get(&relation)? {
            Published::Cached(table) => Some(*table),
            Published::Watched(_) => None,
        }
    }

    /// The tables that belong in the publication: the cached and the watched ones.
    pub fn published(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.tables.iter().map(|table| &table.relation).chain(&self.watched)
    }

    /// The cached or watched table with this OID.
    pub fn relation(&self, oid: u32) -> Option<&Arc<Relation>> {
        Some(match *self.by_oid.get(&oid)? {
            Published::Cached(table) => &self[table].relation,
            Published::Watched(at) => &self.watched[at],
        })
    }

    /// The key of these columns. If the replica identity and another key have them, it is the other.
    pub fn key_of(&self, table: TableId, columns: &[usize]) -> Option<KeyId> {
        self[table].keys.iter().copied().rfind(|&key| self[key].columns == columns)
    }

    /// The keys of `table` that have a control table.
    pub fn controls(&self, table: TableId) -> impl Iterator<Item = KeyId> {
        self[table].keys.iter().copied().filter(|&key| self[key].is_control())
    }

    /// The keys of `table` on whose values an answer can depend, and that a change therefore stamps.
    pub fn stamped_keys(&self, table: TableId) -> impl Iterator<Item = KeyId> {
        let is_whole = self[table].whole.is_some();
        let is_stamped = move |key: &KeyColumn| key.can_probe() || (is_whole && key.has_classes());
        self[table].keys.iter().copied().filter(move |&key| is_stamped(&self[key]))
    }

    pub fn is_in_whole_table(&self, key: KeyId) -> bool {
        self[self[key].table].whole.is_some()
    }

    /// The RCCs that start in `table`, as source and target.
    pub fn rccs_from(&self, table: TableId) -> impl Iterator<Item = (KeyId, KeyId)> {
        let targets = |&source: &KeyId| self[source].targets.iter().map(move |&to| (source, to));
        self[table].keys.iter().flat_map(targets)
    }

    /// The control columns in which loading values of `start` can make values complete.
    pub fn reach(&self, start: impl IntoIterator<Item = KeyId>) -> Vec<KeyId> {
        let mut reached: Vec<KeyId> = Vec::new();
        let mut open: Vec<KeyId> = start.into_iter().collect();
        while let Some(key) = open.pop() {
            if !reached.contains(&key) {
                reached.push(key);
                open.extend(self.rccs_from(self[key].table).map(|(_, target)| target));
            }
        }
        reached
    }

    /// The zones that loading a value of `key` fills, in the order in which it does.
    pub fn fill_order(&self, key: KeyId) -> impl Iterator<Item = &AtomicZone> {
        let reached = self.reach([key]);
        self.zones
            .iter()
            .rev()
            .filter(move |zone| reached.iter().any(|&key| zone.tables.contains(&self[key].table)))
    }

    /// The fill column to load so that `value` becomes complete in `key`: that one itself, or one
    /// that hands its own values down to it, as `customer.id` does to `orders.customer_id`.
    pub fn filler(&self, key: KeyId, value: &Key) -> Option<KeyId> {
        let mut seen = vec![key];
        let mut next = 0;
        while let Some(&key) = seen.get(next) {
            if self[key].fills(value) {
                return Some(key);
            }
            let new: Vec<_> = self[key].sources.iter().filter(|key| !seen.contains(key)).collect();
            seen.extend(new);
            next += 1;
        }
        None
    }

    /// Whether it is a control column that no index of the backend starts with.
    pub fn lacks_index(&self, key: KeyId) -> bool {
        self[key].is_control() && self.needs_index_in_store(key)
    }

    /// Whether queries are expected to enter by it, although no index of the backend starts with it.
    pub fn needs_index_in_store(&self, key: KeyId) -> bool {
        let (key, relation) = (&self[key], &self[self[key].table].relation);
        let mut indexed = relation.indexes.iter().filter_map(|index| relation.positions(index));
        key.named
            && !indexed
                .any(|columns| columns.first().is_some_and(|first| key.columns.contains(first)))
    }

    /// The key's name as the configuration writes it.
    pub fn label(&self, key: KeyId) -> String {
        let relation = &self[self[key].table].relation;
        let columns: Vec<_> =
            self[key].columns.iter().map(|&at| relation.columns[at].name.clone()).collect();
        if columns.is_empty() {
            return relation.label().to_string();
        }
        ColumnName { table: relation.label(), columns }.to_string()
    }

    /// The configured tables and columns that are not cached, each with the reason and any remedy.
    pub fn uncached(&self, catalog: &Catalog) -> Vec<(String, String, Option<String>)> {
        let subject = |table: &Relation| format!("table {}", table.label());
        let excluded = self.excluded.iter();
        let mut all: Vec<_> = excluded
            .map(|it| (subject(&it.relation), it.why.clone(), Some(it.help.clone())))
            .collect();
        for table in self.tables.iter().map(|table| &table.relation) {
            all.extend(table.columns.iter().filter_map(|column| {
                let name = ColumnName { table: table.label(), columns: vec![column.name.clone()] };
                Some((format!("column {name}"), catalog.store_type(column).err()?, None))
            }));
        }
        all
    }

    /// The names of a zone's tables.
    pub fn zone_label(&self, zone: &AtomicZone) -> String {
        let names = zone.tables.iter().map(|&table| self[table].relation.label().to_string());
        names.collect::<Vec<_>>().join(" + ")
    }
}
