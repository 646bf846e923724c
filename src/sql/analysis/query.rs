//! Whole queries: `SELECT` with its clauses, set operations, `VALUES` and CTEs.

use super::analyser::Analyser;
use super::refusal::Analysed;
use super::scope::{Link, Names, Output, Rows, Scope, Ty};
use super::value::Value;
use crate::config::quote;
use crate::sql::lexer::{self, Token};
use crate::sql::syntax::{Body, Expr, Literal, Query, Select};
use crate::sql::{Reason, lower};

/// The most queries in one statement. A CTE or view is analysed anew at each use, so a short
/// statement can stand for a huge one.
const MAX_QUERIES: usize = 500;

/// The most columns of one `SELECT`, which is PostgreSQL's own limit. We need it too, since each
/// level of `SELECT *, * FROM (…)` doubles the columns.
const MAX_COLUMNS: usize = 1664;

impl Analyser<'_> {
    /// Analyses a statement or a view's definition, and returns it rewritten.
    pub(super) fn statement(&mut self, text: &str) -> Analysed<(String, Rows)> {
        let tokens = lexer::tokens(text).ok_or_else(|| Reason::Syntax("a constant".into()))?;
        if tokens.iter().any(Token::is_overlong_name) {
            // The limit is in the bytes of the database's encoding, and we count those of UTF-8.
            let is_counted_alike =
                |token: &Token<'_>| !token.is_overlong_name() || token.text.is_ascii();
            if self.catalog.server.locale.encoding != "UTF8" && !tokens.iter().all(is_counted_alike)
            {
                return Err(Reason::Encoding);
            }
            return self.statement(&with_names_cut(text, &tokens));
        }
        let temporary = |name: &str| self.asker.temporary.iter().any(|known| known == name);
        if let Some(name) = tokens.iter().filter_map(Token::name).find(|name| temporary(name)) {
            return Err(Reason::Unsafe(format!("the temporary object {name}")));
        }
        let query = lower::read(&tokens)?;
        self.note_qualifiers(&tokens);
        let outer = std::mem::take(&mut self.edits);
        let rows = self.query(&query, &Scope::default())?;
        let (mut sql, mut copied) = (String::new(), 0);
        for (start, (end, replacement)) in std::mem::replace(&mut self.edits, outer) {
            sql += &text[copied..start];
            sql += &replacement;
            copied = end;
        }
        Ok((sql + text[copied..].trim_end_matches(';'), rows))
    }

    /// Analyses a query or a subquery, with its CTEs and limits.
    pub(super) fn query(&mut self, query: &Query, outer: &Scope<'_>) -> Analysed<Rows> {
        self.queries += 1;
        if self.queries > MAX_QUERIES {
            return Err(Reason::TooLarge);
        }
        let is_outermost = self.queries == 1;
        let scope = outer.with_ctes(&query.ctes);
        let mut rows = self.body(&query.body, &query.order_by, &scope)?;
        for limit in &query.limits {
            let operand = self.expression(limit, &scope)?.operand;
            self.row_order.limits.push(operand);
            self.row_order.affects_result |= !is_outermost;
            rows.block_pushdown();
        }
        // A CTE that nothing uses is analysed too. The store has to parse it, which it can do only
        // if its table names are replaced.
        for (index, cte) in query.ctes.iter().enumerate().rev() {
            if !scope.used[index].get() {
                self.nested(|this| this.query(&cte.query, &scope.before_cte(index)))?;
            }
        }
        Ok(rows)
    }

    fn body(&mut self, body: &Body, order_by: &[Expr], scope: &Scope<'_>) -> Analysed<Rows> {
        self.nested(|this| this.rows(body, order_by, scope))
    }

    fn rows(&mut self, body: &Body, order_by: &[Expr], scope: &Scope<'_>) -> Analysed<Rows> {
        let rows = match body {
            Body::Select(select) => return self.select(select, order_by, scope),
            Body::Nested(query) => self.query(query, scope)?,
            Body::Values(rows) => {
                for value in rows.iter().flatten() {
                    // `t.*` stands for several columns, which would shift those after them.
                    if matches!(value, Expr::Star(_)) {
                        return Err(Reason::Syntax("\"*\" in VALUES".into()));
                    }
                    let ty = self.expression(value, scope)?.ty;
                    Self::check_common(&[ty, Ty::Unknown])?;
                }
                let column = |number| Output::plain(Some(format!("column{number}")));
                Rows { columns: (1..=rows[0].len()).map(column).collect(), if_any: Vec::new() }
            }
            Body::SetOperation { union, left, right } => {
                let (left, right) = (self.body(left, &[], scope)?, self.body(right, &[], scope)?);
                for (left, right) in left.columns.iter().zip(&right.columns) {
                    Self::check_common(&[left.ty, right.ty])?;
                }
                let column = |(left, right): (Output, Output)| Output {
                    ty: left.ty.common(right.ty),
                    link: left
                        .link
                        .zip(right.link)
                        .filter(|(a, b)| *union && a.class == b.class)
                        .map(|(a, b)| Link {
                            class: a.class,
                            source: None,
                            targets: [a.targets, b.targets].concat(),
                        }),
                    null_under: Vec::new(),
                    ..left
                };
                Rows {
                    columns: left.columns.into_iter().zip(right.columns).map(column).collect(),
                    if_any: Vec::new(),
                }
            }
        };
        for key in order_by {
            let output = named_output(key, &rows.columns);
            self.check_collation(output.ok_or_else(|| Reason::Syntax("\"ORDER BY\"".into()))?.ty)?;
        }
        Ok(rows)
    }

    /// Analyses a `FROM` clause, and returns the names that it brings into scope.
    fn sources(&mut self, select: &Select, outer: &Scope<'_>) -> Analysed<Names> {
        if let Some(names) = self.look_up_schema(select, outer)? {
            return Ok(names);
        }
        let mut names = Names::default();
        for item in &select.from {
            let more = self.from(item, outer, &outer.with_names(&names))?;
            names.append(more);
        }
        Ok(names)
    }

    fn select(&mut self, select: &Select, order_by: &[Expr], outer: &Scope<'_>) -> Analysed<Rows> {
        let first = self.tables.len();
        let names = self.sources(select, outer)?;
        let own = first..self.tables.len();
        let scope = outer.with_names(&names);
        let mut rows = Rows::default();
        if let Some(filter) = &select.filter {
            rows.if_any = self.expression(filter, &scope)?.facts;
            self.record_facts(rows.if_any.clone(), &own);
        }
        let outer_windowed = std::mem::replace(&mut self.windowed, false);
        for (expression, alias) in &select.outputs {
            if let Expr::Star(path) = expression {
                rows.columns.extend(self.star(path, &scope)?);
            } else {
                let value = self.expression(expression, &scope)?;
                let name = alias.clone().or_else(|| output_name(expression));
                rows.columns.push(Output {
                    ty: value.ty.resolved(),
                    link: value.link,
                    null_under: value.null_under,
                    ..Output::plain(name)
                });
            }
            if rows.columns.len() > MAX_COLUMNS {
                return Err(Reason::TooLarge);
            }
        }
        for key in order_by.iter().chain(&select.distinct_on) {
            let output = named_output(key, &rows.columns).map(Value::of);
            let value = output.map_or_else(|| self.expression(key, &scope), Ok)?;
            self.check_collation(value.ty)?;
            self.row_order.sorted_by.extend(value.link.and_then(|link| link.source));
        }
        self.row_order.affects_result |= !select.distinct_on.is_empty();
        for key in &select.group_by {
            let output = named_output(key, &rows.columns).filter(|_| !scope.has_column(key));
            // In `GROUP BY`, a bare name means an input column if there is one, and an output
            // otherwise.
            let ty = match (self.expression(key, &scope), output) {
                (_, Some(output)) => output.ty,
                (value, None) => value?.ty,
            };
            self.note_grouping(ty);
        }
        for other in select.having.iter().chain(&select.windows) {
            self.expression(other, &scope)?;
        }
        // An outer condition may pass down through a plain `GROUP BY`: a column of the output is
        // constant within its group, so the condition removes whole groups. It may not pass through
        // grouping sets, where a total would miss the removed rows.
        if std::mem::replace(&mut self.windowed, outer_windowed)
            || select.grouping_sets
            || !select.distinct_on.is_empty()
        {
            rows.block_pushdown();
        }
        for column in &mut rows.columns {
            column.confine(&own);
        }
        // `EXISTS (SELECT count(*) FROM t WHERE …)` is true even if no row passes the filter. So
        // the filter's facts are kept only for a query that surely has no aggregate.
        let plain = |(output, _): &(Expr, _)| {
            matches!(
                output,
                Expr::Column(_) | Expr::Star(_) | Expr::Literal(_) | Expr::Parameter(_)
            )
        };
        if !(select.outputs.iter().all(plain)
            && select.group_by.is_empty()
            && select.having.is_none()
            && order_by.is_empty()
            && select.distinct_on.is_empty()
            && select.windows.is_empty())
        {
            rows.if_any.clear();
        }
        Ok(rows)
    }
}

/// The text with its overlong names cut as the backend cuts them, so that the store sends no notice.
fn with_names_cut(text: &str, tokens: &[Token<'_>]) -> String {
    let (mut cut, mut copied) = (String::new(), 0);
    for token in tokens.iter().filter(|token| token.is_overlong_name()) {
        cut.extend([
            &text[copied..token.start],
            " ",
            &quote(&token.name().unwrap_or_default()),
            " ",
        ]);
        copied = token.end();
    }
    cut + &text[copied..]
}

/// The output that a sort or grouping key names, by its number or its bare name.
fn named_output<'a>(key: &Expr, outputs: &'a [Output]) -> Option<&'a Output> {
    match key {
        Expr::Literal(Literal::Number(number)) => {
            outputs.get(number.parse::<usize>().ok()?.checked_sub(1)?)
        }
        Expr::Column(path) if path.names.len() == 1 => {
            outputs.iter().find(|output| output.is(&path.names[0]))
        }
        _ => None,
    }
}

/// The name that PostgreSQL gives an output without an alias, where that is simple to tell.
fn output_name(expression: &Expr) -> Option<String> {
    match expression {
        Expr::Column(path) => path.names.last().cloned(),
        Expr::Field(_, name) => Some(name.clone()),
        Expr::SearchPath { first_only: true, .. } => Some("current_schema".into()),
        Expr::SearchPath { first_only: false, .. } => Some("current_schemas".into()),
        Expr::Call(call) if !call.keyword => Some(call.name.clone()),
        Expr::Cast(inner, _) if matches!(**inner, Expr::Column(_) | Expr::Call(_)) => {
            output_name(inner)
        }
        _ => None,
    }
}
