//! Traps: choices that can leave a table unanchored in a query that is sound otherwise.
//!
//! A second flaw would have the query relayed even if the analysis missed the first. So most queries
//! get exactly one, and each kind is as likely as any other.

use std::cell::Cell;

use super::dice::Dice;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trap {
    None,
    /// Any number of the others.
    Many,
    // These stand between a condition and its table.
    Limit,
    Window,
    DistinctOn,
    Output,
    SetOperation,
    // These change a condition.
    NoCondition,
    Spoiled,
    Enclosed,
    OddType,
    Operand,
    Comparison,
    Quantifier,
    OtherColumn,
    Subquery,
    // These change a join.
    OnPreservedSide,
    JoinKind,
    Padding,
    Relation,
}

impl Trap {
    pub fn pick(dice: &Dice) -> Self {
        use Trap::*;
        let traps = [
            Many,
            Limit,
            Window,
            DistinctOn,
            Output,
            SetOperation,
            NoCondition,
            Spoiled,
            Spoiled,
            Enclosed,
            OddType,
            Operand,
            Operand,
            Comparison,
            Quantifier,
            OtherColumn,
            Subquery,
            OnPreservedSide,
            OnPreservedSide,
            JoinKind,
            JoinKind,
            Padding,
            Relation,
        ];
        if dice.percent(40) { None } else { *dice.pick(&traps) }
    }
}

pub struct Traps<'a> {
    dice: &'a Dice,
    wanted: Trap,
    laid: Cell<bool>,
}

impl<'a> Traps<'a> {
    pub fn new(dice: &'a Dice, wanted: Trap) -> Self {
        Self { dice, wanted, laid: Cell::new(wanted == Trap::None) }
    }

    /// Whether to lay this trap here.
    pub fn lay(&self, trap: Trap) -> bool {
        let here = match self.wanted {
            Trap::Many => self.dice.percent(12),
            wanted => wanted == trap && !self.is_done() && self.dice.percent(60),
        };
        self.laid.set(self.is_done() || here);
        here
    }

    /// Whether the trap that is still to be laid needs a derived table.
    pub fn wants_derived(&self) -> bool {
        use Trap::*;
        !self.is_done()
            && matches!(self.wanted, Limit | Window | DistinctOn | Output | SetOperation)
    }

    pub fn is_done(&self) -> bool {
        self.laid.get()
    }
}
