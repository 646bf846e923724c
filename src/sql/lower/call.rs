//! Lowering function calls, with the special syntax that SQL gives some of them, and windows.

use sqlparser::ast::{
    DateTimeField, DuplicateTreatment, Expr as Node, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentClause, FunctionArgumentList, FunctionArguments, ObjectName, OrderByExpr,
    WindowFrameBound, WindowSpec, WindowType,
};

use super::{Lowered, Lowering};
use crate::sql::syntax::{Call, Expr};

/// Calls that are part of the grammar and name no function.
const CONSTRUCTS: [&str; 5] = ["coalesce", "nullif", "greatest", "least", "grouping"];

impl Lowering<'_> {
    /// Lowers a function call. sqlparser also reads `ROW(…)` and `ARRAY(SELECT …)` as calls.
    pub(super) fn function(&mut self, function: &Function) -> Lowered<Expr> {
        let Function {
            name,
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args,
            within_group,
            filter,
            null_treatment: None,
            over,
        } = function
        else {
            return self.refuse();
        };
        let keyword = self.keyword(name, &["array", "row"]);
        let FunctionArgumentList { duplicate_treatment, args, clauses } = match (args, keyword) {
            (FunctionArguments::Subquery(query), Some("array")) => {
                return Ok(Expr::Other(vec![Expr::Subquery(self.subquery(query)?)]));
            }
            (FunctionArguments::List(list), None | Some("row")) => list,
            _ => return self.refuse(),
        };
        let mut call = self.plain_call(name, args)?;
        // `DISTINCT` sorts an aggregate's input, so the result of `array_agg(DISTINCT name)`
        // depends on the collation. That of `count` does not.
        if *duplicate_treatment == Some(DuplicateTreatment::Distinct) && call.name != "count" {
            call.arguments = call.arguments.into_iter().map(|it| Expr::Sort(it.into())).collect();
        }
        for clause in clauses {
            let FunctionArgumentClause::OrderBy(keys) = clause else { return self.refuse() };
            call.clauses.extend(self.sort_keys(keys)?);
        }
        call.clauses.extend(self.sort_keys(within_group)?);
        call.clauses.extend(self.expressions(filter.as_deref())?);
        match over {
            Some(WindowType::WindowSpec(window)) => call.clauses.extend(self.window(window)?),
            Some(WindowType::NamedWindow(name)) => _ = self.name(name)?,
            None => {}
        }
        call.window = over.is_some();
        match keyword {
            None => Ok(Expr::Call(call)),
            Some(_) if call.clauses.is_empty() && !call.window => Ok(Expr::Row(call.arguments)),
            Some(_) => self.refuse(),
        }
    }

    /// A name and its arguments, without the clauses of an aggregate or a window.
    pub(super) fn plain_call(
        &mut self,
        name: &ObjectName,
        arguments: &[FunctionArg],
    ) -> Lowered<Call> {
        let mut call = if let Some(construct) = self.keyword(name, &CONSTRUCTS) {
            Call::keyword(construct, Vec::new())
        } else {
            // These two reserved words can name a function.
            let (schema, name) = match self.keyword(name, &["left", "right"]) {
                Some(name) => (None, name.into()),
                None => self.qualified(name)?,
            };
            Call { schema, name, ..Call::default() }
        };
        for argument in arguments {
            let value = match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if arguments.len() == 1 => continue,
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => value,
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), operator: _ } => {
                    self.name(name)?;
                    call.named = true;
                    value
                }
                _ => return self.refuse(),
            };
            call.arguments.push(self.expression(value)?);
        }
        Ok(call)
    }

    /// A call with keywords between its arguments, such as `position('a' IN name)`.
    pub(super) fn special_call(&mut self, node: &Node) -> Lowered<Call> {
        let (name, arguments) = match node {
            Node::Extract { field: DateTimeField::Custom(field), syntax: _, expr } => {
                self.claim(field.span)?;
                ("extract", self.expressions([&**expr])?)
            }
            Node::Position { expr, r#in } => ("position", self.expressions([&**expr, r#in])?),
            Node::Substring { expr, substring_from, substring_for, special, shorthand: false } => {
                let all = [expr].into_iter().chain(substring_from).chain(substring_for);
                let arguments = self.expressions(all.map(AsRef::as_ref))?;
                // With commas alone it is an ordinary call, which finds a user's function as well.
                return Ok(Call { keyword: !special, ..Call::keyword("substring", arguments) });
            }
            Node::Overlay { expr, overlay_what, overlay_from, overlay_for } => {
                let all = [expr, overlay_what, overlay_from].into_iter().chain(overlay_for);
                ("overlay", self.expressions(all.map(AsRef::as_ref))?)
            }
            Node::Trim { trim_where: _, trim_what, expr, trim_characters } => {
                let all = trim_what.iter().chain([expr]).map(AsRef::as_ref);
                ("btrim", self.expressions(all.chain(trim_characters.iter().flatten()))?)
            }
            _ => return self.refuse(),
        };
        Ok(Call::keyword(name, arguments))
    }

    fn sort_keys(&mut self, keys: &[OrderByExpr]) -> Lowered<Vec<Expr>> {
        self.each(keys, |this, key| Ok(Expr::Sort(this.sort_key(key)?.into())))
    }

    /// The expressions between the parentheses of a window.
    pub(super) fn window(&mut self, window: &WindowSpec) -> Lowered<Vec<Expr>> {
        let WindowSpec { window_name, partition_by, order_by, window_frame } = window;
        self.each(window_name, Self::name)?;
        let mut parts = self.expressions(partition_by)?;
        parts.extend(self.sort_keys(order_by)?);
        let bounds =
            window_frame.iter().flat_map(|it| [&it.start_bound].into_iter().chain(&it.end_bound));
        parts.extend(self.expressions(bounds.filter_map(|bound| match bound {
            WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) => {
                offset.as_deref()
            }
            WindowFrameBound::CurrentRow => None,
        }))?);
        Ok(parts)
    }
}
