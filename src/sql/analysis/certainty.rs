//! How much of a query's answer SQL determines. Without `ORDER BY`, for example, two right answers
//! can have their rows in different orders. The sampler compares the cache's answer with the
//! backend's only in what is determined.

use crate::sql::facts::{Node, Operand};

/// What two right answers have in common, from the most to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    /// The same rows in the same order.
    Sequence,
    /// The same rows in any order.
    Rows,
    /// The same number of rows. A `LIMIT` without a total order may keep any of the rows.
    Count,
}

/// What all right answers to a query have in common, as far as its text tells.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Certainty {
    Always(Likeness),
    /// The query has this `LIMIT` and no total order. An answer with fewer rows than the limit has
    /// all of them, so its rows are determined. Otherwise only their number is.
    BelowLimit(Operand),
    /// Nothing can be compared, since even the number of rows may differ.
    Open,
}

/// What the walk has found out about the order of rows, from which the [`Certainty`] follows.
#[derive(Default)]
pub struct RowOrder {
    /// Whether some value depends on the order in which rows are read.
    pub affects_result: bool,
    /// The columns that the outermost query is sorted by.
    pub sorted_by: Vec<Node>,
    /// The outermost query's limits and offsets, each with its operand if that is a constant.
    pub limits: Vec<Option<Operand>>,
}
