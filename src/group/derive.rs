//! Cache groups from foreign keys.
//!
//! A group grows from its fill column: first down to the rows that refer to it, then up from all
//! of those to the rows that they refer to. It never turns down again, since a customer's products
//! lead to every other buyer of them. Each RCC is tried on the graph of all groups so far, and is
//! kept only if that still binds and no fill value comes to load too much.

use std::collections::HashSet;
use std::sync::Arc;

use super::foreign::{ForeignKey, Schema};
use super::{Graph, KeyId, bind, budget};
use crate::catalog::{Catalog, Relation};
use crate::config::{ColumnName, FillColumn, Group, Place, Problem, Rcc, TableName};

/// The default `max_fill_rows`.
const MAX_FILL_ROWS: usize = 100_000;
/// How many foreign keys a group follows in each direction.
const MAX_DEPTH: usize = 4;
/// The most tables in one group.
const MAX_TABLES: usize = 24;
/// The most tables that a group may reach on its way down. It is below [`MAX_TABLES`], or a table
/// with many children would leave no room for the tables that those refer to.
const MAX_OWNED: usize = 16;
const MAX_GROUPS: usize = 8;

/// What the configuration's comments say about a group.
#[derive(Default)]
pub struct Remarks {
    /// Why each fill column was chosen.
    pub fills: Vec<String>,
    /// How many of its RCCs lead down. Those come first.
    pub downward: usize,
    /// The RCCs that were tried and not kept, with the reasons.
    pub refused: Vec<(Rcc, String)>,
}

/// Who wants a fill column, which decides what it may cost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The user has named it, so it is kept however much it loads.
    User,
    /// The backend's query statistics suggest it.
    Workload,
    /// It is our own guess from the foreign keys.
    ForeignKeys,
}

/// A group that is still growing.
struct GrowingGroup<'a> {
    group: usize,
    tables: Vec<u32>,
    /// The tables whose foreign keys come next.
    frontier: Vec<u32>,
    /// The foreign keys that it has followed downwards, which it must not follow up again.
    followed: Vec<&'a ForeignKey>,
}

/// The groups that have been derived so far, with their remarks and their graph.
pub struct Derivation<'a> {
    catalog: &'a Catalog,
    schema: &'a Schema,
    pub groups: Vec<Group>,
    pub remarks: Vec<Remarks>,
    pub graph: Graph,
    growing: Vec<GrowingGroup<'a>>,
    /// The tables that have a fill column or are below one.
    owned: HashSet<u32>,
}

/// Why a table cannot be cached, if it cannot.
pub fn objection(catalog: &Catalog, table: &Relation) -> Option<String> {
    let mut group = empty_group(String::new());
    let name = TableName { schema: Some(table.schema.clone()), name: table.name.clone() };
    group.whole.push((name, Place(0)));
    let graph = bind(&[group], catalog);
    let excluded = graph.excluded.first().map(|it| format!("{}: {}", table.label(), it.why));
    graph.suspended.first().map(|(_, problem)| cause(problem)).or(excluded)
}

fn empty_group(name: String) -> Group {
    let (fill, rccs, whole) = Default::default();
    Group {
        name,
        place: Place(0),
        fill,
        rccs,
        whole,
        max_fill_rows: MAX_FILL_ROWS,
        recursive: false,
    }
}

/// A problem's message, without the start that quotes the line of configuration.
fn cause(problem: &Problem) -> String {
    if problem.message.starts_with("heterogeneous cycle") {
        return "it would close a heterogeneous cycle".into();
    }
    problem.message.rsplit_once("\": ").map_or(&*problem.message, |(_, cause)| cause).into()
}

impl<'a> Derivation<'a> {
    pub fn new(catalog: &'a Catalog, schema: &'a Schema) -> Self {
        let (groups, remarks, graph, growing, owned) = Default::default();
        Self { catalog, schema, groups, remarks, graph, growing, owned }
    }

    /// The name to write for the table. The schema is left out only if it is `public` and the bare
    /// name means this very table.
    fn name(&self, table: &Relation) -> TableName {
        let bare = TableName { schema: None, name: table.name.clone() };
        match self.catalog.resolve(&bare, &self.catalog.search_path) {
            Some(found) if found.oid == table.oid && table.schema == "public" => bare,
            _ => TableName { schema: Some(table.schema.clone()), ..bare },
        }
    }

    pub fn column(&self, table: &Relation, columns: &[String]) -> ColumnName {
        ColumnName { table: self.name(table), columns: columns.into() }
    }

    /// The graph's key for a fill column.
    pub fn key(&self, column: &ColumnName) -> Option<KeyId> {
        let table = self.catalog.resolve(&column.table, &self.catalog.search_path)?;
        let position = |name: &String| table.columns.iter().position(|it| it.name == *name);
        let positions: Vec<_> = column.columns.iter().map(position).collect::<Option<_>>()?;
        self.graph.key_of(self.graph.table_of(table.oid)?, &positions)
    }

    fn is_whole(&self, table: u32) -> bool {
        self.graph.table_of(table).is_some_and(|table| self.graph[table].whole.is_some())
    }

    /// Adds an empty group, with a number after its name if that is taken, and returns its index.
    fn start_group(&mut self, wanted: &str) -> usize {
        let mut name = wanted.to_owned();
        for number in 2.. {
            if self.groups.iter().all(|group| group.name != name) {
                break;
            }
            name = format!("{wanted}_{number}");
        }
        self.groups.push(empty_group(name));
        self.remarks.push(Remarks::default());
        self.groups.len() - 1
    }

    /// Adds a fill column to its table's group, which [`Self::grow`] then completes.
    pub fn fill(&mut self, column: ColumnName, origin: Origin, why: String) -> Result<(), Problem> {
        let table = self.catalog.resolve(&column.table, &self.catalog.search_path);
        let oid = table.map_or(0, |table| table.oid);
        let starts_here = |group: &Group| {
            let first = group.fill.first().map(|fill| &fill.column.table);
            let first = first.and_then(|it| self.catalog.resolve(it, &self.catalog.search_path));
            first.is_some_and(|first| first.oid == oid)
        };
        let known = self.groups.iter().position(starts_here);
        let group = known.unwrap_or_else(|| self.start_group(&column.table.name));
        let fills = &mut self.groups[group].fill;
        if fills.iter().any(|fill| fill.column.columns == column.columns) {
            return Ok(());
        }
        fills.push(FillColumn { column, place: Place(0), only: None, except: Vec::new() });
        let crowded = origin != Origin::User && group >= MAX_GROUPS;
        let verdict = if crowded {
            Err(refusal("too many groups"))
        } else {
            self.accept_change(origin, true)
        };
        if verdict.is_ok() {
            self.remarks[group].fills.push(why);
            self.owned.insert(oid);
            let (tables, frontier) = (vec![oid], vec![oid]);
            let growth = GrowingGroup { group, tables, frontier, followed: Vec::new() };
            self.growing.extend(known.is_none().then_some(growth));
        } else if known.is_some() {
            self.groups[group].fill.pop();
        } else {
            self.groups.pop();
            self.remarks.pop();
        }
        verdict
    }

    /// Completes the groups that have got fill columns since the last call. They take turns, so
    /// that one group's distant table does not rule out another's nearest by closing a cycle.
    pub fn grow(&mut self, origin: Origin) {
        let mut growing = std::mem::take(&mut self.growing);
        for depth in 0..MAX_DEPTH {
            for growth in &mut growing {
                self.descend(growth, origin, depth);
            }
        }
        for growth in &mut growing {
            self.remarks[growth.group].downward = self.groups[growth.group].rccs.len();
            growth.frontier.clone_from(&growth.tables);
        }
        for _ in 0..MAX_DEPTH {
            for growth in &mut growing {
                self.ascend(growth, origin);
            }
        }
    }

    /// Extends the group by one level, to the tables whose foreign keys refer to its frontier.
    fn descend(&mut self, growth: &mut GrowingGroup<'a>, origin: Origin, depth: usize) {
        let schema = self.schema;
        for key in std::mem::take(&mut growth.frontier).into_iter().flat_map(|t| schema.children(t))
        {
            let (parent, child) = (key.parent.oid, key.child.oid);
            let asked_for = origin != Origin::ForeignKeys && depth == 0;
            let elsewhere = self.owned.contains(&child) && !growth.tables.contains(&child);
            // If an RCC already leads to the fill table, every child that we add would also be
            // loaded whenever that RCC is followed.
            let looked_up = self.graph.table_of(parent).is_some_and(|table| {
                depth == 0
                    && self.graph.controls(table).any(|key| !self.graph[key].sources.is_empty())
            });
            let owns = schema.owner(child).is_some_and(|owner| std::ptr::eq(owner, key));
            let strays = !asked_for && !owns && (elsewhere || looked_up);
            if strays || parent == child || self.is_whole(child) {
                continue;
            }
            let source = self.column(&key.parent, &key.references);
            if self.link(growth, source, &key.child, &key.columns, origin, MAX_OWNED) {
                growth.followed.push(key);
                self.owned.insert(child);
            }
        }
    }

    /// Extends the group by one level, to the tables that its frontier refers to. A small one is
    /// cached whole, and any other gets an RCC.
    fn ascend(&mut self, growth: &mut GrowingGroup<'a>, origin: Origin) {
        let schema = self.schema;
        for key in std::mem::take(&mut growth.frontier).into_iter().flat_map(|t| schema.parents(t))
        {
            let parent = key.parent.oid;
            if growth.followed.iter().any(|followed| std::ptr::eq(*followed, key)) {
                continue;
            }
            if schema.is_small(parent) && !self.owned.contains(&parent) {
                if growth.tables.len() < MAX_TABLES && !growth.tables.contains(&parent) {
                    self.whole(growth, &key.parent);
                }
            } else {
                let source = self.column(&key.child, &key.columns);
                self.link(growth, source, &key.parent, &key.references, origin, MAX_TABLES);
            }
        }
    }

    /// Tries to cache the table whole, and leaves it out if that is not acceptable.
    fn whole(&mut self, growth: &mut GrowingGroup<'a>, table: &Relation) {
        let name = self.name(table);
        self.groups[growth.group].whole.push((name, Place(0)));
        if self.accept_change(Origin::Workload, false).is_ok() {
            growth.tables.push(table.oid);
            growth.frontier.push(table.oid);
        } else {
            self.groups[growth.group].whole.pop();
        }
    }

    /// Tries an RCC, and returns whether it was kept.
    fn link(
        &mut self,
        growth: &mut GrowingGroup<'a>,
        source: ColumnName,
        table: &Relation,
        columns: &[String],
        origin: Origin,
        limit: usize,
    ) -> bool {
        let new = !growth.tables.contains(&table.oid);
        let target = self.column(table, columns);
        self.groups[growth.group].rccs.push(Rcc { source, target, place: Place(0) });
        let verdict = if new && growth.tables.len() >= limit {
            Err(refusal(&format!("the group has {limit} tables already")))
        } else {
            self.accept_change(origin, false)
        };
        if let Err(problem) = &verdict {
            let rcc = self.groups[growth.group].rccs.pop();
            self.remarks[growth.group].refused.extend(rcc.map(|rcc| (rcc, cause(problem))));
        } else if new {
            growth.tables.push(table.oid);
            growth.frontier.push(table.oid);
        }
        verdict.is_ok()
    }

    /// Binds the groups after a change to them. If they fit the catalog and the budget, the result
    /// becomes the graph. Otherwise the caller has to undo the change.
    fn accept_change(&mut self, origin: Origin, is_fill: bool) -> Result<(), Problem> {
        let mut graph = bind(&self.groups, self.catalog);
        if let Some((_, problem)) = graph.suspended.pop() {
            return Err(problem);
        }
        // A group that only the foreign keys suggest gets a stricter budget, so that it does not
        // make the earlier groups load much more.
        let newest = self.groups.last().and_then(|group| group.fill.first());
        let guess = newest.filter(|_| origin == Origin::ForeignKeys).and_then(|fill| {
            self.catalog.resolve(&fill.column.table, &self.catalog.search_path).map(|it| it.oid)
        });
        if !(is_fill && origin == Origin::User) {
            budget::check(&self.schema.statistics, &self.graph, &graph, guess)
                .map_err(|why| refusal(&why))?;
        }
        self.graph = graph;
        Ok(())
    }

    /// Guesses further groups from the foreign keys alone. They start at the tables that are
    /// neither a fill table nor below one. Lookup tables that are left over go into a group of
    /// whole tables.
    pub fn propose(&mut self) {
        let schema = self.schema;
        for table in schema.roots() {
            if self.groups.len() >= MAX_GROUPS {
                break;
            } else if self.owned.contains(&table.oid) || self.is_whole(table.oid) {
                continue;
            }
            let owner = schema.owner(table.oid);
            let referred = schema.children(table.oid).next().is_some();
            // A link table's composite key makes a poor fill column, since queries seldom name both
            // ends.
            let key =
                self.unique_key(table).filter(|key| key.len() == 1 || referred || owner.is_none());
            let by_key = key.map(|key| (key, "identifies a row".to_owned()));
            let by_owner =
                owner.map(|key| (key.columns.clone(), format!("refers to {}", key.parent.label())));
            for (columns, why) in by_key.into_iter().chain(by_owner) {
                // A column that does not suit is simply not proposed.
                let _ = self.fill(self.column(table, &columns), Origin::ForeignKeys, why);
                // The group grows before the next column is added. Otherwise a column with many
                // rows per value would use up the budget, and leave none for the child tables.
                self.grow(Origin::ForeignKeys);
            }
        }
        let uncached = |table: &&Arc<Relation>| self.graph.table_of(table.oid).is_none();
        let lookups = schema.tables.iter().filter(uncached).filter(|table| schema.is_lookup(table));
        let lookups: Vec<_> = lookups.take(MAX_TABLES).collect();
        if !lookups.is_empty() {
            let group = self.start_group("lookups");
            let (tables, frontier, followed) = Default::default();
            let mut growth = GrowingGroup { group, tables, frontier, followed };
            for table in lookups {
                self.whole(&mut growth, table);
            }
            if growth.tables.is_empty() {
                self.groups.pop();
                self.remarks.pop();
            }
        }
    }

    /// The primary key, or another unique one if the types of that cannot be keys.
    fn unique_key(&self, table: &Relation) -> Option<Vec<String>> {
        let unique =
            table.identity().into_iter().chain(table.indexes.iter().filter(|it| it.unique));
        let usable = |positions: &Vec<usize>| {
            positions.iter().all(|&at| self.catalog.key_class(&table.columns[at]).is_some())
        };
        let positions = unique.filter_map(|index| table.positions(index)).find(usable)?;
        Some(positions.iter().map(|&at| table.columns[at].name.clone()).collect())
    }
}

fn refusal(why: &str) -> Problem {
    Problem::at(Place(0), why, "")
}
