//! Facts: what a condition says about the rows of a table that can matter to the result.
//!
//! A fact about an occurrence of a table claims that *leaving out any rows of it that fail the
//! fact changes nothing, whatever the other tables hold*. Facts can therefore be applied one after
//! the other, which is what anchoring does.

use std::ops::Range;
use std::sync::Arc;

use crate::catalog::KeyClass;

/// A column of one occurrence of a table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Node {
    pub occurrence: usize,
    pub column: usize,
}

/// Something that has one value for the whole execution.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Operand {
    pub source: Source,
    /// The class of the type that it is cast to.
    pub cast: Option<KeyClass>,
}

/// Where an operand's value comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    Parameter(usize),
    /// Text, with its class unless it is an untyped string.
    Literal(Arc<str>, Option<KeyClass>),
    Null,
}

/// One end of a range.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bound {
    pub operand: Operand,
    pub inclusive: bool,
}

/// The values that a column may have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Values {
    List(Vec<Operand>),
    /// The elements of an array.
    Elements(Operand),
    Range(Bound, Bound),
}

/// The NULLs with which an outer join pads the unmatched rows of one of its sides.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Padding {
    pub number: usize,
    /// The occurrences in the side whose unmatched rows are kept.
    pub kept: Range<usize>,
}

/// A restriction on the rows of one occurrence, or a choice among several.
#[derive(Debug, Clone)]
pub enum Fact {
    /// The column has one of these values.
    Among(Node, Values),
    AtLeast(Node, Bound),
    AtMost(Node, Bound),
    /// The first column equals the second, in some row of the second's occurrence. `a.x = b.y`
    /// gives one such fact in each direction, and an outer join may keep only one of them.
    Follows(Node, Node),
    /// Like `Follows`, for a column inside the subquery of an `IN`. [`restrict`] always keeps it,
    /// since leaving out rows of that subquery which match nothing is harmless wherever the
    /// condition stands.
    Within(Node, Node),
    /// One of these sets of facts holds.
    Either(Vec<Vec<Fact>>),
    /// The row does not have this padding. The analysis replaces this fact by those of the join's
    /// condition, so anchoring never meets it.
    Matched(Padding),
}

/// Keeps the facts about `occurrences`, the only ones whose rows the condition can remove.
pub fn restrict(facts: Vec<Fact>, occurrences: &Range<usize>) -> Vec<Fact> {
    let keep = |fact| match fact {
        Fact::Within(node, source) => Some(Fact::Follows(node, source)),
        Fact::Either(arms) => {
            Some(Fact::Either(arms.into_iter().map(|arm| restrict(arm, occurrences)).collect()))
        }
        Fact::Matched(ref padding) => occurrences.contains(&padding.kept.start).then_some(fact),
        Fact::Among(node, _)
        | Fact::AtLeast(node, _)
        | Fact::AtMost(node, _)
        | Fact::Follows(node, _) => occurrences.contains(&node.occurrence).then_some(fact),
    };
    facts.into_iter().filter_map(keep).collect()
}

/// Whether the facts equate a column of one of two ranges of occurrences with a column of the other.
pub fn equates(facts: &[Fact], [left, right]: &[Range<usize>; 2]) -> bool {
    let crosses =
        |a: &Node, b: &Node| left.contains(&a.occurrence) && right.contains(&b.occurrence);
    facts.iter().any(|fact| matches!(fact, Fact::Follows(a, b) if crosses(a, b) || crosses(b, a)))
}

/// How many arms the `OR`s among these facts have, at any depth.
pub fn arms(facts: &[Fact]) -> usize {
    let count = |fact: &Fact| match fact {
        Fact::Either(all) => all.iter().map(|arm| 1 + arms(arm)).sum(),
        _ => 0,
    };
    facts.iter().map(count).sum()
}

/// The facts of an `OR`. Where every arm lists values for one column, so does the whole, and
/// likewise where every arm rules out one padding.
pub fn either(mut arms: Vec<Vec<Fact>>) -> Vec<Fact> {
    let listed = |arm: &[Fact], wanted: Node| {
        arm.iter().find_map(|fact| match fact {
            Fact::Among(node, Values::List(list)) if *node == wanted => Some(list.clone()),
            _ => None,
        })
    };
    let mut seen = Vec::new();
    let merged = |fact: &Fact| {
        let Fact::Among(node, _) = *fact else { return None };
        (!seen.contains(&node)).then(|| seen.push(node))?;
        let lists: Option<Vec<_>> = arms.iter().map(|arm| listed(arm, node)).collect();
        Some(Fact::Among(node, Values::List(lists?.concat())))
    };
    let mut facts: Vec<_> = arms.first().into_iter().flatten().filter_map(merged).collect();
    let mut unpadded = arms.iter_mut().map(take_matched);
    let mut common = unpadded.next().unwrap_or_default();
    unpadded.for_each(|own| common.retain(|padding| own.contains(padding)));
    facts.extend(common.into_iter().map(Fact::Matched));
    facts.push(Fact::Either(arms));
    facts
}

/// Takes each [`Fact::Matched`] out of `facts`, and returns their paddings.
fn take_matched(facts: &mut Vec<Fact>) -> Vec<Padding> {
    let mut paddings = Vec::new();
    facts.retain(|fact| {
        let Fact::Matched(padding) = fact else { return true };
        paddings.push(padding.clone());
        false
    });
    paddings
}
