//! Lowering queries and their clauses.
//!
//! A pattern here names every field of its node that can hold syntax, so that a field which a later
//! sqlparser adds does not compile until somebody has judged it.

use sqlparser::ast::{
    self, Distinct, GroupByExpr, JoinConstraint, JoinOperator, LimitClause, NamedWindowDefinition,
    NamedWindowExpr, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, OrderBySort, SelectFlavor,
    SelectItem, SetExpr, SetOperator, SetQuantifier, TableAlias, TableAliasColumnDef, TableFactor,
    TableFunctionArgs, TableWithJoins,
};

use super::{Lowered, Lowering};
use crate::sql::syntax::{
    Alias, Body, Condition, Cte, Expr, From, Join, JoinKind, Path, Query, Select,
};

impl Lowering<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Lowered<Query> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch: None,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return self.refuse();
        };
        let ctes = match with {
            _ if !(locks.is_empty() && pipe_operators.is_empty()) => return self.refuse(),
            Some(with) if with.recursive => return self.refuse(),
            Some(with) => self.each(&with.cte_tables, Self::cte)?,
            None => Vec::new(),
        };
        let body = self.body(body)?;
        let order_by = match order_by {
            None => Vec::new(),
            Some(OrderBy { kind: OrderByKind::Expressions(keys), interpolate: None }) => {
                self.each(keys, Self::sort_key)?
            }
            Some(_) => return self.refuse(),
        };
        let limits = match limit_clause {
            None => Vec::new(),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                self.expressions(limit.iter().chain(offset.iter().map(|offset| &offset.value)))?
            }
            Some(_) => return self.refuse(),
        };
        Ok(Query { ctes, body, order_by, limits })
    }

    pub(super) fn subquery(&mut self, query: &ast::Query) -> Lowered<Box<Query>> {
        self.nested(|this| this.query(query)).map(Box::new)
    }

    fn cte(&mut self, cte: &ast::Cte) -> Lowered<Cte> {
        let ast::Cte { alias, query, from: None, materialized: _, closing_paren_token: _ } = cte
        else {
            return self.refuse();
        };
        Ok(Cte { alias: self.alias(alias)?, query: *self.subquery(query)? })
    }

    fn body(&mut self, body: &SetExpr) -> Lowered<Body> {
        self.nested(|this| match body {
            SetExpr::Select(select) => Ok(Body::Select(this.select(select)?.into())),
            SetExpr::Query(query) => this.subquery(query).map(Body::Nested),
            SetExpr::Values(values) => this
                .each(&values.rows, |this, row| this.expressions(&row.content))
                .map(Body::Values),
            SetExpr::SetOperation {
                left,
                op: operator @ (SetOperator::Union | SetOperator::Intersect | SetOperator::Except),
                set_quantifier: SetQuantifier::None | SetQuantifier::All | SetQuantifier::Distinct,
                right,
            } => Ok(Body::SetOperation {
                union: *operator == SetOperator::Union,
                left: this.body(left)?.into(),
                right: this.body(right)?.into(),
            }),
            _ => this.refuse(),
        })
    }

    fn select(&mut self, select: &ast::Select) -> Lowered<Select> {
        let ast::Select {
            select_token: _,
            optimizer_hints: _,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into: None,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: GroupByExpr::Expressions(group_by, group_modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
        } = select
        else {
            return self.refuse();
        };
        let foreign_clauses = lateral_views.len()
            + connect_by.len()
            + group_modifiers.len()
            + cluster_by.len()
            + distribute_by.len()
            + sort_by.len();
        if foreign_clauses > 0 {
            return self.refuse();
        }
        Ok(Select {
            distinct_on: match distinct {
                Some(Distinct::On(keys)) => self.expressions(keys)?,
                None | Some(Distinct::All | Distinct::Distinct) => Vec::new(),
            },
            outputs: self.each(projection, Self::output)?,
            from: self.each(from, Self::joins)?,
            filter: self.expressions(selection)?.pop(),
            group_by: self.each(group_by, Self::grouping)?,
            grouping_sets: group_by.iter().any(|key| grouping_sets(key).is_some()),
            having: self.expressions(having)?.pop(),
            windows: self.each(named_window, Self::named_window)?,
        })
    }

    fn output(&mut self, item: &SelectItem) -> Lowered<(Expr, Option<String>)> {
        match item {
            SelectItem::Wildcard(_) => {
                Ok((Expr::Star(Path { names: Vec::new(), span: 0..0 }), None))
            }
            SelectItem::UnnamedExpr(value) => Ok((self.expression(value)?, None)),
            SelectItem::ExprWithAlias { expr, alias } => {
                Ok((self.expression(expr)?, Some(self.label(alias)?)))
            }
            _ => self.refuse(),
        }
    }

    /// One item of `GROUP BY`.
    fn grouping(&mut self, key: &ast::Expr) -> Lowered<Expr> {
        let set = |this: &mut Self, keys: &Vec<ast::Expr>| {
            let mut keys = this.expressions(keys)?;
            Ok(match keys.len() {
                0 => Expr::Other(keys),
                1 => keys.remove(0),
                _ => Expr::Row(keys),
            })
        };
        match (key, grouping_sets(key)) {
            (_, Some(sets)) => self.each(sets, set).map(Expr::Other),
            (ast::Expr::Tuple(keys), _) => set(self, keys),
            _ => self.expression(key),
        }
    }

    fn named_window(
        &mut self,
        NamedWindowDefinition(name, window): &NamedWindowDefinition,
    ) -> Lowered<Expr> {
        self.name(name)?;
        match window {
            NamedWindowExpr::WindowSpec(window) => self.window(window).map(Expr::Other),
            NamedWindowExpr::NamedWindow(_) => self.refuse(),
        }
    }

    pub(super) fn sort_key(&mut self, key: &OrderByExpr) -> Lowered<Expr> {
        match key {
            OrderByExpr {
                expr,
                options:
                    OrderByOptions {
                        sort: None | Some(OrderBySort::Asc | OrderBySort::Desc),
                        nulls_first: _,
                    },
                with_fill: None,
            } => self.expression(expr),
            _ => self.refuse(),
        }
    }

    /// One item of a `FROM` list.
    fn joins(&mut self, TableWithJoins { relation, joins }: &TableWithJoins) -> Lowered<From> {
        use JoinOperator as Operator;
        self.nested(|this| {
            let mut left = this.source(relation)?;
            for ast::Join { relation, global: _, join_operator } in joins {
                this.deepen()?;
                let right = this.source(relation)?;
                let (kind, condition) = match join_operator {
                    Operator::CrossJoin(JoinConstraint::None) => {
                        (JoinKind::Inner, Condition::Using(Vec::new()))
                    }
                    Operator::Join(on) | Operator::Inner(on) => {
                        (JoinKind::Inner, this.condition(on)?)
                    }
                    Operator::Left(on) | Operator::LeftOuter(on) => {
                        (JoinKind::Left, this.condition(on)?)
                    }
                    Operator::Right(on) | Operator::RightOuter(on) => {
                        (JoinKind::Right, this.condition(on)?)
                    }
                    Operator::FullOuter(on) => (JoinKind::Full, this.condition(on)?),
                    _ => return this.refuse(),
                };
                left = From::Join(Join { kind, left, right, condition }.into());
            }
            Ok(left)
        })
    }

    fn condition(&mut self, constraint: &JoinConstraint) -> Lowered<Condition> {
        let column = |this: &mut Self, name| match this.qualified(name)? {
            (None, name) => Ok(name),
            _ => this.refuse(),
        };
        match constraint {
            JoinConstraint::On(condition) => self.expression(condition).map(Condition::On),
            JoinConstraint::Using(columns) => self.each(columns, column).map(Condition::Using),
            JoinConstraint::Natural => Ok(Condition::Natural),
            JoinConstraint::UsingAlias(..) | JoinConstraint::None => self.refuse(),
        }
    }

    fn source(&mut self, factor: &TableFactor) -> Lowered<From> {
        let (name, arguments, ordinality, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version: None,
                with_ordinality,
                partitions,
                json_path: None,
                sample: None,
                index_directives,
                inheritance: None,
            } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
                match args {
                    None => {
                        let path = self.object(name)?;
                        return Ok(From::Table {
                            path,
                            alias: self.each(alias, Self::alias)?.pop(),
                        });
                    }
                    Some(TableFunctionArgs { args, settings: None }) => {
                        (name, args, with_ordinality, alias)
                    }
                    Some(_) => return self.refuse(),
                }
            }
            TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
                (name, args, with_ordinality, alias)
            }
            TableFactor::Derived { lateral, subquery, alias, sample: None } => {
                let query = self.subquery(subquery)?;
                let alias = self.each(alias, Self::alias)?.pop().unwrap_or_default();
                return Ok(From::Derived { lateral: *lateral, query, alias });
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let joined = self.joins(table_with_joins)?;
                return if alias.is_none() { Ok(joined) } else { self.refuse() };
            }
            _ => return self.refuse(),
        };
        let call = self.plain_call(name, arguments)?;
        Ok(From::Function {
            call,
            ordinality: *ordinality,
            alias: self.each(alias, Self::alias)?.pop(),
        })
    }

    fn alias(&mut self, alias: &TableAlias) -> Lowered<Alias> {
        let TableAlias { explicit: _, name, columns, at: None } = alias else {
            return self.refuse();
        };
        let column = |this: &mut Self, column: &TableAliasColumnDef| match column {
            TableAliasColumnDef { name, data_type: None } => this.name(name),
            _ => this.refuse(),
        };
        Ok(Alias { name: self.name(name)?, columns: self.each(columns, column)? })
    }
}

/// The sets of keys, if this item of `GROUP BY` is `ROLLUP`, `CUBE` or `GROUPING SETS`.
fn grouping_sets(key: &ast::Expr) -> Option<&[Vec<ast::Expr>]> {
    match key {
        ast::Expr::Rollup(sets) | ast::Expr::Cube(sets) | ast::Expr::GroupingSets(sets) => {
            Some(sets)
        }
        _ => None,
    }
}
