//! A choice of whole tables, fill columns, RCCs and watched tables, and which reads it anchors.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::config::{ColumnName, FillColumn, Group, Place, Rcc, TableName};
use crate::group::{Graph, KeyId};
use crate::sql::Footprint;

/// The `max_fill_rows` of whole tables. It leaves room for a table that is larger than its estimate.
const MAX_WHOLE_FILL: usize = 1_000_000;

/// All tables in it are named with their schemas.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Choice {
    pub whole: BTreeSet<TableName>,
    pub lines: Vec<Line>,
    pub watch: BTreeSet<TableName>,
}

/// How much of a table the cache has, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Watched,
    /// The store has the rows that its fill columns and RCCs bring.
    Partial,
    Whole,
}

/// A constraint that brings some of a table's rows. If that table is whole, it brings none, and only
/// lets a write end fewer memos.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Line {
    Fill(ColumnName),
    Rcc(ColumnName, ColumnName),
}

impl Line {
    /// The columns in which it makes values complete.
    pub fn target(&self) -> &ColumnName {
        match self {
            Self::Fill(target) | Self::Rcc(_, target) => target,
        }
    }

    /// Whether it anchors the read number `at`, given which reads are `anchored` already.
    fn anchors(&self, footprint: &Footprint, at: usize, anchored: &[bool]) -> bool {
        let read = &footprint.reads[at];
        match self {
            _ if self.target().table != read.table => false,
            Self::Fill(fill) => fill.columns.iter().all(|column| read.known.contains(column)),
            Self::Rcc(source, target) => footprint.joins.iter().any(|join| {
                let is_joined = |pair| join.columns.iter().any(|(a, b)| (a, b) == pair);
                (join.to == at && anchored[join.from])
                    && footprint.reads[join.from].table == source.table
                    && source.columns.iter().zip(&target.columns).all(is_joined)
            }),
        }
    }
}

impl std::fmt::Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let short = |name: &ColumnName| ColumnName { table: name.table.short(), ..name.clone() };
        match self {
            Self::Fill(column) => write!(f, "{}", short(column)),
            Self::Rcc(source, target) => write!(f, "{} -> {}", short(source), short(target)),
        }
    }
}

impl Choice {
    /// What a graph promises for all values. A fill column with an `only` or `except` list does not
    /// count.
    pub(super) fn of(graph: &Graph) -> Self {
        let name = |key: KeyId| {
            let relation = &graph[graph[key].table].relation;
            let columns = graph[key].columns.iter().map(|&at| relation.columns[at].name.clone());
            ColumnName { table: relation.full_name(), columns: columns.collect() }
        };
        let is_open = |&key: &KeyId| {
            !graph[key].columns.is_empty()
                && graph[key].fill.iter().any(|it| it.only.is_none() && it.except.is_empty())
        };
        let fills = graph.fill_keys().filter(is_open).map(|key| Line::Fill(name(key)));
        let rccs = graph.table_ids().flat_map(|table| graph.rccs_from(table));
        let whole = graph.tables.iter().filter(|table| table.whole.is_some());
        Self {
            whole: whole.map(|table| table.relation.full_name()).collect(),
            lines: fills.chain(rccs.map(|(from, to)| Line::Rcc(name(from), name(to)))).collect(),
            watch: graph.published().map(|relation| relation.full_name()).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Every table that it names.
    pub fn tables(&self) -> BTreeSet<&TableName> {
        let partial = self.lines.iter().map(|line| &line.target().table);
        self.whole.iter().chain(partial).chain(&self.watch).collect()
    }

    pub fn form(&self, table: &TableName) -> Option<Form> {
        if self.whole.contains(table) {
            Some(Form::Whole)
        } else if self.lines.iter().any(|line| line.target().table == *table) {
            Some(Form::Partial)
        } else {
            self.watch.contains(table).then_some(Form::Watched)
        }
    }

    /// Puts into words how it differs from an earlier choice.
    pub fn describe_change(&self, before: &Self) -> String {
        const MAX_NAMED: usize = 10;
        let tables = self.tables().union(&before.tables()).copied().collect::<Vec<_>>();
        let becoming = |form| {
            let changed =
                tables.iter().filter(|it| self.form(it) == form && before.form(it) != form);
            changed.map(|table| table.short().to_string()).collect()
        };
        let lines = self.lines.iter().filter(|line| !before.lines.contains(line));
        let kinds: [(_, Vec<_>); 4] = [
            ("whole", becoming(Some(Form::Whole))),
            ("by", lines.map(Line::to_string).collect()),
            ("watched", becoming(Some(Form::Watched))),
            ("no longer", becoming(None)),
        ];
        let parts =
            kinds.into_iter().filter(|(_, names)| !names.is_empty()).map(|(kind, mut names)| {
                if names.len() > MAX_NAMED {
                    let more = names.split_off(MAX_NAMED).len();
                    names.push(format!("and {more} more"));
                }
                format!("{kind} {}", names.join(", "))
            });
        let text = parts.collect::<Vec<_>>().join("; ");
        if text.is_empty() { "fewer constraints".into() } else { text }
    }

    /// For each of the footprint's reads, whether this choice and `beside` together anchor it.
    pub(super) fn anchored(&self, beside: &Self, footprint: &Footprint) -> Vec<bool> {
        let is_whole = |table| self.whole.contains(table) || beside.whole.contains(table);
        let mut anchored: Vec<_> = footprint.reads.iter().map(|it| is_whole(&it.table)).collect();
        let lines = || self.lines.iter().chain(&beside.lines);
        while let Some(next) = (0..anchored.len())
            .find(|&at| !anchored[at] && lines().any(|it| it.anchors(footprint, at, &anchored)))
        {
            anchored[next] = true;
        }
        anchored
    }

    /// Whether the store could answer the footprint's statements, under this choice and `beside`.
    pub(super) fn serves(&self, beside: &Self, footprint: &Footprint) -> bool {
        !footprint.reads.is_empty() && !self.anchored(beside, footprint).contains(&false)
    }

    /// The choice as a group. `written` says how to write each table's name.
    pub fn group(&self, name: &str, written: impl Fn(&TableName) -> TableName) -> Group {
        let (mut group, place) = (Group::empty(name.into()), Place(0));
        let column = |name: &ColumnName| ColumnName { table: written(&name.table), ..name.clone() };
        for line in &self.lines {
            match line {
                Line::Fill(name) => {
                    let (column, except) = (column(name), Vec::new());
                    group.fill.push(FillColumn { column, place, only: None, except });
                }
                Line::Rcc(source, target) => {
                    group.rccs.push(Rcc { source: column(source), target: column(target), place });
                }
            }
        }
        group.whole = self.whole.iter().map(|table| (written(table), place)).collect();
        group.watch = self.watch.iter().map(|table| (written(table), place)).collect();
        group
    }

    /// The choice as up to two groups, of which the second has the whole and the watched tables. They
    /// are kept apart because a whole table needs a far higher `max_fill_rows` than one value may have.
    pub fn groups(
        &self,
        names: [&str; 2],
        written: impl Fn(&TableName) -> TableName,
    ) -> Vec<Group> {
        let (of_whole, lines) =
            self.lines.iter().cloned().partition(|line| self.whole.contains(&line.target().table));
        let partial = Self { lines, ..Self::default() }.group(names[0], &written);
        let mut whole = Self { lines: of_whole, ..self.clone() }.group(names[1], &written);
        if !whole.whole.is_empty() {
            whole.max_fill_rows = MAX_WHOLE_FILL;
        }
        [partial, whole].into_iter().filter(|group| group.tables().next().is_some()).collect()
    }
}
