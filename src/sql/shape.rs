//! Shapes: statements with their constants lifted out as parameters, so that one analysis, one
//! admission and one plan in the store serve every value.
//!
//! A constant is lifted only where a parameter of its type means the same. It does not in
//! `ORDER BY 2`, `varchar(10)` or `date '2024-01-01'`, and `SELECT a + 1 … GROUP BY a + 1` needs
//! both to stay equal. So we lift operands in conditions and limits, and nothing else.

use std::fmt::Write;

use super::Reason;
use super::lexer::{Kind, Token};
use crate::catalog::oid;

/// The most parameters of a shape. The protocol allows 65535, but a statement with even this many
/// is too rare to be worth caching.
const MAX_PARAMETERS: usize = 10_000;

/// A statement with parameters in place of its liftable constants, and those constants.
pub struct Shape {
    pub text: String,
    /// The type of each parameter, the client's first. Zero leaves it to the server.
    pub types: Vec<u32>,
    /// The values of the lifted parameters, which follow the client's own.
    pub constants: Vec<String>,
    /// Whether the statement has a string, whose meaning is fixed when it is parsed.
    pub has_strings: bool,
}

/// The kind of clause that a token stands in, which decides whether a constant there is lifted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Region {
    /// Nothing is lifted here.
    Fixed,
    Condition,
    /// In `HAVING`, `a + 1` must stay equal to the same expression in `GROUP BY`, so only a value
    /// that follows a comparison is lifted.
    Having,
}

const COMPARISONS: [&str; 9] = ["=", "<>", "!=", "<", ">", "<=", ">=", "like", "ilike"];
const BEFORE_OPERAND: [&str; 11] =
    ["where", "on", "and", "or", "not", "between", "limit", "offset", "(", "[", ","];
/// The other operators that applications put before the values that they search for.
const SEARCHING: [&str; 5] = ["||", "@>", "<@", "&&", "?"];
const BEFORE_GROUPING: [&str; 12] =
    ["where", "on", "and", "or", "not", "between", "in", "any", "all", "some", "array", "row"];
/// The functions whose argument is lifted, as in `upper(name) = upper('Ann')`.
const CASE_FOLDING: [&str; 2] = ["lower", "upper"];
const ENDS_CONDITION: [&str; 12] = [
    "select",
    "from",
    "join",
    "group",
    "order",
    "window",
    "fetch",
    "union",
    "intersect",
    "except",
    "values",
    "using",
];

impl Shape {
    /// The shape of a statement. `declared` has the parameter types of its Parse message, and is
    /// `None` for a simple query.
    pub fn of(tokens: &[Token<'_>], declared: Option<&[u32]>) -> Result<Self, Reason> {
        let tokens =
            &tokens[..tokens.iter().rposition(|token| !token.is(";")).map_or(0, |at| at + 1)];
        let mut count = declared.map_or(0, <[u32]>::len);
        for token in tokens.iter().filter(|token| token.kind == Kind::Parameter) {
            let number = token.text[1..].parse().ok().filter(|_| declared.is_some());
            count = count.max(number.ok_or_else(|| Reason::Syntax(token.text.into()))?);
        }
        if count > MAX_PARAMETERS {
            return Err(Reason::TooLarge);
        }
        let mut types = declared.unwrap_or_default().to_vec();
        types.resize(count, 0);
        let text = String::with_capacity(tokens.last().map_or(0, Token::end));
        let mut shape = Self { text, types, constants: Vec::new(), has_strings: false };
        shape.lift(tokens);
        if shape.types.len() > MAX_PARAMETERS { Err(Reason::TooLarge) } else { Ok(shape) }
    }

    /// How many of the parameters are the client's own.
    pub fn own_parameters(&self) -> usize {
        self.types.len() - self.constants.len()
    }

    /// Writes the shape's text, and collects the constants that it lifts.
    fn lift(&mut self, tokens: &[Token<'_>]) {
        let (mut region, mut outer) = (Region::Fixed, Vec::new());
        // Nothing is lifted from a statement with grouping sets. In
        // `GROUP BY ROLLUP (a, a = 1) HAVING a = 1` the condition names a grouping key, which is
        // NULL in the totals. `a = $1` would be computed from `a` instead.
        let has_totals = tokens
            .windows(2)
            .any(|pair| pair[1].is("(") && pair[0].is_any(&["rollup", "cube", "sets"]));
        let mut at = 0;
        while let Some(token) = tokens.get(at) {
            let before = at.checked_sub(1).map(|at| &tokens[at]);
            // A word is not taken to start a clause after these tokens, as in `t.limit`, `AS limit`
            // and `DISTINCT ON`. In `t.as`, the `as` is itself only a column's name.
            let labels = |before: &Token<'_>| {
                before.is_any(&[".", "("])
                    || (before.is_any(&["as", "distinct"]) && !(at > 1 && tokens[at - 2].is(".")))
            };
            let spaced = before.is_some_and(|before| before.end() < token.start);
            self.has_strings |= matches!(token.kind, Kind::String | Kind::OtherString);
            let constant = before
                .filter(|before| !has_totals && region.lifts_after(before))
                .and_then(|_| constant(&tokens[at..]));
            if let Some((value, type_oid, length)) = constant {
                self.constants.push(value);
                self.types.push(type_oid);
                // `LIMIT'1'` must not become the name `LIMIT$1`, nor `'a'AND` become `$1AND`.
                let gap = spaced || before.is_some_and(|before| before.kind == Kind::Word);
                let _ = write!(self.text, "{}${}", if gap { " " } else { "" }, self.types.len());
                at += length;
                let touches = |next: &Token<'_>| next.start == tokens[at - 1].end();
                if tokens.get(at).is_some_and(|next| touches(next) && next.kind == Kind::Word) {
                    self.text.push(' ');
                }
                continue;
            }
            if token.kind == Kind::Mark && token.is_any(&["(", "["]) {
                outer.push(region);
                // Other arguments, type modifiers and subscripts stay as they are.
                let groups = |before: &Token<'_>| {
                    before.kind == Kind::Operator
                        || before.is_any(&BEFORE_GROUPING)
                        || before.is_any(&CASE_FOLDING)
                        || before.is_any(&["(", ","])
                };
                if !before.is_some_and(groups) {
                    region = Region::Fixed;
                }
            } else if token.kind == Kind::Mark && token.is_any(&[")", "]"]) {
                region = outer.pop().unwrap_or(Region::Fixed);
            } else if token.kind == Kind::Word && !before.is_some_and(labels) {
                region = region.after(token);
            } else if token.is_any(&["select", "values"]) {
                region = Region::Fixed;
            }
            self.text.push_str(if spaced { " " } else { "" });
            self.text.push_str(token.text);
            at += 1;
        }
    }
}

impl Region {
    fn after(self, word: &Token<'_>) -> Self {
        if word.is_any(&["where", "on", "limit", "offset"]) {
            Self::Condition
        } else if word.is("having") {
            Self::Having
        } else if word.is_any(&ENDS_CONDITION) {
            Self::Fixed
        } else {
            self
        }
    }

    fn lifts_after(self, before: &Token<'_>) -> bool {
        match self {
            Self::Fixed => false,
            Self::Having => before.is_any(&COMPARISONS),
            // A sign is lifted with its number or not at all.
            Self::Condition => {
                before.is_any(&COMPARISONS)
                    || before.is_any(&BEFORE_OPERAND)
                    || before.is_any(&SEARCHING)
            }
        }
    }
}

/// The value, type and number of tokens of the constant that `tokens` starts with.
fn constant(tokens: &[Token<'_>]) -> Option<(String, u32, usize)> {
    let (text, length) = match tokens {
        [string, rest @ ..] if string.kind == Kind::String => {
            let continued = rest.first().is_some_and(|next| next.kind == Kind::String);
            return (!continued).then_some((string.string()?.into_owned(), 0, 1));
        }
        [number, ..] if number.kind == Kind::Number => (number.text.to_owned(), 1),
        // `-1::text` negates the text, not the number.
        [sign, number, rest @ ..]
            if sign.is("-")
                && number.kind == Kind::Number
                && !rest.first().is_some_and(|next| next.is("::")) =>
        {
            (format!("-{}", number.text), 2)
        }
        _ => return None,
    };
    let type_oid = number_type(&text);
    // The backend computes `1 / 0` and `70000::int2` while it plans, and so fails even if no row is
    // read. With a parameter the store would not.
    let can_fail = match &tokens[length..] {
        [cast, name, ..] if cast.is("::") => {
            !(name.is_any(&["bigint", "int8", "int", "integer", "int4"]) && type_oid == oid::INT4)
        }
        [next, ..] => next.kind == Kind::Operator && !next.is_any(&COMPARISONS),
        [] => false,
    };
    (!can_fail).then_some((text, type_oid, length))
}

/// The type that PostgreSQL gives a numeric literal.
pub fn number_type(text: &str) -> u32 {
    match text.parse::<i64>() {
        Ok(number) if i32::try_from(number).is_ok() => oid::INT4,
        Ok(_) => oid::INT8,
        Err(_) => oid::NUMERIC,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(sql: &str) -> Shape {
        Shape::of(&crate::sql::lexer::tokens(sql).unwrap(), Some(&[])).unwrap()
    }

    #[test]
    fn only_operands_of_conditions_and_limits_are_lifted() {
        for (sql, lifted) in [
            (
                "SELECT 1 FROM t /* c */ WHERE a=-1 AND 'x'=b;",
                "SELECT 1 FROM t WHERE a=$1 AND $2=b",
            ),
            (
                "SELECT * FROM t WHERE a IN (1,$1) ORDER BY 2 LIMIT 5",
                "SELECT * FROM t WHERE a IN ($2,$1) ORDER BY 2 LIMIT $3",
            ),
            ("SELECT DISTINCT ON (1) a FROM t", "SELECT DISTINCT ON (1) a FROM t"),
            (
                "SELECT 1 WHERE a = date '2024-01-01' AND b::char(3) = 'x'AND c",
                "SELECT 1 WHERE a = date '2024-01-01' AND b::char(3) = $1 AND c",
            ),
            (
                "SELECT 1 WHERE a IN (SELECT 2 FROM t ORDER BY b, 1)",
                "SELECT 1 WHERE a IN (SELECT 2 FROM t ORDER BY b, 1)",
            ),
            (
                "SELECT a + 1 GROUP BY a + 1 HAVING a + 1 > 2",
                "SELECT a + 1 GROUP BY a + 1 HAVING a + 1 > $1",
            ),
            (
                "SELECT 1 WHERE a = ANY (ARRAY[1, 2]) AND b[1] = 3",
                "SELECT 1 WHERE a = ANY (ARRAY[$1, $2]) AND b[1] = $3",
            ),
            (
                "SELECT upper('a') WHERE upper(a) LIKE upper('%' || 'b') AND j -> 'k' @> '{}'",
                "SELECT upper('a') WHERE upper(a) LIKE upper($1 || $2) AND j -> 'k' @> $3",
            ),
        ] {
            assert_eq!(shape(sql).text, lifted);
        }
    }

    #[test]
    fn a_lifted_constant_keeps_its_type() {
        let shape = shape("SELECT 1 WHERE a IN (1, 3000000000, 1.5, 'it''s', -2147483648)");
        assert_eq!(shape.types, [oid::INT4, oid::INT8, oid::NUMERIC, 0, oid::INT4]);
        assert_eq!(shape.constants[3], "it's");
    }
}
