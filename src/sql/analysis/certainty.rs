//! How much of a query's answer SQL fixes. Two right answers can differ in all the rest, so the
//! sampler compares only this much.

use crate::sql::facts::{Node, Operand};

/// What two right answers have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    /// The same rows in the same order.
    Sequence,
    /// The same rows in any order.
    Rows,
    /// As many rows. A limit picks any among equals.
    Count,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Certainty {
    Always(Likeness),
    /// The rows are fixed if there are fewer than this limit, and otherwise only their number.
    BelowLimit(Operand),
    /// Even the number of rows may be open.
    Open,
}

/// What the analysis has seen of that.
#[derive(Default)]
pub struct RowOrder {
    /// Whether some value depends on the order in which rows are read.
    pub affects_result: bool,
    /// The columns that the outermost query is sorted by.
    pub sorted_by: Vec<Node>,
    /// The outermost query's limits and offsets, each with its operand if that is a constant.
    pub limits: Vec<Option<Operand>>,
}
