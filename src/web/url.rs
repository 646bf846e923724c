//! Encoding key values as the segments of a URL's path.
//!
//! The sketch and the purges identify a row by one string, so each row must have exactly one URL.
//! Every byte except `A-Z a-z 0-9 - . _ ~` is percent-encoded, with upper-case hexadecimal digits.
//! Browsers and proxies remove the segments `.`, `..` and the empty one from a path, even if they
//! are encoded, so those three values get a `=` in front.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::reply::Refusal;

/// Stands for all rows, in a purge and among the changes. No row's URL has a bare `*`.
pub const EVERYTHING: &str = "/db/*";

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

fn needs_prefix(value: &str) -> bool {
    matches!(value, "" | "." | "..")
}

pub fn escape(value: &str) -> String {
    utf8_percent_encode(value, ESCAPED).to_string()
}

pub fn unescape(text: &str) -> Result<String, Refusal> {
    let has_digits = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit))
    };
    if !text.split('%').skip(1).all(has_digits) {
        return Err(Refusal::malformed(
            "the URL has a % without two hexadecimal digits; write %25",
        ));
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(value) if !value.contains('\0') => Ok(value.into()),
        _ => Err(Refusal::malformed("the URL is not UTF-8, or has a zero byte")),
    }
}

pub fn join<T: AsRef<str>>(values: impl IntoIterator<Item = T>) -> String {
    let segment = |value: T| match value.as_ref() {
        value if needs_prefix(value) => format!("={value}"),
        value => escape(value),
    };
    values.into_iter().map(segment).collect::<Vec<_>>().join("/")
}

pub fn split(path: &str) -> Result<Vec<String>, Refusal> {
    let value = |segment: &str| match segment.strip_prefix('=') {
        Some(value) if needs_prefix(value) => Ok(value.into()),
        _ => unescape(segment),
    };
    path.split('/').map(value).collect()
}

/// The names and values of a query string.
pub fn pairs(query: &str) -> Result<Vec<(String, String)>, Refusal> {
    let pair = |pair: &str| {
        let pair = pair.replace('+', " ");
        let missing = || Refusal::malformed(format!("{pair} has no value; write COLUMN=VALUE"));
        let (name, value) = pair.split_once('=').ok_or_else(missing)?;
        Ok((unescape(name)?, unescape(value)?))
    };
    query.split('&').filter(|pair| !pair.is_empty()).map(pair).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_vectors_hold() {
        #[derive(serde::Deserialize)]
        struct Vectors {
            urls: Vec<(Vec<String>, String)>,
        }
        let Vectors { urls } =
            serde_json::from_str(include_str!("../../tests/web/vectors.json")).unwrap();
        for (values, url) in urls {
            assert_eq!(format!("/db/{}", join(&values)), url);
            assert_eq!(split(&url["/db/".len()..]).ok(), Some(values));
        }
    }

    #[test]
    fn any_values_come_back_as_they_went() {
        let mut random = fastrand::Rng::with_seed(3);
        let alphabet: Vec<char> = "./=%*+2Fé ?#".chars().collect();
        for _ in 0..20_000 {
            let mut value = || -> String {
                (0..random.usize(..4)).map(|_| random.choice(&alphabet).unwrap()).collect()
            };
            let values = vec![value(), value()];
            assert_eq!(split(&join(&values)).ok(), Some(values));
        }
    }
}
