//! Whether a conversion to a date or a time can meet the text `'now'`.
//!
//! Constants and parameters are searched for such words. But `note::date` reads the clock if some
//! row's note is `today`, and so does `('to' || 'day')::date`. So the operand of such a cast may be
//! made only of constants, parameters, columns that hold no text, and functions that make none.

use std::ops::Range;

use super::outline::{MAX_OPERAND, Outline};
use super::words::Words;
use crate::catalog::{Catalog, Relation, among, oid};
use crate::sql::lexer::Kind;

/// Functions that return a time, a number, or one of their arguments.
const TEXTLESS_CALLS: &str = "date_trunc date_bin timezone date to_date to_timestamp make_date \
    make_timestamp make_interval min max coalesce least greatest";

const TEXTLESS_TYPES: [u32; 9] = [
    oid::DATE,
    oid::TIME,
    oid::TIMESTAMP,
    oid::TIMESTAMPTZ,
    oid::INTERVAL,
    oid::INT2,
    oid::INT4,
    oid::INT8,
    oid::NUMERIC,
];

/// One text, and what its names can refer to.
pub struct Operands<'a> {
    pub words: &'a Words<'a>,
    pub outline: &'a Outline,
    pub catalog: &'a Catalog,
    /// The relations whose columns it can name. `None` for the body of a function, where any name
    /// or parameter may be an argument that holds text.
    pub relations: Option<&'a [&'a Relation]>,
}

impl Operands<'_> {
    /// Whether the expression gives no text other than that of a constant or a parameter.
    pub fn makes_no_text(&self, mut operand: Range<usize>) -> bool {
        operand.len() <= MAX_OPERAND && operand.all(|at| self.adds_no_text(at))
    }

    fn adds_no_text(&self, at: usize) -> bool {
        let (words, token) = (self.words, self.words.tokens[at]);
        let Some(name) = token.name() else {
            return match token.kind {
                Kind::Operator => among("+ - * /", token.text),
                Kind::Parameter => self.relations.is_some(),
                // In `(address).since`, the name is that of a field and not of a column.
                _ => !(token.is(".") && words.name(at.wrapping_sub(1)).is_none()),
            };
        };
        let mut overloads = self.catalog.overloads.get(&*name).into_iter().flatten();
        if overloads.any(|overload| overload.extension.is_none()) {
            false
        } else if words.is(at.wrapping_sub(1), "::") {
            among("text date timestamp timestamptz interval", &name)
        } else if words.is(at + 1, "(") {
            among(TEXTLESS_CALLS, &name)
        } else {
            words.is(at + 1, ".")
                || words.is_in_time_zone(at)
                || words.keyword(at) == "null"
                || (words.is_string(at + 1) && among("date timestamp interval", &name))
                || self.is_textless_column(&name)
        }
    }

    /// Whether every column that has this name, in any scope of the text, holds no text.
    fn is_textless_column(&self, name: &str) -> bool {
        // `VALUES`, `CASE` and the functions in `FROM` name their columns by themselves.
        let may_be_made = self.outline.labels.contains(name)
            || !self.outline.function_items.is_empty()
            || name.starts_with("column")
            || name == "case";
        let columns = self.relations.into_iter().flatten().flat_map(|it| &it.columns);
        let mut namesakes = columns.filter(|column| column.name == name).peekable();
        !may_be_made
            && namesakes.peek().is_some()
            && namesakes.all(|it| TEXTLESS_TYPES.contains(&self.catalog.base_type(it.type_oid)))
    }
}
