//! How the backend folds case, which decides when two `citext` values are equal.
//!
//! `citext` compares the results of `lower()` under the database's default collation, and those depend
//! on the locale and on the version of the C library. `I` becomes `ı` in Turkish, `Ä` stays as it is
//! in the C locale, and elsewhere the Kelvin sign becomes a plain `k`. So we assume no rule, and ask
//! the backend for the lower case of every character.
//!
//! That is enough only if it folds each character by itself. ICU does not: to it, a `Σ` at the end
//! of a word is `ς`, and `σ` elsewhere. Under ICU, `citext` is therefore no key type.

use std::borrow::Cow;
use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio_postgres::Client;

use super::server::Locale;
use crate::config::quote_literal;

/// Each character that `lower()` changes, with the result. Unicode has cased letters only in its
/// first two planes, and the gap is that of the surrogates.
const CHANGED_SQL: &str = "SELECT chr(n), lower(chr(n)) \
    FROM (SELECT generate_series(1, 55295) UNION ALL SELECT generate_series(57344, 131071)) s(n) \
    WHERE lower(chr(n)) <> chr(n) ORDER BY n";

/// The characters that have a lower case, in order, each with that.
///
/// Equal maps share one copy, which is never freed. So a key's class can hold its map and still be
/// copied and compared as cheaply as a number.
#[derive(Clone, Copy, Eq)]
pub struct CaseMap(&'static [(char, char)]);

impl CaseMap {
    /// The backend's map, unless no map can describe what its `lower()` does.
    pub async fn read(client: &Client, locale: &Locale) -> anyhow::Result<Option<Self>> {
        let is_by_character = match locale.provider.as_str() {
            "b" => matches!(locale.name.as_deref(), Some("C" | "C.UTF-8")),
            provider => provider == "c",
        };
        if !is_by_character || locale.encoding != "UTF8" {
            return Ok(None);
        }
        let character =
            |row: &tokio_postgres::Row, at| row.try_get::<_, &str>(at).ok()?.parse().ok();
        let rows = client.query(CHANGED_SQL, &[]).await?;
        let pairs = rows.iter().map(|row| character(row, 0).zip(character(row, 1)));
        Ok(pairs.collect::<Option<_>>().and_then(Self::new))
    }

    /// A fill asks the backend for a folded value, which must equal the original there. So there is
    /// no map if folding twice changes a character again.
    fn new(pairs: Vec<(char, char)>) -> Option<Self> {
        static KNOWN: Mutex<BTreeSet<&[(char, char)]>> = Mutex::new(BTreeSet::new());
        let mut known = KNOWN.lock();
        let map = Self(known.get(&pairs[..]).copied().unwrap_or_else(|| pairs.leak()));
        known.insert(map.0);
        map.0.iter().all(|&(_, lower)| map.lower(lower) == lower).then_some(map)
    }

    fn lower(self, character: char) -> char {
        let found = self.0.binary_search_by_key(&character, |&(upper, _)| upper);
        found.map_or(character, |at| self.0[at].1)
    }

    /// What the backend's `lower()` makes of the text.
    pub fn fold(self, text: &str) -> Cow<'_, str> {
        if text.chars().all(|character| self.lower(character) == character) {
            return text.into();
        }
        text.chars().map(|character| self.lower(character)).collect()
    }

    /// SQL that folds the expression `text` in this way on a server of any locale.
    pub fn folding_sql(self, text: &str) -> String {
        let (upper, lower): (String, String) = self.0.iter().copied().unzip();
        format!("translate({text}::text, {}, {})", quote_literal(&upper), quote_literal(&lower))
    }
}

impl PartialEq for CaseMap {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl std::fmt::Debug for CaseMap {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} letters", self.0.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_folded_by_the_map_alone() {
        let turkish = || CaseMap::new(vec![('A', 'a'), ('I', 'ı'), ('İ', 'i')]);
        assert_eq!(turkish().unwrap().fold("AIİiÄ"), "aıiiÄ");
        assert_eq!(turkish(), turkish());
        assert_ne!(turkish(), CaseMap::new(vec![('A', 'a')]));
        assert_eq!(CaseMap::new(vec![('A', 'B'), ('B', 'b')]), None);
    }
}
