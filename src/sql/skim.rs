//! Finding the alterations in a query that is too large to hold, such as a migration with seed data.
//!
//! Without the whole text we cannot tell a statement from a string that looks like one. That
//! mistake is harmless: it only keeps a table out of the cache for a moment.

use super::ddl::Alteration;
use super::lexer;

/// How many bytes are read from each `ALTER` or `DROP` on.
const WINDOW: usize = 2048;

/// Searches the text of a query piece by piece, as it is relayed.
#[derive(Default)]
pub struct Skimmer {
    /// The end of the text so far, where a statement may have begun that is not complete.
    rest: Vec<u8>,
}

impl Skimmer {
    /// Takes the next piece of the text. Returns the alterations that may concern a key.
    pub fn feed(&mut self, piece: &[u8], is_last: bool) -> Vec<Alteration> {
        self.rest.extend_from_slice(piece);
        let text = &self.rest;
        let scan_end = text.len().saturating_sub(if is_last { 0 } else { WINDOW });
        let begins = |&at: &usize| {
            [&b"alter"[..], b"drop"].iter().any(|word| {
                text.get(at..at + word.len()).is_some_and(|own| own.eq_ignore_ascii_case(word))
            })
        };
        let starts = (0..scan_end).filter(|&at| matches!(text[at], b'a' | b'A' | b'd' | b'D'));
        let mut found = Vec::new();
        for at in starts.filter(begins) {
            let window = &text[at..text.len().min(at + WINDOW)];
            let statement = window.split(|byte| b";\0".contains(byte)).next().unwrap_or_default();
            let statement = String::from_utf8_lossy(statement);
            // The window may end inside a string.
            let before_strings = || lexer::tokens(statement.split(['\'', '$']).next()?);
            let tokens = lexer::tokens(&statement).or_else(before_strings);
            found.extend(Alteration::all(&tokens.unwrap_or_default()));
        }
        self.rest.drain(..scan_end);
        found.retain(Alteration::may_concern_the_key);
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_found_once_however_the_text_is_cut() {
        let data = "INSERT INTO t VALUES ('a drop of water'); ".repeat(100);
        let text =
            format!("{data} ALTER TABLE t DROP id; {data} ALTER TABLE u ADD n int; drop index i");
        for size in [1, 7, WINDOW, text.len()] {
            let (mut skimmer, mut found) = (Skimmer::default(), Vec::new());
            for piece in text.as_bytes().chunks(size) {
                found.extend(skimmer.feed(piece, false));
            }
            found.extend(skimmer.feed(b"\0", true));
            let names: Vec<_> = found.into_iter().map(|it| it.relation.unwrap().name).collect();
            assert_eq!(names, ["t", "i"], "in pieces of {size}");
        }
    }
}
