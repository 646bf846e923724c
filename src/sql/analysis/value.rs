//! What the analysis knows of one expression, and the facts that follow when it is compared.

use super::scope::{Link, Output, Ty};
use crate::catalog::{KeyClass, oid};
use crate::sql::facts::{self, Bound, Fact, Operand, Padding, Source, Values};

/// What the analysis knows of an expression.
#[derive(Clone)]
pub struct Value {
    pub ty: Ty,
    /// How it is tied to a table's column, if it is that column's value.
    pub link: Option<Link>,
    /// The constant or parameter that it is, if it is one.
    pub operand: Option<Operand>,
    /// The fields of a row constructor.
    pub fields: Option<Vec<Value>>,
    /// The values in an array that is written out or passed as a whole.
    pub elements: Option<Values>,
    /// The paddings of outer joins under which it is NULL.
    pub null_under: Vec<Padding>,
    /// The facts that hold in every row for which it is true.
    pub facts: Vec<Fact>,
}

impl Value {
    pub fn typed(ty: Ty) -> Self {
        Self {
            ty,
            link: None,
            operand: None,
            fields: None,
            elements: None,
            null_under: Vec::new(),
            facts: Vec::new(),
        }
    }

    pub fn truth(facts: Vec<Fact>) -> Self {
        Self { facts, ..Self::typed(Ty::Known(oid::BOOL)) }
    }

    pub fn constant(ty: Ty, source: Source) -> Self {
        let operand = Operand { source, cast: None };
        Self {
            elements: Some(Values::Elements(operand.clone())),
            operand: Some(operand),
            ..Self::typed(ty)
        }
    }

    pub fn of(column: &Output) -> Self {
        Self {
            link: column.link.clone(),
            null_under: column.null_under.clone(),
            ..Self::typed(column.ty)
        }
    }

    /// This value, as one that is NULL whenever one of `operands` is.
    pub fn strict_in(mut self, operands: &[Self]) -> Self {
        for padding in operands.iter().flat_map(|operand| &operand.null_under) {
            self.null_under.extend((!self.null_under.contains(padding)).then(|| padding.clone()));
        }
        self
    }

    /// The facts that hold wherever it is not NULL.
    pub fn not_null(&self) -> Vec<Fact> {
        self.null_under.iter().cloned().map(Fact::Matched).collect()
    }

    pub fn is_untyped(&self) -> bool {
        self.ty == Ty::Untyped || self.fields.iter().flatten().any(Self::is_untyped)
    }

    /// Makes one fact for each of the [`Link::targets`].
    pub fn each_target(&self, fact: impl Fn(facts::Node) -> Fact) -> Vec<Fact> {
        self.link.iter().flat_map(|link| &link.targets).copied().map(fact).collect()
    }

    /// The facts of `self = truth` for a boolean column. `WHERE active` says `active = true`, and
    /// `WHERE NOT active` says `active = false`.
    pub fn being(&self, truth: bool) -> Vec<Fact> {
        if self.link.as_ref().is_none_or(|link| link.class != KeyClass::Boolean) {
            return Vec::new();
        }
        let source = Source::Literal(truth.to_string().into(), Some(KeyClass::Boolean));
        self.restricted("=", &Self::constant(self.ty, source))
    }

    /// The table column that `other` takes its value from, if it is of the same key class as this
    /// value.
    pub fn source_in(&self, other: &Self) -> Option<facts::Node> {
        let (own, other) = (self.link.as_ref()?, other.link.as_ref()?);
        other.source.filter(|_| own.class == other.class)
    }

    /// The facts about this value in `self operator other`.
    pub fn restricted(&self, operator: &str, other: &Self) -> Vec<Fact> {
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
