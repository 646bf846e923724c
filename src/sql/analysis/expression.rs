//! Expressions: their types as far as we need them, and the facts that they state when true.

use super::scope::{Link, Output, Scope, Ty};
use super::{Analysed, Analyser};
use crate::catalog::{KeyClass, oid};
use crate::sql::Reason;
use crate::sql::facts::{self, Bound, Fact, Operand, Source, Values};
use crate::sql::shape::number_type;
use crate::sql::syntax::{Call, Candidates, Expr, Literal, Path, TypeName};

/// What the analysis knows of an expression.
#[derive(Clone)]
pub struct Value {
    pub ty: Ty,
    pub link: Option<Link>,
    operand: Option<Operand>,
    /// The fields of a row constructor.
    fields: Option<Vec<Value>>,
    /// The values in an array that is written out or passed as a whole.
    elements: Option<Values>,
    /// What holds wherever it is true.
    pub facts: Vec<Fact>,
}

impl Value {
    fn typed(ty: Ty) -> Self {
        Self { ty, link: None, operand: None, fields: None, elements: None, facts: Vec::new() }
    }

    fn truth(facts: Vec<Fact>) -> Self {
        Self { facts, ..Self::typed(Ty::Known(oid::BOOL)) }
    }

    fn constant(ty: Ty, source: Source) -> Self {
        let operand = Operand { source, cast: None };
        Self {
            elements: Some(Values::Elements(operand.clone())),
            operand: Some(operand),
            ..Self::typed(ty)
        }
    }

    pub fn of(column: &Output) -> Self {
        Self { link: column.link.clone(), ..Self::typed(column.ty) }
    }

    /// One fact for each column that a strict condition on this value restricts.
    fn each_target(&self, fact: impl Fn(facts::Node) -> Fact) -> Vec<Fact> {
        self.link.iter().flat_map(|link| &link.targets).copied().map(fact).collect()
    }

    /// The column whose value `other` has, if it is comparable with this one.
    fn source_in(&self, other: &Self) -> Option<facts::Node> {
        let (own, other) = (self.link.as_ref()?, other.link.as_ref()?);
        other.source.filter(|_| own.class == other.class)
    }

    /// The facts about this value in `self operator other`.
    fn restricted(&self, operator: &str, other: &Self) -> Vec<Fact> {
        if let ("=", Some(source)) = (operator, self.source_in(other)) {
            return self.each_target(|node| Fact::Follows(node, source));
        }
        let Some(operand) = &other.operand else { return Vec::new() };
        let countable = self
            .link
            .as_ref()
            .is_some_and(|link| matches!(link.class, KeyClass::Integer | KeyClass::Date));
        let bound = || Bound { operand: operand.clone(), inclusive: operator.len() == 2 };
        match operator {
            "=" => self.each_target(|node| Fact::Among(node, Values::List(vec![operand.clone()]))),
            ">" | ">=" if countable => self.each_target(|node| Fact::AtLeast(node, bound())),
            "<" | "<=" if countable => self.each_target(|node| Fact::AtMost(node, bound())),
            _ => Vec::new(),
        }
    }
}

impl Analyser<'_> {
    fn all(&mut self, expressions: &[Expr], scope: &Scope<'_>) -> Analysed<Vec<Value>> {
        expressions.iter().map(|expression| self.expression(expression, scope)).collect()
    }

    pub(super) fn expression(&mut self, expression: &Expr, scope: &Scope<'_>) -> Analysed<Value> {
        Ok(match expression {
            Expr::Column(path) => self.column(path, scope)?,
            Expr::Star(path) => self.star(path, scope).map(|_| self.record())?,
            Expr::Literal(literal) => Self::literal(literal)?,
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
            Expr::Between(parts) => {
                let parts = self.all(&parts[..], scope)?;
                // `NOT BETWEEN` stands for these two.
                self.compare("<", &parts[0], &parts[1])?;
                self.compare(">", &parts[0], &parts[2])?;
                Value::truth(
                    [
                        self.compare(">=", &parts[0], &parts[1])?,
                        self.compare("<=", &parts[0], &parts[2])?,
                    ]
                    .concat(),
                )
            }
            Expr::Cast(operand, name) => self.cast(operand, name, scope)?,
            Expr::Collate(operand, name) => {
                self.check_named_collation(name)?;
                Value::typed(self.expression(operand, scope)?.ty.settled())
            }
            Expr::Call(call) => Value::typed(self.call(call, scope)?),
            Expr::Row(fields) => {
                // `t.*` stands for several fields, so the positions would be off.
                let spread = fields.iter().any(|field| matches!(field, Expr::Star(_)));
                Value {
                    fields: Some(self.all(fields, scope)?).filter(|_| !spread),
                    ..self.record()
                }
            }
            Expr::Array(elements) => {
                let elements = self.all(elements, scope)?;
                let untyped = elements.iter().all(|element| element.ty == Ty::Untyped);
                let operands =
                    elements.into_iter().map(|element| element.operand).collect::<Option<_>>();
                Value {
                    elements: operands.map(Values::List),
                    ..Value::typed(if untyped { Ty::Untyped } else { Ty::Unknown })
                }
            }
            Expr::Exists(query) => Value::truth(self.query(query, scope)?.if_any),
            Expr::Subquery(query) => Value::typed(
                self.query(query, scope)?.columns.first().map_or(Ty::Unknown, |column| column.ty),
            ),
            Expr::Test(parts) => self.all(parts, scope).map(|_| Value::truth(Vec::new()))?,
            Expr::Choice { conditions, results } => {
                self.all(conditions, scope)?;
                let results = self.all(results, scope)?;
                Value::typed(
                    results.iter().fold(Ty::Untyped, |ty, result| ty.common(result.ty)).settled(),
                )
            }
            Expr::Sort(key) => {
                let ty = self.expression(key, scope)?.ty;
                self.check_collation(ty).map(|()| Value::typed(ty))?
            }
            Expr::Other(parts) => self.all(parts, scope).map(|_| Value::typed(Ty::Unknown))?,
        })
    }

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
            Some(column) => Ok(Value::of(&column.readable()?)),
            // A bare name that is no column can be a whole row.
            None if qualifier.is_empty() => self.star(path, scope).map(|_| self.record()),
            // `t.f` may call a function, or read a system column.
            None => Err(Reason::Unsafe(format!(
                "{}, which is no ordinary column",
                path.names.join(".")
            ))),
        }
    }

    fn literal(literal: &Literal) -> Analysed<Value> {
        let typed = |text: &str, type_oid| {
            Value::constant(
                Ty::Known(type_oid),
                Source::Literal(text.into(), KeyClass::of_built_in(type_oid)),
            )
        };
        Ok(match literal {
            Literal::Null => Value::constant(Ty::Untyped, Source::Null),
            Literal::Boolean(truth) => typed(&truth.to_string(), oid::BOOL),
            Literal::Number(text) => typed(text, number_type(text)),
            Literal::String(text) => {
                Self::check_string(text, false)?;
                Value::constant(Ty::Untyped, Source::Literal(text.clone(), None))
            }
            Literal::Spelled(text) => {
                Self::check_string(text, true).map(|()| Value::typed(Ty::Untyped))?
            }
        })
    }

    fn operator(
        &mut self,
        operator: &str,
        operands: &[Expr],
        scope: &Scope<'_>,
    ) -> Analysed<Value> {
        let operands = self.all(operands, scope)?;
        if let ("=" | "<>" | "<" | ">" | "<=" | ">=", [left, right]) = (operator, &operands[..]) {
            return self.compare(operator, left, right).map(Value::truth);
        }
        let types: Vec<_> = operands.iter().map(|operand| operand.ty).collect();
        self.use_operator(operator, &types)?;
        let scalar = types.iter().fold(Ty::Untyped, |ty, &operand| ty.common(operand)).is_scalar();
        Ok(Value::typed(if scalar && matches!(operator, "+" | "-" | "*" | "/" | "%" | "^") {
            Ty::Scalar
        } else {
            Ty::Unknown
        }))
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
        Ok([left.restricted(operator, right), right.restricted(&mirrored, left)].concat())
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
                // The items are brought to a common type, which one inexact item makes inexact.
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
                Ok(array
                    .elements
                    .map(|values| left.each_target(|node| Fact::Among(node, values.clone())))
                    .unwrap_or_default())
            }
            Candidates::Query(query) => {
                let columns = self.query(query, scope)?.columns;
                let mut facts = Vec::new();
                for (own, inner) in left
                    .fields
                    .as_deref()
                    .unwrap_or(std::slice::from_ref(&left))
                    .iter()
                    .zip(&columns)
                {
                    let inner = Value::of(inner);
                    self.use_operator(operator, &[own.ty, inner.ty])?;
                    facts.extend(own.restricted("=", &inner));
                    // Leaving out inner rows that match nothing can turn NULL into false, and a
                    // condition treats both alike.
                    if let Some(source) = inner.source_in(own) {
                        facts.extend(inner.each_target(|node| Fact::Within(node, source)));
                    }
                }
                Ok(facts)
            }
        }
    }

    fn cast(&mut self, operand: &Expr, name: &TypeName, scope: &Scope<'_>) -> Analysed<Value> {
        let value = self.expression(operand, scope)?;
        let target = self.use_cast(value.ty, name)?;
        let mut cast = Value::typed(if name.array { Ty::Unknown } else { Ty::Known(target) });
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
            // A narrowing cast fails on the backend for rows that the store does not have.
            let widens = !matches!(target, oid::INT2 | oid::INT4) || value.ty == cast.ty;
            cast.link = value.link.filter(|link| link.class == class && widens);
        }
        Ok(cast)
    }

    pub(super) fn call(&mut self, call: &Call, scope: &Scope<'_>) -> Analysed<Ty> {
        self.windowed |= call.window;
        self.all(&call.clauses, scope)?;
        let types: Vec<_> =
            self.all(&call.arguments, scope)?.iter().map(|argument| argument.ty).collect();
        self.use_function(call, &types)
    }
}
