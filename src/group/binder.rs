//! Adding the lines of groups to a graph, and everything that can be wrong with one line.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::eligibility::{self, Fault};
use super::graph::{
    CacheTable, Exclusion, FillColumn, Graph, KeyColumn, KeyId, Published, TableId,
};
use super::misfit::{Line, Misfit};
use super::zones::WrittenRcc;
use crate::catalog::{Catalog, Column, Key, KeyClass, Relation};
use crate::config::{self, ColumnName, Problem, TableName, suggest};

/// Adds groups to a graph, one after the other.
pub struct Binder<'c> {
    catalog: &'c Catalog,
    excluded: &'c [Exclusion],
    /// The OIDs of the tables that some group caches whole, and whether only learned groups do.
    whole: HashMap<u32, bool>,
    pub graph: Graph,
    /// All RCCs, even those that end in a whole table and so are not in the graph.
    pub rccs: Vec<WrittenRcc>,
    /// If there are any, the graph is of no use, since such a line may have added a table or a key.
    pub misfits: Vec<Misfit>,
}

impl<'c> Binder<'c> {
    /// Adds all lines of `groups` but those that name an `excluded` table.
    pub fn of(groups: &[config::Group], catalog: &'c Catalog, excluded: &'c [Exclusion]) -> Self {
        let mut whole = HashMap::new();
        for group in groups {
            for (name, _) in &group.whole {
                if let Some(relation) = catalog.resolve(name, &catalog.search_path) {
                    *whole.entry(relation.oid).or_insert(true) &= group.learned;
                }
            }
        }
        let graph = Graph { encoding: catalog.encoding(), ..Graph::default() };
        let (rccs, misfits) = Default::default();
        let mut binder = Self { catalog, excluded, whole, graph, rccs, misfits };
        for (number, group) in groups.iter().enumerate() {
            binder.group(number, group);
        }
        // These come last, since a table that any group caches needs no watching.
        for (number, group) in groups.iter().enumerate() {
            for (at, (name, place)) in group.watch.iter().enumerate() {
                let result = binder.watch(name);
                binder.note(result, (number, Line::Watch(at)), *place, name);
            }
        }
        binder
    }

    fn group(&mut self, number: usize, group: &config::Group) {
        let (catalog, excluded) = (self.catalog, self.excluded);
        let stays = |name: &TableName| {
            let oid = || catalog.resolve(name, &catalog.search_path).map(|relation| relation.oid);
            excluded.is_empty()
                || oid().is_none_or(|oid| excluded.iter().all(|it| it.relation.oid != oid))
        };
        for (at, fill) in group.fill.iter().enumerate().filter(|(_, it)| stays(&it.column.table)) {
            let result = self.fill(fill, group);
            self.note(result, (number, Line::Fill(at)), fill.place, &fill.column);
        }
        for (at, (name, place)) in group.whole.iter().enumerate().filter(|(_, it)| stays(&it.0)) {
            let result = self.table(name).map(|table| {
                let key = self.key(table, Vec::new());
                self.add_fill(key, FillColumn::default(), group);
            });
            self.note(result, (number, Line::Whole(at)), *place, name);
        }
        for (at, rcc) in group.rccs.iter().enumerate() {
            if stays(&rcc.source.table) && stays(&rcc.target.table) {
                let result = self.rcc(rcc).map(|(source, target)| {
                    self.rccs.push(WrittenRcc { source, target, group: number, line: at });
                });
                let text = format_args!("{} -> {}", rcc.source, rcc.target);
                self.note(result, (number, Line::Rcc(at)), rcc.place, &text);
            }
        }
    }

    /// Records a line's fault, if it has one. `text` is the line as it was written.
    fn note(
        &mut self,
        result: Result<(), Fault>,
        (group, line): (usize, Line),
        place: config::Place,
        text: &dyn std::fmt::Display,
    ) {
        let Err((message, help)) = result else { return };
        let list = match line {
            Line::Fill(_) => "fill",
            Line::Whole(_) => "whole",
            Line::Rcc(_) => "rcc",
            Line::Watch(_) => "watch",
        };
        let problem = Problem::at(place, format!("{list} \"{text}\": {message}"), help);
        self.misfits.push(Misfit { group, line, problem });
    }

    fn watch(&mut self, name: &TableName) -> Result<(), Fault> {
        let (relation, graph) = (eligibility::resolve(self.catalog, name)?, &mut self.graph);
        if graph.relation(relation.oid).is_some() {
            return Ok(());
        }
        eligibility::check_watched(self.catalog, graph, relation)?;
        if let Some(exclusion) = eligibility::unpublishable(relation) {
            let mut known = self.excluded.iter().chain(&graph.excluded);
            if known.all(|it| it.relation.oid != relation.oid) {
                graph.excluded.push(exclusion);
            }
        } else {
            graph.by_oid.insert(relation.oid, Published::Watched(graph.watched.len()));
            graph.watched.push(Arc::clone(relation));
        }
        Ok(())
    }

    fn fill(&mut self, fill: &config::FillColumn, group: &config::Group) -> Result<(), Fault> {
        let key = self.column(&fill.column)?;
        let classes = &self.graph[key].classes;
        let value = |parts: &Vec<String>| {
            let normal =
                classes.iter().zip(parts).map(|(class, part)| class.normalise(part, false));
            let value = normal.collect::<Option<Key>>().filter(|_| parts.len() == classes.len());
            value.ok_or_else(|| {
                let help = "write one value per column: numbers plainly, dates as 2024-12-31, \
                    and a timestamptz with its offset";
                (format!("{} is not a value of this column", parts.join(", ")), help.into())
            })
        };
        let set = |values: &Vec<_>| values.iter().map(value).collect::<Result<HashSet<_>, Fault>>();
        let rule = FillColumn {
            only: fill.only.as_ref().map(set).transpose()?,
            except: set(&fill.except)?,
        };
        self.graph.keys[key.0].named = true;
        if !self.graph.is_in_whole_table(key) {
            self.add_fill(key, rule, group);
        }
        Ok(())
    }

    fn add_fill(&mut self, key: KeyId, rule: FillColumn, group: &config::Group) {
        let key = &mut self.graph.keys[key.0];
        key.fill.push(rule);
        key.max_fill_rows = key.max_fill_rows.max(group.max_fill_rows);
    }

    /// Adds an RCC, and returns its source and its target. One that ends in a whole table holds by
    /// itself, so it only adds those two keys, by which readers can narrow the table.
    fn rcc(&mut self, rcc: &config::Rcc) -> Result<(KeyId, KeyId), Fault> {
        let (source, target) = (self.column(&rcc.source)?, self.column(&rcc.target)?);
        if self.graph[source].classes != self.graph[target].classes {
            let types = |key: KeyId| {
                let columns = &self.graph[self.graph[key].table].relation.columns;
                let each = self.graph[key].columns.iter().map(|&at| columns[at].spelled.as_str());
                each.collect::<Vec<_>>().join(", ")
            };
            let help = "both sides need the same number of columns, of the same kinds of type";
            let message =
                format!("the key types do not match: {} and {}", types(source), types(target));
            return Err((message, help.into()));
        }
        self.graph.keys[target.0].named = true;
        if !self.graph.is_in_whole_table(target) && !self.graph[source].targets.contains(&target) {
            self.graph.keys[source.0].targets.push(target);
            self.graph.keys[target.0].sources.push(source);
        }
        Ok((source, target))
    }

    /// Finds or adds the key that `name` means, after checking that its columns can be one.
    fn column(&mut self, name: &ColumnName) -> Result<KeyId, Fault> {
        let table = self.table(&name.table)?;
        let columns = &self.graph[table].relation.columns;
        let mut positions = Vec::new();
        for wanted in &name.columns {
            let names = || columns.iter().map(|column| column.name.as_str());
            let position = names().position(|name| name == wanted).ok_or_else(|| {
                let all = || format!("its columns are {}", names().collect::<Vec<_>>().join(", "));
                let message = format!("table {} has no column {wanted}", name.table);
                (message, suggest(wanted, names()).unwrap_or_else(all))
            })?;
            let column = &columns[position];
            if self.catalog.key_class(column).is_none() {
                let why = match (&column.generated, self.catalog.type_class(column.type_oid)) {
                    (Some(_), _) => "is generated, and so not in the change stream".into(),
                    (None, Some(_)) => "has a nondeterministic collation".into(),
                    (None, None) => format!("has the unsupported key type {}", column.spelled),
                };
                let help = format!("use another column; keys can be {}", KeyClass::SUPPORTED);
                return Err((format!("column {wanted} {why}"), help));
            }
            if positions.contains(&position) {
                return Err((format!("column {wanted} is named twice"), "name it once".into()));
            }
            positions.push(position);
        }
        Ok(self.key(table, positions))
    }

    /// Finds or adds the table that `name` means. A new table gets a key for its replica identity,
    /// and one for each unique index that queries can probe. A whole one also gets one for the first
    /// column of each index, since those are the columns by which queries pick their rows.
    fn table(&mut self, name: &TableName) -> Result<TableId, Fault> {
        let catalog = self.catalog;
        let relation = eligibility::resolve(catalog, name)?;
        if let Some(known) = self.graph.table_of(relation.oid) {
            return Ok(known);
        }
        let identity = eligibility::check_cached(catalog, &self.graph, relation)?;
        let table = TableId(self.graph.tables.len());
        self.graph.by_oid.insert(relation.oid, Published::Cached(table));
        self.graph.tables.push(CacheTable {
            relation: Arc::clone(relation),
            tracked: Vec::new(),
            copied: (relation.columns.iter())
                .map(|column| {
                    column.computed().is_none() && catalog.unlisted_type(column).is_none()
                })
                .collect(),
            identity: KeyId(self.graph.keys.len()),
            keys: Vec::new(),
            whole: None,
            learned: self.whole.get(&relation.oid) == Some(&true),
            zone: 0,
        });
        self.add_key(table, identity, Catalog::identity_class);
        let comparable = |&at: &usize| catalog.key_class(&relation.columns[at]).is_some();
        for columns in unique_keys(relation).filter(|columns| columns.iter().all(comparable)) {
            self.key(table, columns);
        }
        if self.whole.contains_key(&relation.oid) {
            self.graph.tables[table.0].whole = Some(self.key(table, Vec::new()));
            for at in first_columns(relation).filter(comparable) {
                if self.graph[table].copied[at] {
                    self.key(table, vec![at]);
                }
            }
        }
        Ok(table)
    }

    /// Finds or adds the key of these columns.
    fn key(&mut self, table: TableId, columns: Vec<usize>) -> KeyId {
        // A replica identity without classes cannot serve, so a `citext` primary key gets a second key.
        let has_classes = |&key: &KeyId| self.graph[key].classes.len() == columns.len();
        let known = self.graph.key_of(table, &columns).filter(has_classes);
        known.unwrap_or_else(|| self.add_key(table, columns, Catalog::key_class))
    }

    fn add_key(
        &mut self,
        table: TableId,
        columns: Vec<usize>,
        class_of: fn(&Catalog, &Column) -> Option<KeyClass>,
    ) -> KeyId {
        let id = KeyId(self.graph.keys.len());
        let CacheTable { relation, tracked, copied, keys, .. } = &mut self.graph.tables[table.0];
        let class = |&at: &usize| class_of(self.catalog, &relation.columns[at]);
        let mut cell = |at: &usize| {
            tracked.iter().position(|&known| known == (*at, class(at))).unwrap_or_else(|| {
                tracked.push((*at, class(at)));
                copied[*at] = true;
                tracked.len() - 1
            })
        };
        keys.push(id);
        self.graph.keys.push(KeyColumn {
            table,
            cells: columns.iter().map(&mut cell).collect(),
            classes: columns.iter().map(class).collect::<Option<_>>().unwrap_or_default(),
            unique: unique_keys(relation)
                .any(|unique| unique.iter().all(|at| columns.contains(at))),
            columns,
            named: false,
            fill: Vec::new(),
            sources: Vec::new(),
            targets: Vec::new(),
            max_fill_rows: 0,
        });
        id
    }
}

fn unique_keys(relation: &Relation) -> impl Iterator<Item = Vec<usize>> {
    relation
        .indexes
        .iter()
        .filter(|index| index.unique)
        .filter_map(|index| relation.positions(index))
}

/// The first column of each index that finds rows by equality, unless that is an expression.
fn first_columns(relation: &Relation) -> impl Iterator<Item = usize> {
    let indexes = relation.indexes.iter().filter(|it| matches!(&*it.method, "btree" | "hash"));
    indexes.filter_map(|index| {
        relation.columns.iter().position(|column| Some(&column.number) == index.columns.first())
    })
}
