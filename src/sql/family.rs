//! Families: the shapes that differ only in the lengths of their lists.
//!
//! ```text
//! SELECT * FROM film WHERE id IN ($1) LIMIT $2
//! SELECT * FROM film WHERE id IN ($1, $2, $3) LIMIT $4
//! ```
//!
//! These stay two shapes, each with its own plan, since PostgreSQL resolves their types by different
//! rules: against a `varchar` column, a single item is `text` and several are `varchar`. The store
//! gets each as the client wrote it, and so resolves it as the backend would. But they name the same
//! tables, columns and functions, so the backend's admission of one holds for the other.

use super::Shape;
use super::lexer::{Kind, Token};

/// A bracket that has yet to be closed.
struct Open {
    /// Whether it holds the items of an `IN` or an `ARRAY`, as far as it has been read.
    is_list: bool,
    /// Its contents so far, cut at the commas.
    items: Vec<String>,
}

impl Open {
    fn new(is_list: bool) -> Self {
        Self { is_list, items: vec![String::new()] }
    }

    fn push(&mut self, text: &str) {
        if let Some(item) = self.items.last_mut() {
            item.extend([text, " "]);
        }
    }

    /// Its contents. Those of a list are each distinct item once.
    fn close(mut self) -> String {
        if self.is_list {
            self.items.sort_unstable();
            self.items.dedup();
        }
        self.items.join(", ")
    }
}

/// A text that two shapes share exactly if they are of one family, or `None` if the shape has no
/// list. `tokens` are those of its text.
pub fn family(shape: &Shape, tokens: &[Token<'_>]) -> Option<String> {
    let parameters = describe_parameters(shape, tokens)?;
    let (mut current, mut outer, mut has_list) = (Open::new(false), Vec::new(), false);
    for (at, token) in tokens.iter().enumerate() {
        let follows = |word| at > 0 && tokens[at - 1].is(word);
        if token.is_any(&["(", "["]) {
            current.push(token.text);
            let inner = Open::new(follows(if token.is("(") { "in" } else { "array" }));
            outer.push(std::mem::replace(&mut current, inner));
        } else if token.is_any(&[")", "]"]) {
            let inner = std::mem::replace(&mut current, outer.pop()?);
            has_list |= inner.is_list;
            current.push(&inner.close());
            current.push(token.text);
        } else if token.is(",") {
            current.items.push(String::new());
        } else {
            current.is_list &= !token.is_any(&["select", "values", "with", "order"]);
            current.push(parameter_index(token).map_or(token.text, |index| &parameters[index]));
        }
    }
    // The backend sends a notice for each of these, also where a list repeats one.
    tokens.iter().filter(|token| token.is_overlong_name()).for_each(|name| current.push(name.text));
    has_list.then(|| current.close())
}

fn parameter_index(token: &Token<'_>) -> Option<usize> {
    let number = (token.kind == Kind::Parameter).then(|| &token.text[1..])?;
    number.parse::<usize>().ok()?.checked_sub(1)
}

/// What stands for each parameter in place of its number, which depends on the lists before it: its
/// type, whether it is the client's own, and if it is used more than once, which of those it is.
/// Returns `None` if one is not used at all, since nothing has then checked its type.
fn describe_parameters(shape: &Shape, tokens: &[Token<'_>]) -> Option<Vec<String>> {
    let mut uses = vec![0; shape.types.len()];
    for index in tokens.iter().filter_map(parameter_index) {
        *uses.get_mut(index)? += 1;
    }
    let mut repeated = 0;
    let describe = |(index, (type_oid, uses)): (usize, (&u32, usize))| {
        repeated += usize::from(uses > 1);
        let (is_own, rank) = (index < shape.own_parameters(), if uses > 1 { repeated } else { 0 });
        (uses > 0).then(|| format!("${type_oid}/{is_own}/{rank}"))
    };
    shape.types.iter().zip(uses).enumerate().map(describe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer::tokens;

    fn of(condition: &str) -> Option<String> {
        let sql = format!("SELECT * FROM t WHERE {condition}");
        let shape = Shape::of(&tokens(&sql).unwrap(), Some(&[])).unwrap();
        family(&shape, &tokens(&shape.text).unwrap())
    }

    #[test]
    fn only_the_number_and_order_of_items_may_differ() {
        for (one, other, is_same) in [
            ("a IN (1)", "a IN (4,5, 6)", true),
            ("a NOT IN ('x', NULL)", "a NOT IN (NULL, 'y', 'z')", true),
            ("a IN ($1) AND b = $2 LIMIT 1", "a IN ($1, $2) AND b = $3 LIMIT 2", true),
            (
                "a IN ($1::uuid) OR b IN ($2, $2)",
                "a IN ($1::uuid, $2::uuid) OR b IN ($3, $3)",
                true,
            ),
            ("(a, b) IN ((1, 'x'))", "(a, b) IN ((1, 'x'), (2, 'y'))", true),
            ("a = ANY (ARRAY[1])", "a = ANY (ARRAY[1, 2])", true),
            ("a IN (1)", "a IN (1, 1.5)", false),
            ("a IN (1)", "a IN (1, secret)", false),
            ("a IN ('x')", "a IN ($1)", false),
            ("a IN ($1) AND b = $1", "a IN ($1) AND b = $2", false),
            ("(a, b) IN ((1, 'x'))", "(a, b) IN (('x', 1))", false),
            ("a IN (1) AND b IN (SELECT x, y, y, z)", "a IN (1) AND b IN (SELECT x, y, z)", false),
        ] {
            assert_eq!(of(one).unwrap() == of(other).unwrap(), is_same, "{one} and {other}");
        }
        assert_eq!([of("a = 1"), of("a IN (SELECT 1)"), of("a IN ($2)")], [None, None, None]);
    }
}
