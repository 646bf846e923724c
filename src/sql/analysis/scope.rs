//! SQL's scopes: which column, table or CTE a name means at one place in a query.

use std::cell::Cell;
use std::ops::Range;

use crate::catalog::{KeyClass, oid};
use crate::sql::Reason;
use crate::sql::facts::{Fact, Node, Padding};
use crate::sql::syntax::{Cte, Expr};

/// The system columns, which every table has. Their values differ between the backend and the
/// store.
const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];

/// As much of an expression's type as the safety checks need.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ty {
    Known(u32),
    /// A string, NULL or parameter that takes its type from where it is used.
    Untyped,
    /// Some built-in number, truth value, date or time.
    Scalar,
    Unknown,
}

impl Ty {
    /// Whether it surely is not text and holds none.
    pub fn is_scalar(self) -> bool {
        let more = [700, 701, oid::TIME, oid::INTERVAL];
        let textual = |class| matches!(class, KeyClass::Text | KeyClass::Padded);
        match self {
            Self::Known(known) => {
                more.contains(&known)
                    || KeyClass::of_built_in(known).is_some_and(|class| !textual(class))
            }
            other => other == Self::Scalar,
        }
    }

    /// The type of a value that is one or the other.
    pub fn common(self, other: Self) -> Self {
        match (self, other) {
            (Self::Untyped, only) | (only, Self::Untyped) => only,
            _ if self == other => self,
            _ if self.is_scalar() && other.is_scalar() => Self::Scalar,
            _ => Self::Unknown,
        }
    }

    /// The type of a finished expression, which its context can no longer decide. PostgreSQL makes
    /// an untyped value text there, and we treat it as unknown.
    pub fn resolved(self) -> Self {
        if self == Self::Untyped { Self::Unknown } else { self }
    }
}

/// How an expression is tied to the columns of cached tables.
#[derive(Clone)]
pub struct Link {
    pub class: KeyClass,
    /// The column whose value it has, unless it is NULL.
    pub source: Option<Node>,
    /// The table columns that a condition such as `= 7` on the expression restricts. A column of a
    /// `UNION` has one for each arm, and a column that has come through a `LIMIT` has none.
    pub targets: Vec<Node>,
}

/// A column that a table, a join or a query offers.
#[derive(Clone)]
pub struct Output {
    /// `None` if we do not know what PostgreSQL calls it.
    pub name: Option<String>,
    pub ty: Ty,
    pub link: Option<Link>,
    /// The paddings of outer joins under which it is NULL, and that a condition on it can rule out.
    pub null_under: Vec<Padding>,
    /// Why a query that uses the column is relayed: the store does not have its values, or the role
    /// may not read them.
    pub refusal: Option<Reason>,
}

impl Output {
    pub fn plain(name: Option<String>) -> Self {
        Self { name, ty: Ty::Unknown, link: None, null_under: Vec::new(), refusal: None }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.as_deref() == Some(name)
    }

    /// Lets a condition on the column restrict only these occurrences. A subquery may show a column
    /// of the query around it, whose rows it cannot remove.
    pub fn confine(&mut self, occurrences: &Range<usize>) {
        if let Some(link) = &mut self.link {
            link.targets.retain(|node| occurrences.contains(&node.occurrence));
        }
        self.null_under.retain(|padding| occurrences.contains(&padding.kept.start));
    }

    /// A copy of the column for a query that uses it, unless no query may.
    pub fn readable(&self) -> Result<Self, Reason> {
        self.refusal.clone().map_or_else(|| Ok(self.clone()), Err)
    }
}

/// What a query offers to the one around it.
#[derive(Default)]
pub struct Rows {
    pub columns: Vec<Output>,
    /// Facts that hold if it returns any row.
    pub if_any: Vec<Fact>,
}

impl Rows {
    /// Keeps conditions on these columns from restricting the tables beneath. That is needed after
    /// a limit, a window or `DISTINCT ON`: `(SELECT * FROM t LIMIT 1) s WHERE s.id = 7` depends on
    /// the rows with other ids.
    pub fn block_pushdown(&mut self) {
        for column in &mut self.columns {
            column.link.iter_mut().for_each(|link| link.targets.clear());
            column.null_under.clear();
        }
    }
}

/// An entry of a `FROM` clause, under the name that qualifies its columns.
#[derive(Clone)]
pub struct Item {
    pub name: String,
    /// For a table without an alias, which can also be named with its schema.
    pub schema: Option<String>,
    pub columns: Vec<Output>,
}

/// What some part of a `FROM` clause brings into scope.
#[derive(Default)]
pub struct Names {
    pub items: Vec<Item>,
    /// The columns of `*`, which are also those that need no qualifier.
    pub columns: Vec<Output>,
}

impl Names {
    pub fn append(&mut self, other: Self) {
        self.items.extend(other.items);
        self.columns.extend(other.columns);
    }
}

/// One level of names, inside its parent's.
#[derive(Default)]
pub struct Scope<'a> {
    parent: Option<&'a Scope<'a>>,
    pub names: Option<&'a Names>,
    ctes: &'a [Cte],
    /// For each CTE, whether something has referred to it.
    pub used: std::rc::Rc<[Cell<bool>]>,
}

impl<'a> Scope<'a> {
    pub fn with_names(&'a self, names: &'a Names) -> Self {
        Self { parent: Some(self), names: Some(names), ..Self::default() }
    }

    pub fn with_ctes(&'a self, ctes: &'a [Cte]) -> Self {
        let used = ctes.iter().map(|_| Cell::new(false)).collect();
        Self { parent: Some(self), names: None, ctes, used }
    }

    /// The scope of a CTE's own query, which sees only the CTEs before it.
    pub fn before_cte(&self, index: usize) -> Self {
        Self {
            parent: self.parent,
            names: None,
            ctes: &self.ctes[..index],
            used: self.used.clone(),
        }
    }

    fn levels(&self) -> impl Iterator<Item = &Scope<'a>> {
        std::iter::successors(Some(self), |scope| scope.parent)
    }

    /// The CTE of this name, and the scope in which its query is read.
    pub fn cte(&self, name: &str) -> Option<(&'a Cte, Self)> {
        self.levels().find_map(|level| {
            let index = level.ctes.iter().position(|cte| cte.alias.name == name)?;
            level.used[index].set(true);
            Some((&level.ctes[index], level.before_cte(index)))
        })
    }

    /// The innermost `FROM` item that `qualifier` names, as `t` or `schema.t`.
    pub fn item(&self, qualifier: &[String]) -> Option<&'a Item> {
        let mut items =
            self.levels().filter_map(|level| level.names).flat_map(|names| &names.items);
        items.find(|item| match qualifier {
            [name] => item.name == *name,
            [schema, name] => item.name == *name && item.schema.as_ref() == Some(schema),
            _ => false,
        })
    }

    /// The column of this name in the innermost level that has one.
    pub fn column(&self, name: &str) -> Result<Option<&'a Output>, Reason> {
        if SYSTEM_COLUMNS.contains(&name) {
            return Err(Reason::Unsafe(format!("the system column {name}")));
        }
        let mut passed_unnamed = false;
        for names in self.levels().filter_map(|level| level.names) {
            match names.columns.iter().find(|column| column.is(name)) {
                // An inner column whose name we do not know could be the one that is meant.
                Some(_) if passed_unnamed => return Err(Reason::Syntax(format!("\"{name}\""))),
                Some(column) => return Ok(Some(column)),
                None => passed_unnamed |= names.columns.iter().any(|column| column.name.is_none()),
            }
        }
        Ok(None)
    }

    /// Whether the expression is a name that may mean a column in scope.
    pub fn has_column(&self, expression: &Expr) -> bool {
        matches!(expression, Expr::Column(path) if !matches!(self.column(&path.names[0]), Ok(None)))
    }
}
