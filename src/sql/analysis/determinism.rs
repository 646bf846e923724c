//! Finding the parts of a query whose result depends on the order in which rows are read, and from
//! those its [`Certainty`].

use super::analyser::Analyser;
use super::certainty::{Certainty, Likeness};
use super::scope::Ty;
use crate::catalog::{KeyClass, among, oid};
use crate::sql::facts::{Fact, Node, Values};
use crate::sql::lexer;
use crate::sql::syntax::Call;

const FLOATS: [u32; 2] = [700, 701];

/// The starts of the names of aggregates whose result depends on the order of their input, because
/// they pick one value among equals or add up floats. So do all whose name ends in `agg`.
const ORDER_DEPENDENT: [&str; 9] =
    ["any_value", "mode", "percentile_", "stddev", "var_", "variance", "regr_", "corr", "covar_"];

impl Analyser<'_> {
    /// Whether two equal values of the type can print differently, as `1.0` and `1.00` do. Grouping
    /// then shows whichever it met first.
    fn has_several_spellings(&self, ty: Ty) -> bool {
        let has_several_spellings = |oid: u32| {
            matches!(
                self.catalog.type_class(oid),
                None | Some(KeyClass::Numeric | KeyClass::Padded | KeyClass::Folded(_))
            )
        };
        match ty {
            Ty::Known(oid) => has_several_spellings(oid),
            _ => self.uses.read.iter().copied().any(has_several_spellings),
        }
    }

    /// Notes a `GROUP BY` key of this type.
    pub(super) fn note_grouping(&mut self, key: Ty) {
        self.row_order.affects_result |= self.has_several_spellings(key);
    }

    /// Notes whether the call's result depends on the order of rows, and whether it brings a float
    /// or a `numeric` into the query.
    pub(super) fn note_call(&mut self, call: &Call, arguments: &[Ty]) {
        let (name, first) = (call.name.as_str(), arguments.first().copied().unwrap_or(Ty::Unknown));
        let has_floats = match first {
            Ty::Known(oid) => FLOATS.contains(&oid),
            Ty::Scalar => self.uses.read.iter().any(|oid| FLOATS.contains(oid)),
            _ => true,
        };
        self.row_order.affects_result |= (call.window && !among("rank dense_rank", name))
            || (among("sum avg", name) && has_floats)
            || (among("min max", name) && self.has_several_spellings(first))
            || name.ends_with("agg")
            || ORDER_DEPENDENT.iter().any(|start| name.starts_with(start));
        // `round`, `ceil` and `floor` return a float unless their argument is a `numeric`. Even
        // `round(1)` does.
        let rounds = among("round ceil floor", name) && arguments.len() == 1;
        if name == "date_part" || (rounds && first != Ty::Known(oid::NUMERIC)) {
            self.uses.read.push(FLOATS[1]);
        } else if among("avg extract", name) {
            self.uses.read.push(oid::NUMERIC);
        }
    }

    /// Decides the statement's certainty once the walk is over. `sql` is the whole statement, with
    /// its views expanded.
    pub(super) fn certainty(&self, sql: &str) -> Certainty {
        let tokens = lexer::tokens(sql).unwrap_or_default();
        let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
        if self.row_order.affects_result
            || tokens.windows(2).any(|pair| pair[0].is("array") && pair[1].is("("))
            || (has(&["distinct", "union", "intersect", "except"])
                && self.has_several_spellings(Ty::Unknown))
        {
            return Certainty::Open;
        }
        match &self.row_order.limits[..] {
            _ if self.has_total_order() && !has(&["rollup", "cube", "sets"]) => {
                Certainty::Always(Likeness::Sequence)
            }
            [] => Certainty::Always(Likeness::Rows),
            [Some(limit)] if !has(&["offset"]) => Certainty::BelowLimit(limit.clone()),
            _ => Certainty::Always(Likeness::Count),
        }
    }

    /// Whether the query reads one table, and no two of its rows can tie in the sort order. That
    /// holds if each column of a unique key is sorted by or compared with a single value. Sorting
    /// counts only for the replica identity, since any other unique key may have several rows with
    /// NULL.
    fn has_total_order(&self) -> bool {
        let (&[table], 1, 1) = (&self.tables[..], self.queries, self.items) else { return false };
        let node = |&column: &usize| Node { occurrence: 0, column };
        let is_single = |node: Node| {
            let fixes = |fact: &Fact| matches!(fact, Fact::Among(it, Values::List(all)) if *it == node && all.len() == 1);
            self.facts.iter().any(fixes)
        };
        let table = &self.graph[table];
        table.keys.iter().filter(|&&key| self.graph[key].unique).any(|&key| {
            let is_sorted =
                |node| key == table.identity && self.row_order.sorted_by.contains(&node);
            self.graph[key].columns.iter().map(node).all(|node| is_single(node) || is_sorted(node))
        })
    }
}
