//! Queries and their clauses.

use super::{Parsed, Parser, is_name};
use crate::sql::syntax::{
    Alias, Body, Condition, Cte, Expr, From, Join, JoinKind, Literal, Path, Query, Select,
};

impl Parser<'_> {
    pub(super) fn query(&mut self) -> Parsed<Query> {
        let mut ctes = Vec::new();
        if self.eat("with") {
            if self.sees("recursive") {
                return self.refuse();
            }
            ctes = self.list(Self::cte)?;
        }
        let body = self.nested(|parser| parser.set_operation(true))?;
        let order_by = if self.eat("order by") { self.list(Self::sort_key)? } else { Vec::new() };
        Ok(Query { ctes, body, order_by, limits: self.limits()? })
    }

    pub(super) fn subquery(&mut self) -> Parsed<Box<Query>> {
        self.parenthesised(Self::query).map(Box::new)
    }

    fn cte(&mut self) -> Parsed<Cte> {
        let alias = self.alias()?;
        self.expect("as")?;
        self.eat_any(&["materialized", "not materialized"]);
        Ok(Cte { alias, query: *self.subquery()? })
    }

    /// `INTERSECT` binds more tightly than `UNION` and `EXCEPT`, which are the `outer` ones.
    fn set_operation(&mut self, outer: bool) -> Parsed<Body> {
        let operand =
            |parser: &mut Self| if outer { parser.set_operation(false) } else { parser.body() };
        let mut body = operand(self)?;
        loop {
            let union = self.sees("union");
            if !self.eat_any(if outer { &["union", "except"] } else { &["intersect"] }) {
                return Ok(body);
            }
            self.eat_any(&["all", "distinct"]);
            self.deepen()?;
            body = Body::SetOperation { union, left: body.into(), right: operand(self)?.into() };
        }
    }

    fn body(&mut self) -> Parsed<Body> {
        if self.sees("(") {
            self.subquery().map(Body::Nested)
        } else if self.eat("values") {
            self.list(|parser| parser.parenthesised(Self::expressions)).map(Body::Values)
        } else {
            self.select().map(|select| Body::Select(select.into()))
        }
    }

    fn select(&mut self) -> Parsed<Select> {
        self.expect("select")?;
        let mut select = Select::default();
        if self.eat("distinct on") {
            select.distinct_on = self.parenthesised(Self::expressions)?;
        } else {
            self.eat_any(&["all", "distinct"]);
        }
        if !self.sees_any(&["from", "where", ")"]) {
            select.outputs = self.list(Self::output)?;
        }
        if self.eat("from") {
            select.from = self.list(Self::joins)?;
        }
        select.filter = self.eat("where").then(|| self.expression()).transpose()?;
        if self.eat("group by") {
            select.group_by = self.list(|parser| {
                if parser.sees_any(&["rollup (", "cube (", "grouping sets ("]) {
                    parser.eat_any(&["rollup", "cube", "grouping sets"]);
                    select.grouping_sets = true;
                    return parser
                        .parenthesised(|parser| parser.list(Self::grouping))
                        .map(Expr::Other);
                }
                parser.grouping()
            })?;
        }
        select.having = self.eat("having").then(|| self.expression()).transpose()?;
        if self.eat("window") {
            select.windows = self.list(|parser| {
                parser.name()?;
                parser.expect("as")?;
                parser.parenthesised(Self::window).map(Expr::Other)
            })?;
        }
        Ok(select)
    }

    fn grouping(&mut self) -> Parsed<Expr> {
        if self.eat("( )") { Ok(Expr::Other(Vec::new())) } else { self.expression() }
    }

    fn output(&mut self) -> Parsed<(Expr, Option<String>)> {
        if self.eat("*") {
            return Ok((Expr::Star(Path { names: Vec::new(), span: 0..0 }), None));
        }
        let expression = self.expression()?;
        let named = self.eat("as") || self.peek(0).is_some_and(is_name);
        Ok((expression, named.then(|| self.label()).transpose()?))
    }

    pub(super) fn sort_key(&mut self) -> Parsed<Expr> {
        let key = self.expression()?;
        self.eat_any(&["asc", "desc"]);
        self.eat_any(&["nulls first", "nulls last"]);
        Ok(key)
    }

    fn limits(&mut self) -> Parsed<Vec<Expr>> {
        let mut limits = Vec::new();
        loop {
            if self.eat("limit all") {
            } else if self.eat_any(&["limit", "offset"]) {
                limits.push(self.expression()?);
                self.eat_any(&["row", "rows"]);
            } else if self.eat_any(&["fetch first", "fetch next"]) {
                let counted = !self.sees_any(&["row", "rows"]);
                limits.push(if counted {
                    self.expression()?
                } else {
                    Expr::Literal(Literal::Null)
                });
                self.eat_any(&["row", "rows"]);
                self.eat_any(&["only", "with ties"]);
            } else {
                return Ok(limits);
            }
        }
    }

    /// One item of a `FROM` list.
    fn joins(&mut self) -> Parsed<From> {
        self.nested(|parser| {
            let mut left = parser.source()?;
            loop {
                let (cross, natural) = (parser.eat("cross"), parser.eat("natural"));
                let kinds = [
                    ("left", JoinKind::Left),
                    ("right", JoinKind::Right),
                    ("full", JoinKind::Full),
                    ("inner", JoinKind::Inner),
                ];
                let kind =
                    kinds.into_iter().find(|(word, _)| parser.eat(word)).map(|(_, kind)| kind);
                if !(cross || natural || kind.is_some() || parser.sees("join")) {
                    return Ok(left);
                }
                parser.eat("outer");
                parser.expect("join")?;
                parser.deepen()?;
                // In `a JOIN b JOIN c ON p ON q`, the right side of the first join is the second.
                let right = if cross || natural { parser.source()? } else { parser.joins()? };
                let condition = if cross {
                    Condition::Using(Vec::new())
                } else if natural {
                    Condition::Natural
                } else if parser.eat("using") {
                    Condition::Using(parser.parenthesised(|parser| parser.list(Self::name))?)
                } else {
                    parser.expect("on")?;
                    Condition::On(parser.expression()?)
                };
                left = From::Join(
                    Join { kind: kind.unwrap_or(JoinKind::Inner), left, right, condition }.into(),
                );
            }
        })
    }

    fn source(&mut self) -> Parsed<From> {
        let lateral = self.eat("lateral");
        if self.sees_subquery() {
            let query = self.subquery()?;
            let alias =
                self.optional_alias()?.unwrap_or(Alias { name: String::new(), columns: vec![] });
            return Ok(From::Derived { lateral, query, alias });
        }
        if self.sees("(") {
            return self.parenthesised(Self::joins);
        }
        if self.sees_call() {
            let call = self.call()?;
            let ordinality = self.eat("with ordinality");
            return Ok(From::Function { call, ordinality, alias: self.optional_alias()? });
        }
        Ok(From::Table { path: self.path()?, alias: self.optional_alias()? })
    }

    fn optional_alias(&mut self) -> Parsed<Option<Alias>> {
        (self.eat("as") || self.peek(0).is_some_and(is_name)).then(|| self.alias()).transpose()
    }

    fn alias(&mut self) -> Parsed<Alias> {
        let name = self.name()?;
        let columns = self.sees("(").then(|| self.parenthesised(|parser| parser.list(Self::name)));
        Ok(Alias { name, columns: columns.transpose()?.unwrap_or_default() })
    }
}
