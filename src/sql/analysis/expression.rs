//! Expressions: their types as far as we need them, and the facts that they state when true.

use super::analyser::Analyser;
use super::refusal::Analysed;
use super::scope::{Scope, Ty};
use super::value::Value;
use crate::catalog::{KeyClass, among, oid};
use crate::sql::Reason;
use crate::sql::facts::{self, Fact, Operand, Source, Values};
use crate::sql::shape::number_type;
use crate::sql::syntax::{Call, Candidates, Expr, Literal, Path, TypeName};

/// Operators and functions that give NULL if an operand is NULL. `||` does not, for arrays.
const STRICT: &str = "~~ !~~ ~~* !~~* ~ !~ ~* !~* + - * / % -> ->> @> <@ && lower upper";

impl Analyser<'_> {
    fn all(&mut self, expressions: &[Expr], scope: &Scope<'_>) -> Analysed<Vec<Value>> {
        expressions.iter().map(|expression| self.expression(expression, scope)).collect()
    }

    /// Checks an expression, and returns what is known of it.
    pub(super) fn expression(&mut self, expression: &Expr, scope: &Scope<'_>) -> Analysed<Value> {
        let mut value = self.nested(|this| this.value(expression, scope))?;
        // What is true is not NULL.
        value.facts.extend(value.not_null());
        Ok(value)
    }

    fn value(&mut self, expression: &Expr, scope: &Scope<'_>) -> Analysed<Value> {
        Ok(match expression {
            Expr::Column(path) => self.column(path, scope)?,
            Expr::Star(path) => self.star(path, scope).map(|_| self.record())?,
            Expr::Literal(literal) => self.literal(literal)?,
            Expr::Parameter(number) => {
                Value::constant(self.parameter_type(*number)?, Source::Parameter(*number))
            }
            Expr::And(parts) => Value::truth(
                self.all(parts, scope)?.into_iter().flat_map(|part| part.facts).collect(),
            ),
            Expr::Or(arms) => Value::truth(facts::either(
                self.all(arms, scope)?.into_iter().map(|arm| arm.facts).collect(),
            )),
            Expr::Operator(operator, operands) => self.operator(operator, operands, scope)?,
            Expr::Quantified { operator, all, left, right } => {
                let facts = self.quantified(operator, left, right, scope)?;
                Value::truth(if operator == "=" && !all { facts } else { Vec::new() })
            }
            Expr::Between(parts) => Value::truth(self.between(parts, scope)?),
            Expr::Field(record, name) => self.field(record, name, scope)?,
            Expr::Cast(operand, name) => self.cast(operand, name, scope)?,
            Expr::Collate(operand, name) => {
                self.check_named_collation(name)?;
                Value::typed(self.expression(operand, scope)?.ty.resolved())
            }
            Expr::Call(call) => self.call(call, scope)?,
            Expr::SearchPath { first_only, span } => {
                Value::typed(self.search_path(*first_only, span)?)
            }
            Expr::Row(fields) => {
                // `t.*` stands for several fields. We could then not tell which fields of two rows
                // are compared with each other, so we keep none.
                let spread = fields.iter().any(|field| matches!(field, Expr::Star(_)));
                Value {
                    fields: Some(self.all(fields, scope)?).filter(|_| !spread),
                    ..self.record()
                }
            }
            Expr::Array(elements) => {
                let elements = self.alike(elements, scope)?;
                let untyped = elements.iter().all(|element| element.ty == Ty::Untyped);
                let operands =
                    elements.into_iter().map(|element| element.operand).collect::<Option<_>>();
                Value {
                    elements: operands.map(Values::List),
                    ..Value::typed(if untyped { Ty::Untyped } else { Ty::Unknown })
                }
            }
            Expr::Exists(query) => Value::truth(self.query(query, scope)?.if_any),
            Expr::Subquery(query) => Value::typed(match &self.query(query, scope)?.columns[..] {
                [column] => column.ty,
                _ => Ty::Unknown,
            }),
            Expr::Not(operand) => {
                let operand = self.expression(operand, scope)?;
                Value::truth([operand.being(false), operand.not_null()].concat())
            }
            Expr::StrictTest(parts) => {
                Value::truth(self.all(parts, scope)?.iter().flat_map(Value::not_null).collect())
            }
            Expr::Test(parts) => self.all(parts, scope).map(|_| Value::truth(Vec::new()))?,
            Expr::Choice { conditions, results } => {
                self.all(conditions, scope)?;
                let results = self.alike(results, scope)?;
                Value::typed(
                    results.iter().fold(Ty::Untyped, |ty, result| ty.common(result.ty)).resolved(),
                )
            }
            Expr::Sort(key) => {
                let ty = self.expression(key, scope)?.ty;
                self.check_collation(ty).map(|()| Value::typed(ty))?
            }
            Expr::Other(parts) => self.all(parts, scope).map(|_| Value::typed(Ty::Unknown))?,
        })
    }

    /// Analyses expressions that PostgreSQL converts to one common type, such as the results of a
    /// `CASE`.
    fn alike(&mut self, expressions: &[Expr], scope: &Scope<'_>) -> Analysed<Vec<Value>> {
        let values = self.all(expressions, scope)?;
        Self::check_common(&values.iter().map(|value| value.ty).collect::<Vec<_>>())?;
        Ok(values)
    }

    fn between(&mut self, parts: &[Expr; 3], scope: &Scope<'_>) -> Analysed<Vec<Fact>> {
        let parts = self.all(parts, scope)?;
        let (value, low, high) = (&parts[0], &parts[1], &parts[2]);
        // In `'2024-01-01 12:00' BETWEEN day AND stamp`, the backend reads the string once as a
        // date and once as a timestamp. The shape has a parameter there, which has only one type
        // and would be a date both times.
        let one_type = matches!(low.ty, Ty::Known(_)) && low.ty == high.ty;
        if value.is_untyped() && !one_type {
            return Err(Reason::Unsafe("an untyped value between bounds of two types".into()));
        }
        // This may be a `NOT BETWEEN`, which uses `<` and `>`, so those operators are checked too.
        self.compare("<", value, low)?;
        self.compare(">", value, high)?;
        Ok([self.compare(">=", value, low)?, self.compare("<=", value, high)?].concat())
    }

    fn field(&mut self, record: &Expr, name: &str, scope: &Scope<'_>) -> Analysed<Value> {
        let fields = match self.expression(record, scope)?.ty {
            Ty::Known(known) => self.catalog.types.get(&known).map(|found| &found.fields),
            _ => None,
        };
        // If the type has no such field, `(value).f` calls the function `f`.
        let field = fields.into_iter().flatten().find(|field| field.name == name);
        let field = field.ok_or_else(|| Reason::Unsafe(format!("the field {name}")))?;
        Ok(Value::typed(Ty::Known(self.catalog.base_type(field.type_oid))))
    }

    /// Notes that the statement makes a value of a whole row, and returns that value.
    fn record(&mut self) -> Value {
        self.uses.records = true;
        Value::typed(Ty::Unknown)
    }

    fn column(&mut self, path: &Path, scope: &Scope<'_>) -> Analysed<Value> {
        let Some((name, qualifier)) = path.names.split_last() else {
            return Ok(Value::typed(Ty::Unknown));
        };
        let column = if qualifier.is_empty() {
            scope.column(name)?
        } else {
            self.qualified(path, qualifier, scope)?.columns.iter().find(|column| column.is(name))
        };
        match column {
            Some(column) => {
                let value = Value::of(&column.readable()?);
                self.note_read(value.ty);
                Ok(Value { facts: value.being(true), ..value })
            }
            // A bare name that is no column can be a whole row.
            None if qualifier.is_empty() => self.star(path, scope).map(|_| self.record()),
            // `t.f` may call a function, or read a system column.
            None => Err(Reason::Unsafe(format!(
                "{}, which is no ordinary column",
                path.names.join(".")
            ))),
        }
    }

    fn literal(&mut self, literal: &Literal) -> Analysed<Value> {
        let typed = |text: &str, type_oid| {
            Value::constant(
                Ty::Known(type_oid),
                Source::Literal(text.into(), KeyClass::of_built_in(type_oid)),
            )
        };
        Ok(match literal {
            Literal::Null => Value::constant(Ty::Untyped, Source::Null),
            Literal::Boolean(truth) => typed(&truth.to_string(), oid::BOOL),
            Literal::Number(text) => {
                self.note_read(Ty::Known(number_type(text)));
                typed(text, number_type(text))
            }
            Literal::String(text) => {
                self.check_string(text, false)?;
                Value::constant(Ty::Untyped, Source::Literal(text.as_str().into(), None))
            }
            Literal::Spelled(text) => {
                self.check_string(text, true).map(|()| Value::typed(Ty::Untyped))?
            }
        })
    }

    fn operator(
        &mut self,
        operator: &str,
        operands: &[Expr],
        scope: &Scope<'_>,
    ) -> Analysed<Value> {
        // Under `transform_null_equals`, `a = NULL` means `a IS NULL`.
        let null = operands.iter().any(|operand| matches!(operand, Expr::Literal(Literal::Null)));
        let operands = self.all(operands, scope)?;
        if let ("=" | "<>" | "<" | ">" | "<=" | ">=", [left, right]) = (operator, &operands[..]) {
            let facts = self.compare(operator, left, right)?;
            let comparison = Value::truth(facts).strict_in(&operands);
            return Ok(if null { Value::truth(Vec::new()) } else { comparison });
        }
        let types: Vec<_> = operands.iter().map(|operand| operand.ty).collect();
        self.use_operator(operator, &types)?;
        // Arithmetic on a `time` is not marked as a scalar, since it may give a `time` again.
        // `AT TIME ZONE` accepts a scalar, and for a `time` its result depends on today's date.
        let scalar = types.iter().fold(Ty::Untyped, |ty, &operand| ty.common(operand)).is_scalar()
            && !types.contains(&Ty::Known(oid::TIME));
        let is_arithmetic = scalar && matches!(operator, "+" | "-" | "*" | "/" | "%" | "^");
        let value = Value::typed(if is_arithmetic { Ty::Scalar } else { Ty::Unknown });
        Ok(if among(STRICT, operator) { value.strict_in(&operands) } else { value })
    }

    /// The facts of `left operator right`.
    pub(super) fn compare(
        &mut self,
        operator: &str,
        left: &Value,
        right: &Value,
    ) -> Analysed<Vec<Fact>> {
        if let (Some(left), Some(right)) = (&left.fields, &right.fields) {
            let mut facts = Vec::new();
            for (left, right) in left.iter().zip(right) {
                // Rows inside rows compare as values, for which NULL equals NULL.
                let nested = left.fields.is_some() || right.fields.is_some();
                facts.extend(
                    self.compare(operator, left, right)?
                        .into_iter()
                        .filter(|_| operator == "=" && !nested),
                );
            }
            return Ok(facts);
        }
        self.use_operator(operator, &[left.ty, right.ty])?;
        let mirrored: String = operator
            .chars()
            .map(|c| match c {
                '<' => '>',
                '>' => '<',
                same => same,
            })
            .collect();
        let restricted = [left.restricted(operator, right), right.restricted(&mirrored, left)];
        Ok([restricted.concat(), left.not_null(), right.not_null()].concat())
    }

    /// The facts of `left = ANY (right)`, whatever the operator is.
    fn quantified(
        &mut self,
        operator: &str,
        left: &Expr,
        right: &Candidates,
        scope: &Scope<'_>,
    ) -> Analysed<Vec<Fact>> {
        let left = self.expression(left, scope)?;
        match right {
            Candidates::List(items) => {
                let items = self.all(items, scope)?;
                // PostgreSQL converts the items to one common type. With a float column among them,
                // `id IN (1, f)` compares floats, where different integers can be equal. So a list
                // of several items gives facts only if all are constants or rows.
                let constant = |value: &Value| value.operand.is_some() || value.fields.is_some();
                let sound = items.len() == 1 || items.iter().all(constant);
                let arms = items.iter().map(|item| self.compare(operator, &left, item));
                let mut arms = arms.collect::<Analysed<Vec<_>>>()?;
                Ok(match arms.len() {
                    1 => arms.remove(0),
                    _ if sound => facts::either(arms),
                    _ => Vec::new(),
                })
            }
            Candidates::Array(array) => {
                let array = self.expression(array, scope)?;
                self.use_operator(
                    operator,
                    &[left.ty, if array.ty == Ty::Untyped { Ty::Untyped } else { Ty::Unknown }],
                )?;
                let among =
                    |values: Values| left.each_target(|node| Fact::Among(node, values.clone()));
                Ok([array.elements.map(among).unwrap_or_default(), left.not_null()].concat())
            }
            Candidates::Query(query) => {
                let columns = self.query(query, scope)?.columns;
                let fields = left.fields.as_deref().unwrap_or(std::slice::from_ref(&left));
                if fields.len() != columns.len() {
                    self.use_operator(operator, &[Ty::Unknown; 2])?;
                }
                let mut facts = Vec::new();
                for (own, inner) in fields.iter().zip(&columns) {
                    let inner = Value::of(inner);
                    self.use_operator(operator, &[own.ty, inner.ty])?;
                    facts.extend(own.restricted("=", &inner));
                    facts.extend(own.not_null());
                    // The subquery's own rows matter only if they equal an outer value. Leaving out
                    // the others can turn the result from NULL into false, but a condition treats
                    // those two alike.
                    if let Some(source) = inner.source_in(own) {
                        facts.extend(inner.each_target(|node| Fact::Within(node, source)));
                    }
                }
                Ok(facts)
            }
        }
    }

    /// Checks a cast. The result can stay a known constant, or stay tied to its column, only if the
    /// target is a key type without a modifier. A cast to `varchar(2)` may shorten the value.
    fn cast(&mut self, operand: &Expr, name: &TypeName, scope: &Scope<'_>) -> Analysed<Value> {
        let value = self.expression(operand, scope)?;
        let target = self.use_cast(value.ty, name)?;
        let mut cast = Value::typed(if name.array { Ty::Unknown } else { Ty::Known(target) });
        cast.null_under = value.null_under;
        let Some(class) = self.catalog.type_class(target).filter(|_| !name.modified) else {
            return Ok(cast);
        };
        let recast = |operand: Operand| {
            operand
                .cast
                .is_none_or(|inner| inner == class)
                .then_some(Operand { cast: Some(class), ..operand })
        };
        if name.array {
            cast.elements = match value.elements {
                Some(Values::Elements(array)) => recast(array).map(Values::Elements),
                Some(Values::List(items)) => {
                    items.into_iter().map(recast).collect::<Option<_>>().map(Values::List)
                }
                _ => None,
            };
        } else {
            cast.operand = value.operand.and_then(recast);
            // A narrowing cast such as `big::int2` can fail on the backend for a row that the store
            // does not have, so it gives no facts about the column.
            let widens = !matches!(target, oid::INT2 | oid::INT4)
                || [cast.ty, Ty::Known(oid::INT2)].contains(&value.ty);
            let keeps = |from| {
                from == class
                    || matches!(
                        (from, class),
                        (KeyClass::Integer, KeyClass::Numeric)
                            | (KeyClass::Folded(_), KeyClass::Text)
                    )
            };
            cast.link = value.link.filter(|link| keeps(link.class) && widens);
        }
        Ok(cast)
    }

    pub(super) fn call(&mut self, call: &Call, scope: &Scope<'_>) -> Analysed<Value> {
        self.windowed |= call.window;
        self.all(&call.clauses, scope)?;
        let arguments = self.all(&call.arguments, scope)?;
        let types: Vec<_> = arguments.iter().map(|argument| argument.ty).collect();
        let is_constant = |it: &Value| it.operand.is_some() && !call.named;
        self.check_zone(
            &call.name,
            &types,
            &arguments.iter().map(is_constant).collect::<Vec<_>>(),
        )?;
        let value = Value::typed(self.use_function(call, &types)?);
        Ok(if among(STRICT, &call.name) { value.strict_in(&arguments) } else { value })
    }
}
