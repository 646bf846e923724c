//! Choosing fill columns and RCCs for the reads of tables that are not whole.
//!
//! The demands take turns, the most valuable first. Each read that is not anchored yet offers the
//! lines that would anchor it, and the one that loads the fewest rows is tried on the graph of all
//! lines so far. It stays if that graph still binds and no fill value comes to load too much. So an
//! RCC that would close a heterogeneous cycle is no error here: it is left out. If a demand cannot be
//! anchored in full, its lines are taken back, since they would load rows for no hit.

use std::collections::{BTreeMap, BTreeSet};

use super::budget;
use super::choice::{Choice, Form, Line};
use super::situation::{Aim, Demand, Situation};
use crate::catalog::Relation;
use crate::config::{ColumnName, Problem, TableName};
use crate::group::{Graph, bind};
use crate::sql::Footprint;

const MAX_LINES: usize = 200;

/// A longer prefix of an index is used only if a shorter one has more rows per value than this. The
/// shorter one serves more shapes from one load.
const FEW_ROWS: f64 = 200.0;

/// Why a line was not chosen.
#[derive(Clone, PartialEq, Eq)]
pub enum Refusal {
    /// No index starts with its target, so each load would scan the table.
    Unindexed,
    Other(String),
}

/// The lines for one set of whole tables.
pub struct Plan<'a> {
    situation: &'a Situation,
    written: &'a Choice,
    pub choice: Choice,
    pub refused: BTreeMap<Line, Refusal>,
    /// The gain of the demands that it serves.
    pub gain: f64,
    graph: Graph,
}

impl<'a> Plan<'a> {
    /// `demands` are in the order of their turns.
    pub fn new(
        situation: &'a Situation,
        written: &'a Choice,
        whole: BTreeSet<TableName>,
        demands: &[Demand],
    ) -> Self {
        let choice = Choice { whole, ..Choice::default() };
        let (refused, graph) = Default::default();
        let mut plan = Self { situation, written, choice, refused, gain: 0.0, graph };
        plan.graph = plan.bind();
        for demand in demands.iter().filter(|demand| !demand.footprint.reads.is_empty()) {
            let before = plan.choice.lines.len();
            if plan.anchor(demand) {
                plan.gain += demand.gain;
            } else if plan.choice.lines.len() > before {
                plan.choice.lines.truncate(before);
                plan.graph = plan.bind();
            }
        }
        plan
    }

    pub fn serves(&self, footprint: &Footprint) -> bool {
        self.choice.serves(self.written, footprint)
    }

    /// The tables of the reads that it does not anchor.
    pub fn unanchored<'f>(&self, footprint: &'f Footprint) -> impl Iterator<Item = &'f TableName> {
        let reads = footprint.reads.iter().zip(self.choice.anchored(self.written, footprint));
        reads.filter(|(_, is_anchored)| !is_anchored).map(|(read, _)| &read.table)
    }

    /// Adds lines until all the demand's reads are anchored. Returns whether they are.
    fn anchor(&mut self, demand: &Demand) -> bool {
        let (footprint, previous) = (&*demand.footprint, &self.situation.previous);
        loop {
            let anchored = self.choice.anchored(self.written, footprint);
            if !anchored.contains(&false) {
                return true;
            }
            let mut offers = self.offers(footprint, &anchored);
            offers.retain(|(line, _)| demand.is_repeated() || previous.lines.contains(line));
            let is_new = |line: &Line| !previous.lines.contains(line);
            offers.sort_by(|(a, x), (b, y)| is_new(a).cmp(&is_new(b)).then(x.total_cmp(y)));
            if !offers.into_iter().any(|(line, _)| self.try_line(line)) {
                return false;
            }
        }
    }

    /// The lines that would anchor one more read, each with the rows per value of its target. Of two
    /// with equal rows the earlier is taken, and fill columns come first: an RCC would load its rows
    /// also for the statements that do not join.
    fn offers(&mut self, footprint: &Footprint, anchored: &[bool]) -> Vec<(Line, f64)> {
        let is_open = |&at: &usize| {
            !anchored[at] && self.situation.allows(&footprint.reads[at].table, Form::Partial)
        };
        let mut wanted = Vec::new();
        for read in (0..anchored.len()).filter(is_open).map(|at| &footprint.reads[at]) {
            wanted.push((None, &read.table, read.known.iter().collect::<Vec<_>>()));
        }
        for join in footprint.joins.iter().filter(|join| anchored[join.from] && is_open(&join.to)) {
            // Loading for a table that is not ours to advise on would slow down its own fills.
            if self.situation.allows(&footprint.reads[join.from].table, Form::Partial) {
                let columns = join.columns.iter().map(|(_, column)| column).collect();
                wanted.push((Some(join), &footprint.reads[join.to].table, columns));
            }
        }
        let mut offers = Vec::new();
        for (join, table, usable) in wanted {
            let line = |columns: Vec<String>| {
                let Some(join) = join else {
                    return Line::Fill(ColumnName { table: table.clone(), columns });
                };
                let source = |own: &String| {
                    join.columns.iter().find(|it| it.1 == *own).map(|it| it.0.clone())
                };
                let source = ColumnName {
                    table: footprint.reads[join.from].table.clone(),
                    columns: columns.iter().filter_map(source).collect(),
                };
                Line::Rcc(source, ColumnName { table: table.clone(), columns })
            };
            let relation = &self.situation.candidates[table].relation;
            let mut keys = self.indexed_keys(relation, &usable);
            let singles = usable.iter().map(|&column| vec![column.clone()]);
            if keys.is_empty() && self.situation.aim == Aim::Thrift {
                keys.extend(join.map(|_| usable.iter().copied().cloned().collect()));
                keys.extend(singles);
            } else if keys.is_empty() {
                let selective =
                    singles.filter(|key| self.rows_per_value(relation, key) <= FEW_ROWS);
                let refused: Vec<_> =
                    selective.map(|key| (line(key), Refusal::Unindexed)).collect();
                self.refused.extend(refused);
            }
            for key in keys {
                let rows = self.rows_per_value(relation, &key);
                offers.push((line(key), rows));
            }
        }
        offers
    }

    /// For each index that starts with `usable` columns, those by which to load the table.
    fn indexed_keys(&self, relation: &Relation, usable: &[&String]) -> Vec<Vec<String>> {
        let key = |index| {
            let names = relation.positions(index)?.into_iter().map(|at| &relation.columns[at].name);
            let mut key: Vec<_> = names.take_while(|name| usable.contains(name)).cloned().collect();
            if !(index.unique && key.len() == index.columns.len()) {
                let is_enough = |&n: &usize| self.rows_per_value(relation, &key[..n]) <= FEW_ROWS;
                key.truncate((1..key.len()).find(is_enough).unwrap_or(key.len()));
            }
            Some(key).filter(|key| !key.is_empty())
        };
        relation.indexes.iter().filter(|index| index.finds_equal_rows()).filter_map(key).collect()
    }

    fn rows_per_value(&self, relation: &Relation, columns: &[String]) -> f64 {
        let statistics = &self.situation.statistics;
        let rows = statistics.rows(relation.oid);
        let distinct =
            |name: &String| statistics.column(relation.oid, name).map_or(rows, |it| it.distinct);
        (rows / columns.iter().map(distinct).product::<f64>().max(1.0)).max(1.0)
    }

    /// Adds the line if the graph then still binds and keeps to the budget. Returns whether it did.
    fn try_line(&mut self, line: Line) -> bool {
        if self.refused.contains_key(&line)
            || self.choice.lines.contains(&line)
            || self.choice.lines.len() >= MAX_LINES
        {
            return false;
        }
        self.choice.lines.push(line.clone());
        let graph = self.bind();
        let verdict = match graph.suspended.get(self.graph.suspended.len()..) {
            Some([.., (_, problem)]) => Err(cause(problem)),
            _ => budget::check(&self.situation.statistics, &self.graph, &graph),
        };
        let is_added = verdict.is_ok();
        match verdict {
            Ok(()) => self.graph = graph,
            Err(why) => {
                self.choice.lines.pop();
                self.refused.insert(line, Refusal::Other(why));
            }
        }
        is_added
    }

    /// The graph of the written groups and the lines. It has only those whole tables that an RCC
    /// starts from, since the others play no part in what a value loads.
    fn bind(&self) -> Graph {
        let sources = self.choice.lines.iter().filter_map(|line| match line {
            Line::Rcc(source, _) => self.choice.whole.get(&source.table).cloned(),
            Line::Fill(_) => None,
        });
        let choice = Choice {
            whole: sources.collect(),
            lines: self.choice.lines.clone(),
            ..Choice::default()
        };
        let mut groups = self.situation.written.clone();
        groups.push(choice.group("\0advice", TableName::clone));
        bind(&groups, &self.situation.catalog)
    }
}

/// A problem's message, without the start that quotes the line of configuration.
fn cause(problem: &Problem) -> String {
    if problem.message.starts_with("heterogeneous cycle") {
        return "it would close a heterogeneous cycle".into();
    }
    problem.message.rsplit_once("\": ").map_or(&*problem.message, |(_, cause)| cause).into()
}
