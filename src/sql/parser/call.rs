//! Function calls, with the special syntax that SQL gives some of them, and windows.

use super::expression::OTHER;
use super::{Parsed, Parser, is_name};
use crate::sql::syntax::{Call, Expr};

/// Calls that are part of the grammar and name no function.
const CONSTRUCTS: [&str; 5] = ["coalesce", "nullif", "greatest", "least", "grouping"];

impl Call {
    pub(super) fn keyword(name: &str, arguments: Vec<Expr>) -> Self {
        Self {
            schema: None,
            name: name.into(),
            arguments,
            clauses: vec![],
            window: false,
            named: false,
            keyword: true,
        }
    }
}

impl Parser<'_> {
    pub(super) fn sees_call(&self) -> bool {
        let is = |ahead, text| self.peek(ahead).is_some_and(|token| token.is(text));
        let named =
            self.peek(0).is_some_and(|first| is_name(first) || first.is_any(&["left", "right"]));
        named && (is(1, "(") || (is(1, ".") && is(3, "(")))
    }

    pub(super) fn call(&mut self) -> Parsed<Call> {
        if let Some(call) = self.special_call()? {
            return Ok(call);
        }
        let (schema, name) = if self.sees_any(&["left", "right"]) {
            (None, self.label()?)
        } else {
            self.qualified()?
        };
        let mut call = Call { schema, name, keyword: false, ..Call::keyword("", Vec::new()) };
        self.parenthesised(|parser| {
            if !parser.sees(")") && !parser.eat("*") {
                // An aggregate gets its distinct values in sorted order.
                let sorted = parser.eat("distinct") && call.name != "count";
                parser.eat("all");
                call.arguments = parser.list(|parser| {
                    call.named |= parser.argument_name()?;
                    let argument = parser.expression()?;
                    Ok(if sorted { Expr::Sort(argument.into()) } else { argument })
                })?;
            }
            parser.sort_keys(&mut call.clauses)
        })?;
        if self.eat("within group") {
            self.parenthesised(|parser| parser.sort_keys(&mut call.clauses))?;
        }
        if self.eat("filter ( where") {
            call.clauses.push(self.expression()?);
            self.expect(")")?;
        }
        if self.eat("over") {
            call.window = true;
            if self.sees("(") {
                call.clauses.extend(self.parenthesised(Self::window)?);
            } else {
                self.name()?;
            }
        }
        Ok(call)
    }

    /// Reads `name =>` if it is there.
    fn argument_name(&mut self) -> Parsed<bool> {
        let named = self.peek(1).is_some_and(|token| token.is("=>"));
        if named {
            self.name()?;
            self.at += 1;
        }
        Ok(named)
    }

    fn special_call(&mut self) -> Parsed<Option<Call>> {
        let special = ["extract", "position", "substring", "overlay", "trim"];
        let known =
            CONSTRUCTS.into_iter().chain(special).find(|word| self.sees(&format!("{word} (")));
        let Some(name) = known else { return Ok(None) };
        self.at += 1;
        let mut plain = true;
        let arguments = self.parenthesised(|parser| {
            match name {
                "extract" if parser.peek(1).is_some_and(|token| token.is("from")) => parser.at += 2,
                "trim" => {
                    parser.eat_any(&["both", "leading", "trailing"]);
                    parser.eat("from");
                }
                _ => {}
            }
            let mut arguments = vec![if name == "position" {
                parser.above(OTHER)?
            } else {
                parser.expression()?
            }];
            loop {
                if parser.eat_any(&["in", "from", "for", "placing"]) {
                    plain = false;
                } else if !parser.eat(",") {
                    return Ok(arguments);
                }
                arguments.push(parser.expression()?);
            }
        })?;
        let mut call = Call::keyword(if name == "trim" { "btrim" } else { name }, arguments);
        // With commas alone these two are ordinary calls, which find a user's function as well.
        call.keyword = !(plain && matches!(name, "substring" | "overlay"));
        Ok(Some(call))
    }

    fn sort_keys(&mut self, into: &mut Vec<Expr>) -> Parsed<()> {
        if self.eat("order by") {
            into.extend(self.list(Self::sort_key)?.into_iter().map(|key| Expr::Sort(key.into())));
        }
        Ok(())
    }

    /// What stands between the parentheses of a window.
    pub(super) fn window(&mut self) -> Parsed<Vec<Expr>> {
        let frames = ["rows", "range", "groups"];
        if !self.sees_any(&frames) && !self.sees("partition") && self.peek(0).is_some_and(is_name) {
            self.at += 1;
        }
        let mut parts = if self.eat("partition by") { self.expressions()? } else { Vec::new() };
        self.sort_keys(&mut parts)?;
        if self.eat_any(&frames) {
            self.eat("between");
            loop {
                if !self.eat_any(&["unbounded", "current row"]) {
                    parts.push(self.above(OTHER)?);
                }
                self.eat_any(&["preceding", "following"]);
                if !self.eat("and") {
                    break;
                }
            }
            self.eat_any(&[
                "exclude current row",
                "exclude group",
                "exclude ties",
                "exclude no others",
            ]);
        }
        Ok(parts)
    }
}
