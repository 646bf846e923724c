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

/// Expressions, `FROM` items and queries together.
const MAX_NODES: usize = 25_000;

/// The depth of queries, joins and expressions together, which bounds the use of the stack.
const MAX_DEPTH: usize = 120;

pub struct Analyser<'a> {
    pub catalog: &'a Catalog,
    pub graph: &'a Graph,
    pub asker: &'a Asker,
    pub types: &'a [u32],
    pub tables: Vec<TableId>,
    pub facts: Vec<Fact>,
    /// Replacements in the text being analysed: where each starts, where it ends, and by what.
    pub edits: BTreeMap<usize, (usize, String)>,
    pub uses: Uses,
    pub row_order: RowOrder,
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
    /// Runs `analyse` one level further down.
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
