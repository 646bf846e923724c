//! Outer joins that a condition further up turns into inner ones.
//!
//! ```sql
//! SELECT * FROM film f LEFT JOIN director d ON d.id = f.director_id WHERE d.id = 7
//! ```
//!
//! The join keeps each film that has no director, and pads it with NULLs. So `ON` says nothing
//! about which films matter, and its facts about `film` are *withheld*. But a padded row cannot pass
//! `d.id = 7`, so the query means the same with an inner join, and those facts hold after all.
//!
//! Each column of a padded side carries the join's [`Padding`], and so does each expression that is
//! NULL whenever that column is. If a condition can be true only where such an expression is not
//! NULL, it states [`Fact::Matched`], which releases the withheld facts. Those may release others, as
//! in a chain of `LEFT JOIN`s that is filtered at its end. `d.id IS NULL` and
//! `coalesce(d.id, 7) = 7` release nothing.

use std::collections::VecDeque;
use std::ops::Range;

use super::analyser::Analyser;
use super::scope::Names;
use crate::sql::facts::{self, Fact, Padding};

impl Analyser<'_> {
    /// Notes that a join keeps the unmatched rows of the occurrences `kept`, and gives them NULL in
    /// the columns of `padded`. Without any occurrence there is nothing to withhold.
    pub(super) fn pad(&mut self, kept: Range<usize>, padded: &mut Names) -> Option<Padding> {
        if kept.is_empty() {
            return None;
        }
        let padding = Padding { number: self.withheld.len(), kept };
        self.withheld.push(Vec::new());
        let qualified = padded.items.iter_mut().flat_map(|item| &mut item.columns);
        for column in qualified.chain(&mut padded.columns) {
            column.null_under.push(padding.clone());
        }
        Some(padding)
    }

    /// Sets aside what the facts of a join's condition would say if it had no such `padding`.
    pub(super) fn withhold(&mut self, padding: &Padding, facts: Vec<Fact>) {
        self.withheld[padding.number] = facts::restrict(facts, &padding.kept);
    }

    /// Records the facts of a condition that can remove rows of `removable`.
    pub(super) fn record_facts(&mut self, facts: Vec<Fact>, removable: &Range<usize>) {
        let mut open = VecDeque::from(facts::restrict(facts, removable));
        while let Some(fact) = open.pop_front() {
            match fact {
                Fact::Matched(padding) => open.extend(self.withheld[padding.number].drain(..)),
                other => self.facts.push(other),
            }
        }
    }
}
