//! Expressions, by precedence climbing over PostgreSQL's table of operator precedence.

use super::{Parsed, Parser};
use crate::sql::lexer::Kind;
use crate::sql::syntax::{Call, Candidates, Expr, Literal, TypeName};

const OR: u8 = 1;
const AND: u8 = 2;
const NOT: u8 = 3;
const IS: u8 = 4;
const COMPARE: u8 = 5;
const MATCH: u8 = 6;
pub(super) const OTHER: u8 = 7;
const ADD: u8 = 8;
const MULTIPLY: u8 = 9;
const POWER: u8 = 10;
const AT: u8 = 11;
const COLLATE: u8 = 12;
const SIGN: u8 = 13;
const POSTFIX: u8 = 14;

const INTERVAL_FIELDS: [&str; 7] = ["year", "month", "day", "hour", "minute", "second", "to"];

/// Types that SQL spells with keywords, longest first, with their names in the catalog.
const KEYWORD_TYPES: [(&str, &str); 14] = [
    ("double precision", "float8"),
    ("character varying", "varchar"),
    ("char varying", "varchar"),
    ("bit varying", "varbit"),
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

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Parsed<Expr> {
        self.above(OR)
    }

    pub(super) fn expressions(&mut self) -> Parsed<Vec<Expr>> {
        self.list(Self::expression)
    }

    /// An expression whose operators all have at least this precedence.
    pub(super) fn above(&mut self, lowest: u8) -> Parsed<Expr> {
        self.nested(|parser| {
            let mut left = parser.prefixed()?;
            while let Some(precedence) = parser.precedence().filter(|&found| found >= lowest) {
                parser.deepen()?;
                left = parser.infix(left, precedence)?;
            }
            Ok(left)
        })
    }

    fn precedence(&self) -> Option<u8> {
        let token = self.peek(0)?;
        let negated = self.peek(usize::from(token.is("not")))?;
        Some(match (token.kind, token.text) {
            (Kind::Operator, "=" | "<>" | "!=" | "<" | ">" | "<=" | ">=") => COMPARE,
            (Kind::Operator, "+" | "-") => ADD,
            (Kind::Operator, "*" | "/" | "%") => MULTIPLY,
            (Kind::Operator, "^") => POWER,
            // `=>` names an argument.
            (Kind::Operator, operator) if operator != "=>" => OTHER,
            (Kind::Mark, "::" | "[") => POSTFIX,
            _ if token.is("or") => OR,
            _ if token.is("and") => AND,
            _ if token.is_any(&["is", "isnull", "notnull"]) => IS,
            _ if negated.is_any(&["between", "in", "like", "ilike", "similar"]) => MATCH,
            _ if self.sees("at time zone") => AT,
            _ if token.is("collate") => COLLATE,
            _ => return None,
        })
    }

    fn infix(&mut self, left: Expr, precedence: u8) -> Parsed<Expr> {
        match precedence {
            OR | AND => {
                let mut operands = vec![left];
                while self.eat(if precedence == OR { "or" } else { "and" }) {
                    operands.push(self.above(precedence + 1)?);
                }
                Ok(if precedence == OR { Expr::Or(operands) } else { Expr::And(operands) })
            }
            IS => self.test(left),
            MATCH => self.matching(left),
            AT => {
                self.expect("at time zone")?;
                Ok(Expr::Call(Call::keyword("timezone", vec![self.above(AT + 1)?, left])))
            }
            COLLATE => {
                self.expect("collate")?;
                self.eat("pg_catalog .");
                Ok(Expr::Collate(left.into(), self.name()?))
            }
            POSTFIX if self.eat("::") => Ok(Expr::Cast(left.into(), self.type_name()?)),
            POSTFIX => {
                self.expect("[")?;
                let mut parts = vec![left];
                while !self.eat("]") {
                    if !self.eat(":") {
                        parts.push(self.expression()?);
                    }
                }
                Ok(Expr::Other(parts))
            }
            _ => {
                let operator = self.tokens[self.at].text;
                self.at += 1;
                self.operand(if operator == "!=" { "<>" } else { operator }, left, precedence)
            }
        }
    }

    /// What follows a binary operator.
    fn operand(&mut self, operator: &str, left: Expr, precedence: u8) -> Parsed<Expr> {
        let all = self.sees("all");
        if !self.eat_any(&["any", "some", "all"]) {
            return Ok(Expr::Operator(operator.into(), vec![left, self.above(precedence + 1)?]));
        }
        let right = if self.sees_subquery() {
            Candidates::Query(self.subquery()?)
        } else {
            Candidates::Array(self.parenthesised(Self::expression)?.into())
        };
        Ok(Expr::Quantified { operator: operator.into(), all, left: left.into(), right })
    }

    fn test(&mut self, left: Expr) -> Parsed<Expr> {
        if self.eat_any(&["isnull", "notnull"]) {
            return Ok(Expr::Test(vec![left]));
        }
        if self.eat("is true") {
            return Ok(Expr::And(vec![left]));
        } else if self.eat("is false") {
            return Ok(Expr::Not(left.into()));
        }
        self.eat_any(&["is not", "is"]);
        if self.eat("distinct from") {
            return Ok(Expr::Test(vec![Expr::Operator(
                "=".into(),
                vec![left, self.above(IS + 1)?],
            )]));
        }
        if self.eat_any(&["null", "true", "false", "unknown"]) {
            Ok(Expr::Test(vec![left]))
        } else {
            self.refuse()
        }
    }

    fn matching(&mut self, left: Expr) -> Parsed<Expr> {
        let negated = self.eat("not");
        if self.eat("in") {
            let right = if self.sees_subquery() {
                Candidates::Query(self.subquery()?)
            } else {
                Candidates::List(self.parenthesised(Self::expressions)?)
            };
            let operator = if negated { "<>" } else { "=" }.into();
            return Ok(Expr::Quantified { operator, all: negated, left: left.into(), right });
        }
        if self.eat("between") {
            let symmetric = self.eat("symmetric");
            let low = self.above(OTHER)?;
            self.expect("and")?;
            let between = Expr::Between([left, low, self.above(OTHER)?].into());
            return Ok(if negated || symmetric { Expr::Test(vec![between]) } else { between });
        }
        let operators = [("like", "~~"), ("ilike", "~~*"), ("similar to", "~")];
        let Some((_, operator)) = operators.into_iter().find(|(words, _)| self.eat(words)) else {
            return self.refuse();
        };
        let mut parts = vec![self.operand(
            &format!("{}{operator}", if negated { "!" } else { "" }),
            left,
            MATCH,
        )?];
        if self.eat("escape") {
            parts.push(self.above(OTHER)?);
        }
        Ok(Expr::Test(parts))
    }

    fn prefixed(&mut self) -> Parsed<Expr> {
        if self.eat("not") {
            return Ok(Expr::Not(self.above(NOT)?.into()));
        }
        let Some(token) = self.peek(0).filter(|token| token.kind == Kind::Operator) else {
            return self.primary();
        };
        self.at += 1;
        match self.above(if token.is_any(&["+", "-"]) { SIGN } else { OTHER + 1 })? {
            Expr::Literal(Literal::Number(number)) if token.is("-") && !number.starts_with('-') => {
                Ok(Expr::Literal(Literal::Number(format!("-{number}"))))
            }
            operand => Ok(Expr::Operator(token.text.into(), vec![operand])),
        }
    }

    fn literal(&mut self) -> Option<Expr> {
        let token = self.peek(0)?;
        let literal = match token.kind {
            Kind::Number => Expr::Literal(Literal::Number(token.text.into())),
            Kind::String => Expr::Literal(Literal::String(token.string()?.into())),
            Kind::OtherString => Expr::Literal(Literal::Spelled(token.text.into())),
            Kind::Parameter => {
                Expr::Parameter(token.text[1..].parse::<usize>().ok()?.checked_sub(1)?)
            }
            _ if token.is("null") => Expr::Literal(Literal::Null),
            _ if token.is_any(&["true", "false"]) => {
                Expr::Literal(Literal::Boolean(token.is("true")))
            }
            _ => return None,
        };
        self.at += 1;
        Some(literal)
    }

    fn primary(&mut self) -> Parsed<Expr> {
        if let Some(literal) = self.literal() {
            return Ok(literal);
        }
        if self.sees_subquery() {
            return self.subquery().map(Expr::Subquery);
        }
        if self.sees("(") {
            let mut items = self.parenthesised(Self::expressions)?;
            let mut value = if items.len() == 1 { items.remove(0) } else { Expr::Row(items) };
            while self.eat(".") {
                self.deepen()?;
                value = Expr::Field(value.into(), self.label()?);
            }
            return Ok(value);
        }
        if self.sees("row (") && self.eat("row") {
            return self.parenthesised(Self::expressions).map(Expr::Row);
        }
        if self.sees("exists (") && self.eat("exists") {
            return self.subquery().map(Expr::Exists);
        }
        if self.eat("array") {
            return if self.sees("(") {
                Ok(Expr::Other(vec![Expr::Subquery(self.subquery()?)]))
            } else {
                self.array()
            };
        }
        if self.eat("case") {
            return self.case();
        }
        if self.eat("cast") {
            return self.parenthesised(|parser| {
                let operand = parser.expression()?;
                parser.expect("as")?;
                Ok(Expr::Cast(operand.into(), parser.type_name()?))
            });
        }
        if let Some(literal) = self.typed_literal() {
            return Ok(literal);
        }
        if self.sees_call() {
            return self.call().map(Expr::Call);
        }
        let path = self.path()?;
        Ok(if self.eat(". *") { Expr::Star(path) } else { Expr::Column(path) })
    }

    fn array(&mut self) -> Parsed<Expr> {
        self.expect("[")?;
        let element = |parser: &mut Self| {
            if parser.sees("[") { parser.nested(Self::array) } else { parser.expression() }
        };
        let elements = if self.sees("]") { Vec::new() } else { self.list(element)? };
        self.expect("]")?;
        Ok(Expr::Array(elements))
    }

    fn case(&mut self) -> Parsed<Expr> {
        let subject = (!self.sees("when")).then(|| self.expression()).transpose()?;
        let (mut conditions, mut results) = (Vec::new(), Vec::new());
        while self.eat("when") {
            conditions.push(self.expression()?);
            self.expect("then")?;
            results.push(self.expression()?);
        }
        if self.eat("else") {
            results.push(self.expression()?);
        }
        self.expect("end")?;
        if let Some(subject) = subject {
            let right = Candidates::List(conditions);
            conditions = vec![Expr::Quantified {
                operator: "=".into(),
                all: false,
                left: subject.into(),
                right,
            }];
        }
        Ok(Expr::Choice { conditions, results })
    }

    /// `date '2024-01-01'` or `interval '1' day`. Reads nothing if the tokens are something else.
    fn typed_literal(&mut self) -> Option<Expr> {
        let start = self.at;
        let name = self
            .type_name()
            .ok()
            .filter(|_| matches!(self.kind(), Some(Kind::String | Kind::OtherString)));
        let Some((name, literal)) = name.and_then(|name| Some((name, self.literal()?))) else {
            self.at = start;
            return None;
        };
        while name.name == "interval" && self.eat_any(&INTERVAL_FIELDS) {}
        Some(Expr::Cast(literal.into(), name))
    }

    fn type_name(&mut self) -> Parsed<TypeName> {
        // Without a length, `char` means `char(1)`.
        let mut modified = self.sees_any(&["char", "character"])
            && !self.sees_any(&["char varying", "character varying"]);
        let (schema, mut name) = match KEYWORD_TYPES.into_iter().find(|(words, _)| self.eat(words))
        {
            Some((_, name)) => (Some("pg_catalog".into()), name.into()),
            None => self.qualified()?,
        };
        if self.sees("(") {
            let number = |parser: &mut Self| match parser.literal() {
                Some(Expr::Literal(Literal::Number(_))) => Ok(()),
                _ => parser.refuse(),
            };
            self.parenthesised(|parser| parser.list(number))?;
            modified = true;
        }
        if matches!(name.as_str(), "timestamp" | "time")
            && !self.eat("without time zone")
            && self.eat("with time zone")
        {
            name += "tz";
        }
        // `$1::interval year` reads its text otherwise than the constant that was lifted from there.
        if name == "interval" && self.sees_any(&INTERVAL_FIELDS) {
            return self.refuse();
        }
        let mut array = false;
        while self.eat("[ ]") {
            array = true;
        }
        Ok(TypeName { schema, name, modified, array })
    }
}
