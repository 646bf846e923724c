//! Lowering expressions.

use sqlparser::ast::{
    AccessExpr, ArrayElemTypeDef, BinaryOperator, CaseWhen, CastKind, DataType, Expr as Node,
    Ident, InTarget, Subscript, TimezoneInfo, TypeModifier, Value, ValueWithSpan,
};

use super::tokens::{position, refusal_at, search_path_call};
use super::{Lowered, Lowering};
use crate::sql::syntax::{Call, Candidates, Expr, Literal, TypeName};

/// Types that SQL spells with one keyword, each with its name in the catalog.
const KEYWORD_TYPES: [(&str, &str); 10] = [
    ("character", "bpchar"),
    ("char", "bpchar"),
    ("integer", "int4"),
    ("int", "int4"),
    ("smallint", "int2"),
    ("bigint", "int8"),
    ("real", "float4"),
    ("float", "float8"),
    ("decimal", "numeric"),
    ("boolean", "bool"),
];

impl Lowering<'_> {
    pub(super) fn expression(&mut self, node: &Node) -> Lowered<Expr> {
        self.nested(|this| this.value(node))
    }

    pub(super) fn expressions<'t>(
        &mut self,
        nodes: impl IntoIterator<Item = &'t Node>,
    ) -> Lowered<Vec<Expr>> {
        self.each(nodes, Self::expression)
    }

    fn boxed(&mut self, node: &Node) -> Lowered<Box<Expr>> {
        self.expression(node).map(Box::new)
    }

    /// Lowers the node if it is `current_schema` or `current_schemas(false)`. An `OVER` or the like after
    /// the call stays unclaimed, or else is an error on the backend.
    fn search_path(&mut self, node: &Node) -> Option<Expr> {
        let first = match node {
            Node::Identifier(name) => name,
            Node::Function(function) => function.name.0.first()?.as_ident()?,
            _ => return None,
        };
        let start = position(first.span);
        let (first_only, length) = search_path_call(self.tokens.get(start..)?)?;
        self.latest = start + length - 1;
        self.unclaimed[start..=self.latest].fill(false);
        let span = self.tokens[start].start..self.tokens[self.latest].end();
        (first_only == matches!(node, Node::Identifier(_)))
            .then_some(Expr::SearchPath { first_only, span })
    }

    fn value(&mut self, node: &Node) -> Lowered<Expr> {
        if let Some(search_path) = self.search_path(node) {
            return Ok(search_path);
        }
        match node {
            Node::Identifier(name) => self.column(&[name]),
            Node::CompoundIdentifier(parts) => self.column(&parts.iter().collect::<Vec<_>>()),
            Node::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain),
            Node::Value(constant) => self.constant(constant),
            Node::Nested(inner) => self.expression(inner),
            Node::Tuple(fields) => self.expressions(fields).map(Expr::Row),
            Node::Array(array) => self.expressions(&array.elem).map(Expr::Array),
            Node::Subquery(query) => self.subquery(query).map(Expr::Subquery),
            Node::Exists { subquery, negated: false } => self.subquery(subquery).map(Expr::Exists),
            Node::Prefixed { prefix, value } => self.prefixed(prefix, value),
            Node::BinaryOp { op: op @ BinaryOperator::And, .. } => {
                self.chain(node, op).map(Expr::And)
            }
            Node::BinaryOp { op: op @ BinaryOperator::Or, .. } => {
                self.chain(node, op).map(Expr::Or)
            }
            Node::BinaryOp { left, op, right } if is_symbol(op) => {
                self.binary(left, op.to_string(), right)
            }
            Node::Cast {
                kind: CastKind::Cast | CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => Ok(Expr::Cast(self.boxed(expr)?, self.type_name(data_type)?)),
            Node::Collate { expr, collation } => {
                match (self.boxed(expr)?, self.qualified(collation)?) {
                    (_, (Some(schema), _)) if schema != "pg_catalog" => self.refuse(),
                    (operand, (_, name)) => Ok(Expr::Collate(operand, name)),
                }
            }
            Node::AtTimeZone { timestamp, time_zone } => {
                let arguments = self.expressions([&**time_zone, timestamp])?;
                Ok(Expr::Call(Call::keyword("timezone", arguments)))
            }
            Node::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Node::Function(function) => self.function(function),
            Node::Extract { .. }
            | Node::Position { .. }
            | Node::Substring { .. }
            | Node::Overlay { .. }
            | Node::Trim { .. } => self.special_call(node).map(Expr::Call),
            _ => self.predicate(node),
        }
    }

    /// The tests that SQL spells with keywords: `IS`, `IN`, `BETWEEN` and `LIKE`.
    fn predicate(&mut self, node: &Node) -> Lowered<Expr> {
        let (negated, operator, left, pattern, escape) = match node {
            Node::IsTrue(operand) => return Ok(Expr::And(vec![self.expression(operand)?])),
            Node::IsFalse(operand) => return self.boxed(operand).map(Expr::Not),
            Node::IsNotNull(operand) => {
                return self.expressions([&**operand]).map(Expr::StrictTest);
            }
            Node::IsNotTrue(operand)
            | Node::IsNotFalse(operand)
            | Node::IsNull(operand)
            | Node::IsUnknown(operand)
            | Node::IsNotUnknown(operand) => {
                return Ok(Expr::Test(vec![self.expression(operand)?]));
            }
            Node::IsDistinctFrom(left, right) | Node::IsNotDistinctFrom(left, right) => {
                let operands = self.expressions([&**left, right])?;
                return Ok(Expr::Test(vec![Expr::Operator("=".into(), operands)]));
            }
            Node::In { expr, target, negated, global: false } => {
                return self.among(expr, target, *negated);
            }
            Node::Between { expr, negated, low, high } => {
                let unordered = self.after_prefix(low, &["symmetric"]).map(|(_, low)| low);
                let low = unordered.unwrap_or(low);
                let parts = [self.expression(expr)?, self.expression(low)?, self.expression(high)?];
                let between = Expr::Between(parts.into());
                return Ok(if *negated || unordered.is_some() {
                    Expr::Test(vec![between])
                } else {
                    between
                });
            }
            Node::Like { negated, any: false, expr, pattern, escape_char } => {
                (negated, "~~", expr, pattern, escape_char)
            }
            Node::ILike { negated, any: false, expr, pattern, escape_char } => {
                (negated, "~~*", expr, pattern, escape_char)
            }
            Node::SimilarTo { negated, expr, pattern, escape_char } => {
                (negated, "~", expr, pattern, escape_char)
            }
            _ => return self.refuse(),
        };
        let operator = format!("{}{operator}", if *negated { "!" } else { "" });
        let mut parts = vec![self.binary(left, operator, pattern)?];
        parts.extend(self.expressions(escape.as_deref())?);
        Ok(Expr::StrictTest(parts))
    }

    /// Lowers `IN` to `= ANY`, and `NOT IN` to `<> ALL`.
    fn among(&mut self, left: &Node, target: &InTarget, negated: bool) -> Lowered<Expr> {
        let left = self.boxed(left)?;
        let right = match target {
            InTarget::List(items) => Candidates::List(self.expressions(items)?),
            InTarget::Subquery(query) => Candidates::Query(self.subquery(query)?),
            InTarget::Unnest(_) | InTarget::Table { .. } => return self.refuse(),
        };
        let operator = if negated { "<>" } else { "=" }.into();
        Ok(Expr::Quantified { operator, all: negated, left, right })
    }

    /// The operands of `a AND b AND …`. They may be thousands, so this does not recurse.
    fn chain(&mut self, mut node: &Node, operator: &BinaryOperator) -> Lowered<Vec<Expr>> {
        let mut operands = Vec::new();
        while let Node::BinaryOp { left, op, right } = node
            && op == operator
        {
            operands.push(&**right);
            node = left;
        }
        self.expressions([node].into_iter().chain(operands.into_iter().rev()))
    }

    /// If `node` is a prefix operator that is spelled as one of `words`, returns that word and its
    /// operand.
    fn after_prefix<'t>(
        &mut self,
        node: &'t Node,
        words: &[&'static str],
    ) -> Option<(&'static str, &'t Node)> {
        let Node::Prefixed { prefix, value } = node else { return None };
        let token = self.tokens.get(position(prefix.span))?;
        let word = words.iter().find(|word| token.is(word))?;
        self.claim(prefix.span).ok().map(|_| (*word, &**value))
    }

    fn binary(&mut self, left: &Node, operator: String, right: &Node) -> Lowered<Expr> {
        let left = self.expression(left)?;
        let Some((quantifier, candidates)) = self.after_prefix(right, &["any", "some", "all"])
        else {
            return Ok(Expr::Operator(operator, vec![left, self.expression(right)?]));
        };
        let right = match candidates {
            Node::Subquery(query) => Candidates::Query(self.subquery(query)?),
            Node::Nested(array) => Candidates::Array(self.boxed(array)?),
            _ => return self.refuse(),
        };
        Ok(Expr::Quantified { operator, all: quantifier == "all", left: left.into(), right })
    }

    fn prefixed(&mut self, prefix: &Ident, operand: &Node) -> Lowered<Expr> {
        let token = self.claim(prefix.span)?;
        Ok(match self.expression(operand)? {
            operand if token.is("not") => Expr::Not(operand.into()),
            // `ANY` and `SYMMETRIC` mean something only where their parent looks for them.
            _ if token.name().is_some() => return Err(refusal_at(Some(token))),
            Expr::Literal(Literal::Number(number)) if token.is("-") && !number.starts_with('-') => {
                Expr::Literal(Literal::Number(format!("-{number}")))
            }
            operand => Expr::Operator(token.text.into(), vec![operand]),
        })
    }

    fn constant(&mut self, ValueWithSpan { value, span }: &ValueWithSpan) -> Lowered<Expr> {
        let token = self.claim(*span)?;
        Ok(Expr::Literal(match value {
            Value::Null => Literal::Null,
            Value::Boolean(truth) => Literal::Boolean(*truth),
            Value::Number(digits, _) => Literal::Number(digits.clone()),
            Value::EscapedStringLiteral(_) => match token.string() {
                Some(text) => Literal::String(text.into()),
                None => Literal::Spelled(token.text.into()),
            },
            _ => {
                let number = token.text.strip_prefix('$').and_then(|it| it.parse::<usize>().ok());
                let index = number.and_then(|number| number.checked_sub(1));
                return index.map(Expr::Parameter).ok_or_else(|| refusal_at(Some(token)));
            }
        }))
    }

    /// A column, or with `*` as the last part all the columns of a table.
    fn column(&mut self, parts: &[&Ident]) -> Lowered<Expr> {
        match parts {
            [table @ .., star] if star.value == "*" => {
                let table = self.path(table)?;
                self.claim(star.span).map(|_| Expr::Star(table))
            }
            _ => self.path(parts).map(Expr::Column),
        }
    }

    /// Subscripts and fields, as in `t.tags[1]` and `(t.address).city`.
    fn access(&mut self, root: &Node, mut chain: &[AccessExpr]) -> Lowered<Expr> {
        let mut value = if let Node::Identifier(first) = root {
            let mut parts = vec![first];
            while let [AccessExpr::Dot(Node::Identifier(part)), rest @ ..] = chain {
                parts.push(part);
                chain = rest;
            }
            self.column(&parts)?
        } else {
            self.expression(root)?
        };
        for step in chain {
            self.deepen()?;
            let indexes = match step {
                AccessExpr::Dot(Node::Identifier(field)) => {
                    value = Expr::Field(value.into(), self.label(field)?);
                    continue;
                }
                AccessExpr::Subscript(Subscript::Index { index }) => self.expressions([index])?,
                AccessExpr::Subscript(Subscript::Slice {
                    lower_bound,
                    upper_bound,
                    stride: None,
                }) => self.expressions(lower_bound.iter().chain(upper_bound))?,
                _ => return self.refuse(),
            };
            value = Expr::Other([value].into_iter().chain(indexes).collect());
        }
        Ok(value)
    }

    fn case(
        &mut self,
        subject: Option<&Node>,
        arms: &[CaseWhen],
        otherwise: Option<&Node>,
    ) -> Lowered<Expr> {
        let mut conditions = self.expressions(arms.iter().map(|arm| &arm.condition))?;
        let results = self.expressions(arms.iter().map(|arm| &arm.result).chain(otherwise))?;
        if let Some(subject) = subject {
            let (left, right) = (self.boxed(subject)?, Candidates::List(conditions));
            conditions = vec![Expr::Quantified { operator: "=".into(), all: false, left, right }];
        }
        Ok(Expr::Choice { conditions, results })
    }

    /// Lowers the name of a type. Only names of several words, such as `double precision`, reach
    /// sqlparser as keywords. It returns all others as custom types.
    fn type_name(&mut self, mut data_type: &DataType) -> Lowered<TypeName> {
        let mut array = false;
        while let DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) = data_type {
            self.deepen()?;
            (data_type, array) = (element, true);
        }
        let (name, modified) = match data_type {
            DataType::DoublePrecision => ("float8", false),
            DataType::CharacterVarying(length) | DataType::CharVarying(length) => {
                ("varchar", length.is_some())
            }
            DataType::BitVarying(length) => ("varbit", length.is_some()),
            DataType::Time(digits, TimezoneInfo::WithTimeZone) => ("timetz", digits.is_some()),
            DataType::Time(digits, _) => ("time", digits.is_some()),
            DataType::Timestamp(digits, TimezoneInfo::WithTimeZone) => {
                ("timestamptz", digits.is_some())
            }
            DataType::Timestamp(digits, _) => ("timestamp", digits.is_some()),
            DataType::Custom(name, modifiers)
                if modifiers.iter().all(|it| matches!(it, TypeModifier::Number(..))) =>
            {
                let modified = !modifiers.is_empty();
                let spelled = self.keyword(name, &KEYWORD_TYPES.map(|(spelled, _)| spelled));
                let found = KEYWORD_TYPES.into_iter().find(|(known, _)| Some(*known) == spelled);
                let Some((_, name)) = found else {
                    let (schema, name) = self.qualified(name)?;
                    return Ok(TypeName { schema, name, modified, array });
                };
                // Without a length, `char` means `char(1)`.
                (name, modified || name == "bpchar")
            }
            _ => return self.refuse(),
        };
        Ok(TypeName { schema: Some("pg_catalog".into()), name: name.into(), modified, array })
    }
}

/// Whether it is one of the operators that `tokens.rs` makes, all of which print as they are spelled.
fn is_symbol(operator: &BinaryOperator) -> bool {
    use BinaryOperator::{
        Custom, Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, NotEq, PGExp, Plus,
    };
    matches!(
        operator,
        Eq | NotEq
            | Lt
            | Gt
            | LtEq
            | GtEq
            | Plus
            | Minus
            | Multiply
            | Divide
            | Modulo
            | PGExp
            | Custom(_)
    )
}
