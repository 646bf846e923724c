//! Footprints: what a statement needs of the cache, in a form that does not depend on any group.
//!
//! ```text
//! SELECT … FROM orders o JOIN line l ON l.order_id = o.id WHERE o.customer_id = 7
//!
//! reads  0: orders, with customer_id known     1: line
//! joins  0 -> 1 on (id, order_id)              1 -> 0 on (order_id, id)
//! ```
//!
//! They are the advisor's evidence. They only suggest groups, and no hit rests on them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::facts::{Fact, Node, Values};
use super::lexer::Token;
use super::{Asker, Reason, Shape, analysis, anchor};
use crate::catalog::{Catalog, KeyClass};
use crate::config::TableName;
use crate::group::Graph;

/// All tables in it are named with their schemas.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Footprint {
    /// Each place where it reads a table. There are none if the store cannot compute it.
    pub reads: Vec<Read>,
    pub joins: Vec<Join>,
    /// The tables whose changes would end a kept reply. There are none if it cannot be kept.
    pub kept_by: Vec<TableName>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Read {
    pub table: TableName,
    /// The columns that the statement confines to values which it names.
    pub known: Vec<String>,
}

/// Only those rows of the read `to` matter that match a row of the read `from`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Join {
    pub from: usize,
    pub to: usize,
    /// Pairs of a column of `from` and the column of `to` that equals it.
    pub columns: Vec<(String, String)>,
}

impl Footprint {
    /// `graph` must have all tables of the catalog, as [`Graph::of_all`] does. Fails if the statement
    /// can neither be computed by the store nor be kept, or needs a relation that the catalog lacks.
    pub fn of(
        tokens: &[Token<'_>],
        asker: &Asker,
        catalog: &Catalog,
        graph: &Graph,
    ) -> Result<Self, Reason> {
        let kept_by = super::keepable(tokens, asker, catalog).map(|keepable| {
            let tables = catalog.relations.iter().filter(|it| keepable.tables.contains(&it.oid));
            tables.map(|table| table.full_name()).collect::<Vec<_>>()
        });
        match (Self::in_store(tokens, asker, catalog, graph), kept_by) {
            (Err(_), Err(missing @ Reason::NotCached(_))) | (Err(missing), Err(_)) => Err(missing),
            (in_store, kept_by) => {
                Ok(Self { kept_by: kept_by.unwrap_or_default(), ..in_store.unwrap_or_default() })
            }
        }
    }

    fn in_store(
        tokens: &[Token<'_>],
        asker: &Asker,
        catalog: &Catalog,
        graph: &Graph,
    ) -> Result<Self, Reason> {
        let shape = Shape::of(tokens, Some(&[]))?;
        let analysis::Analysis { tables, facts, .. } =
            analysis::analyse(&shape.text, &shape.types, asker, catalog, graph)?;
        let relation = |occurrence: usize| &graph[tables[occurrence]].relation;
        let name = |node: Node| relation(node.occurrence).columns[node.column].name.clone();
        let is_known = |node: Node| match anchor::known_values(graph, &tables, &facts, node) {
            // A range is looked up value by value, so they must be countable.
            Some(Values::Range(..)) => matches!(
                catalog.key_class(&relation(node.occurrence).columns[node.column]),
                Some(KeyClass::Integer | KeyClass::Date)
            ),
            values => values.is_some(),
        };
        let read = |occurrence| {
            let nodes =
                (0..relation(occurrence).columns.len()).map(|column| Node { occurrence, column });
            let known = nodes.filter(|&node| is_known(node));
            Read { table: relation(occurrence).full_name(), known: known.map(name).collect() }
        };
        let mut joins = BTreeMap::<_, Vec<_>>::new();
        for fact in &facts {
            if let Fact::Follows(node, source) = *fact
                && node.occurrence != source.occurrence
            {
                let pairs = joins.entry((source.occurrence, node.occurrence)).or_default();
                pairs.push((name(source), name(node)));
            }
        }
        Ok(Self {
            reads: (0..tables.len()).map(read).collect(),
            joins: joins
                .into_iter()
                .map(|((from, to), columns)| Join { from, to, columns })
                .collect(),
            kept_by: Vec::new(),
        })
    }

    /// Each table that it reads, once.
    pub fn tables(&self) -> Vec<&TableName> {
        let mut tables: Vec<_> =
            self.reads.iter().map(|it| &it.table).chain(&self.kept_by).collect();
        tables.sort();
        tables.dedup();
        tables
    }

    /// Whether its joins refer to reads that it has, as one from a damaged file may not.
    pub fn is_valid(&self) -> bool {
        self.joins.iter().all(|join| join.from.max(join.to) < self.reads.len())
    }
}
