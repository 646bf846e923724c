//! Finding the time zones that a text may name, as `'2024-03-01 12:00 Europe/Paris'` does.

use std::collections::HashSet;

/// The words of `text` that are among `names`, in lower case.
pub fn zones_in<'a>(text: &[u8], names: &'a HashSet<String>) -> Vec<&'a str> {
    if !text.iter().any(u8::is_ascii_alphabetic) {
        return Vec::new();
    }
    // Arrays, ranges and records allow quotes and backslashes inside a word.
    let bare = text.iter().filter(|byte| !b"\\\"".contains(byte));
    let bare: String = bare.map(|byte| char::from(byte.to_ascii_lowercase())).collect();
    let words = bare.split(|c: char| !c.is_ascii_alphanumeric() && !"/_+-".contains(c));
    // A name may follow digits at once, as in `12:00EST`, and may have digits of its own.
    let candidates = words.flat_map(|word| {
        let letters = word.split(|c: char| !c.is_ascii_alphabetic());
        let whole = word.trim_start_matches(|c: char| !c.is_ascii_alphabetic());
        [whole].into_iter().chain(letters.filter(|_| !word.contains('/')))
    });
    candidates.filter_map(|word| names.get(word).map(String::as_str)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_and_abbreviations_are_found_wherever_they_stand() {
        let names = ["europe/paris", "msk", "etc/gmt+5", "est5edt"].map(String::from).into();
        for (text, found) in [
            ("2024-03-01 12:00 Europe/Paris", "europe/paris"),
            ("{\"2024-03-01T12:00MSK\",2024-03-01 EST5EDT}", "msk msk est5edt"),
            ("Etc/GMT+5", "etc/gmt+5"),
            ("2024-03-01 12:00+03 in Minsk", ""),
        ] {
            assert_eq!(super::zones_in(text.as_bytes(), &names).join(" "), found);
        }
    }
}
