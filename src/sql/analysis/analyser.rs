//! The state of the walk over one statement. The files beside this one each add the methods for
//! one part of the grammar or for one kind of check.

use std::collections::BTreeMap;

use super::certainty::RowOrder;
use super::refusal::Analysed;
use super::uses::Uses;
use crate::catalog::Catalog;
use crate::group::{Graph, TableId};
use crate::sql::facts::Fact;
use crate::sql::{Asker, Reason};

/// The most expressions, `FROM` items and queries that one statement may have in all.
const MAX_NODES: usize = 25_000;

/// The depth of queries, joins and expressions together, which bounds the use of the stack.
const MAX_DEPTH: usize = 120;

/// The inputs of the walk, what it has collected so far, and where it stands.
pub struct Analyser<'a> {
    pub catalog: &'a Catalog,
    pub graph: &'a Graph,
    pub asker: &'a Asker,
    /// The declared type of each parameter, or zero.
    pub types: &'a [u32],
    /// The table of each occurrence so far. An occurrence is named by its index here.
    pub tables: Vec<TableId>,
    pub facts: Vec<Fact>,
    /// For each padding of an outer join, the facts that would hold without it.
    pub withheld: Vec<Vec<Fact>>,
    /// Replacements in the text being analysed: where each starts, where it ends, and by what.
    pub edits: BTreeMap<usize, (usize, String)>,
    pub uses: Uses,
    pub row_order: RowOrder,
    /// How many queries have been entered, counting a CTE or a view once for each use.
    pub queries: usize,
    /// How many items and joins its `FROM` clauses have.
    pub items: usize,
    pub nodes: usize,
    pub depth: usize,
    /// How many views enclose the text being analysed.
    pub views: usize,
    /// The role with whose privileges that text reads its tables.
    pub reader: String,
    /// Whether the current `SELECT` has a window function.
    pub windowed: bool,
}

impl Analyser<'_> {
    /// Runs `analyse` one level further down the tree, unless the statement is too deep or too
    /// large.
    pub fn nested<T>(&mut self, analyse: impl FnOnce(&mut Self) -> Analysed<T>) -> Analysed<T> {
        self.nodes += 1;
        if self.depth == MAX_DEPTH || self.nodes > MAX_NODES {
            return Err(Reason::TooLarge);
        }
        self.depth += 1;
        let result = analyse(self);
        self.depth -= 1;
        result
    }
}
