//! The tree of a query, with only what the analysis needs to tell apart.

use std::ops::Range;

pub struct Query {
    pub ctes: Vec<Cte>,
    pub body: Body,
    pub order_by: Vec<Expr>,
    /// `LIMIT`, `OFFSET` and `FETCH`.
    pub limits: Vec<Expr>,
}

pub struct Cte {
    pub alias: Alias,
    pub query: Query,
}

pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Nested(Box<Query>),
    /// `UNION`, or else `INTERSECT` or `EXCEPT`.
    SetOperation {
        union: bool,
        left: Box<Body>,
        right: Box<Body>,
    },
}

#[derive(Default)]
pub struct Select {
    pub distinct_on: Vec<Expr>,
    pub outputs: Vec<(Expr, Option<String>)>,
    pub from: Vec<From>,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    /// Whether `GROUP BY` has `ROLLUP`, `CUBE` or `GROUPING SETS`.
    pub grouping_sets: bool,
    pub having: Option<Expr>,
    /// The expressions of the `WINDOW` clause.
    pub windows: Vec<Expr>,
}

#[derive(Clone, Default)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

/// A dotted name, and the bytes of the statement that spell it.
pub struct Path {
    pub names: Vec<String>,
    pub span: Range<usize>,
}

pub enum From {
    Table { path: Path, alias: Option<Alias> },
    Derived { lateral: bool, query: Box<Query>, alias: Alias },
    Function { call: Call, ordinality: bool, alias: Option<Alias> },
    Join(Box<Join>),
}

pub struct Join {
    pub kind: JoinKind,
    pub left: From,
    pub right: From,
    pub condition: Condition,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

pub enum Condition {
    On(Expr),
    Using(Vec<String>),
    Natural,
}

pub enum Expr {
    Column(Path),
    /// `*`, or `t.*` with the names before the star.
    Star(Path),
    Literal(Literal),
    /// Counted from zero.
    Parameter(usize),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    /// One operand for a prefix operator, else two.
    Operator(String, Vec<Expr>),
    /// `left op ANY (right)`, or `ALL`. `IN` is `= ANY`, and `NOT IN` is `<> ALL`.
    Quantified {
        operator: String,
        all: bool,
        left: Box<Expr>,
        right: Candidates,
    },
    /// The value and its two bounds.
    Between(Box<[Expr; 3]>),
    Cast(Box<Expr>, TypeName),
    Collate(Box<Expr>, String),
    Call(Call),
    /// `current_schemas(false)` or `current_schema`, and the bytes of the statement that spell it.
    SearchPath {
        first_only: bool,
        span: Range<usize>,
    },
    Row(Vec<Expr>),
    Array(Vec<Expr>),
    Exists(Box<Query>),
    Subquery(Box<Query>),
    /// `(value).name`
    Field(Box<Expr>, String),
    /// `NOT` or `IS FALSE`.
    Not(Box<Expr>),
    /// A truth value that restricts no column: `IS NULL`, `IS DISTINCT FROM` and others.
    Test(Vec<Expr>),
    /// A truth value of which we know only that none of its parts is NULL if it is true:
    /// `IS NOT NULL` and `LIKE`.
    StrictTest(Vec<Expr>),
    /// `CASE`: its conditions, and its possible results.
    Choice {
        conditions: Vec<Expr>,
        results: Vec<Expr>,
    },
    /// A sort key inside an aggregate or a window.
    Sort(Box<Expr>),
    /// Anything else that computes from its parts alone.
    Other(Vec<Expr>),
}

pub enum Candidates {
    List(Vec<Expr>),
    Array(Box<Expr>),
    Query(Box<Query>),
}

pub enum Literal {
    Null,
    Boolean(bool),
    Number(String),
    String(String),
    /// A string with a prefix or in dollar quotes, as it is written.
    Spelled(String),
}

#[derive(Default)]
pub struct Call {
    pub schema: Option<String>,
    pub name: String,
    pub arguments: Vec<Expr>,
    /// The expressions of its `ORDER BY`, `FILTER` and `OVER`.
    pub clauses: Vec<Expr>,
    pub window: bool,
    /// Whether an argument is given by name, as in `f(b => 1)`, so that positions do not tell which
    /// is which.
    pub named: bool,
    /// Whether it is SQL syntax, such as `COALESCE` or `TRIM`, which no user can redefine.
    pub keyword: bool,
}

impl Call {
    /// A call that is SQL syntax.
    pub fn keyword(name: &str, arguments: Vec<Expr>) -> Self {
        Self { name: name.into(), arguments, keyword: true, ..Self::default() }
    }
}

pub struct TypeName {
    pub schema: Option<String>,
    pub name: String,
    /// Whether it has a length or precision, which can change a value.
    pub modified: bool,
    pub array: bool,
}
