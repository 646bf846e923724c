//! Tokens, by the rules of PostgreSQL's own scanner with `standard_conforming_strings` on.

use std::borrow::Cow;

/// PostgreSQL cuts names to this many bytes.
const MAX_NAME: usize = 63;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or an unquoted name.
    Word,
    Quoted,
    /// `'…'`
    String,
    /// `E'…'`, `B'…'`, `X'…'`, `N'…'` or `$tag$…$tag$`.
    OtherString,
    /// `U&'…'` or `U&"…"`.
    Unicode,
    Number,
    Parameter,
    Operator,
    /// One of `( ) [ ] , ; . :`, or `::`.
    Mark,
}

#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// Its offset in the statement.
    pub start: usize,
}

impl<'a> Token<'a> {
    /// Whether it is this keyword, mark or operator.
    pub fn is(&self, text: &str) -> bool {
        // We need not check the kind. A string or a quoted name includes its quotes, so `"select"`
        // is not equal to `select`.
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// The name that it spells, if it is a word or a quoted name.
    pub fn name(&self) -> Option<Cow<'a, str>> {
        let text = &self.text[..self.text.floor_char_boundary(MAX_NAME)];
        match self.kind {
            Kind::Word if text.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                Some(text.to_ascii_lowercase().into())
            }
            Kind::Word => Some(text.into()),
            Kind::Quoted => {
                let mut name = self.text[1..self.text.len() - 1].replace("\"\"", "\"");
                name.truncate(name.floor_char_boundary(MAX_NAME));
                Some(name.into())
            }
            _ => None,
        }
    }

    /// Whether the backend would cut it short, with a notice.
    pub fn is_overlong_name(&self) -> bool {
        match self.kind {
            Kind::Word => self.text.len() > MAX_NAME,
            Kind::Quoted if self.text.len() > MAX_NAME + 2 => {
                let inner = &self.text[1..self.text.len() - 1];
                inner.len() - inner.matches("\"\"").count() > MAX_NAME
            }
            _ => false,
        }
    }

    /// The value of a plain string.
    pub fn string(&self) -> Option<Cow<'a, str>> {
        let inner = (self.kind == Kind::String).then(|| &self.text[1..self.text.len() - 1])?;
        Some(if inner.contains('\'') { inner.replace("''", "'").into() } else { inner.into() })
    }
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn in_operator(byte: u8) -> bool {
    b"~!@#^&|`?+-*/%<>=".contains(&byte)
}

/// The statement as text, if [`tokens`] reads it as the backend does in a session with these settings.
/// In another encoding than UTF-8, a byte of a character may look like a quote. Without
/// `standard_conforming_strings`, a backslash may escape one.
pub fn legible(sql: &[u8], is_utf8: bool, standard_strings: bool) -> Option<&str> {
    let is_safe = (is_utf8 || sql.is_ascii()) && (standard_strings || !sql.contains(&b'\\'));
    str::from_utf8(sql).ok().filter(|_| is_safe)
}

/// All tokens of `sql`, or `None` if the backend's scanner might read it otherwise or refuse it.
pub fn tokens(sql: &str) -> Option<Vec<Token<'_>>> {
    let mut tokens = Vec::with_capacity((sql.len() / 4).min(256));
    let mut start = 0;
    while start < sql.len() {
        let (kind, length) = next(&sql.as_bytes()[start..])?;
        if let Some(kind) = kind {
            // PostgreSQL joins strings that only a line break separates. After `E'a'`, the
            // backslashes of a following `'b'` are escapes too, so we could misjudge where it ends.
            let continued = |last: &Token<'_>| last.kind == Kind::OtherString;
            if kind == Kind::String && tokens.last().is_some_and(continued) {
                return None;
            }
            tokens.push(Token { kind, text: sql.get(start..start + length)?, start });
        }
        start += length;
    }
    Some(tokens)
}

/// The kind and length of what `bytes` starts with. Space and comments have no kind.
fn next(bytes: &[u8]) -> Option<(Option<Kind>, usize)> {
    let run = |from: usize, test: fn(u8) -> bool| {
        from + bytes[from..].iter().take_while(|&&byte| test(byte)).count()
    };
    let (kind, length) = match *bytes {
        [b' ' | b'\t' | b'\n' | b'\r' | b'\x0c', ..] => return Some((None, 1)),
        [b'-', b'-', ..] => return Some((None, run(2, |byte| byte != b'\n' && byte != b'\r'))),
        [b'/', b'*', ..] => return Some((None, block_comment(bytes)?)),
        [b'\'', ..] => (Kind::String, quoted(bytes, 0, false)?),
        [b'"', ..] => (Kind::Quoted, quoted(bytes, 0, false)?),
        [b'e' | b'E', b'\'', ..] => (Kind::OtherString, quoted(bytes, 1, true)?),
        [b'b' | b'B' | b'x' | b'X' | b'n' | b'N', b'\'', ..] => {
            (Kind::OtherString, quoted(bytes, 1, false)?)
        }
        [b'u' | b'U', b'&', b'\'' | b'"', ..] => (Kind::Unicode, quoted(bytes, 2, false)?),
        [b'$', b'0'..=b'9', ..] => (Kind::Parameter, run(1, |byte| byte.is_ascii_digit())),
        [b'$', ..] => {
            let tag = bytes.get(..=run(1, |byte| starts_name(byte) || byte.is_ascii_digit()))?;
            let body =
                memchr::memmem::find(&bytes[tag.len()..], tag).filter(|_| tag.ends_with(b"$"))?;
            (Kind::OtherString, body + 2 * tag.len())
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, number(bytes)),
        [b':', b':', ..] => (Kind::Mark, 2),
        [b'(' | b')' | b'[' | b']' | b',' | b';' | b'.' | b':', ..] => (Kind::Mark, 1),
        [first, ..] if starts_name(first) => {
            (Kind::Word, run(0, |byte| starts_name(byte) || byte.is_ascii_digit() || byte == b'$'))
        }
        [first, ..] if in_operator(first) => (Kind::Operator, operator(bytes)?),
        _ => return None,
    };
    // `1a`, `0x1f` and `1_000` mean different things to different versions.
    let junk = |&byte: &u8| starts_name(byte) || byte == b'$';
    if matches!(kind, Kind::Number | Kind::Parameter) && bytes.get(length).is_some_and(junk) {
        return None;
    }
    Some((Some(kind), length))
}

/// The length up to the quote that closes the one at `open`.
fn quoted(bytes: &[u8], open: usize, escapes: bool) -> Option<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    loop {
        at += memchr::memchr2(quote, if escapes { b'\\' } else { quote }, bytes.get(at..)?)?;
        if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
            return Some(at + 1);
        }
        at += 2;
    }
}

fn block_comment(bytes: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    Some(at)
}

fn number(bytes: &[u8]) -> usize {
    let digits =
        |from: usize| from + bytes[from..].iter().take_while(|b| b.is_ascii_digit()).count();
    let mut end = digits(0);
    if bytes.get(end) == Some(&b'.') && bytes.get(end + 1) != Some(&b'.') {
        end = digits(end + 1);
    }
    match bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(end + 2),
        _ => end,
    }
}

/// The length of the operator that `bytes` starts with.
fn operator(bytes: &[u8]) -> Option<usize> {
    // The scan is limited to just over the longest operator. `+-+-…` is split into single signs,
    // and without the limit each of them would scan the whole rest.
    let run = &bytes[..bytes.iter().take(MAX_NAME + 2).take_while(|&&b| in_operator(b)).count()];
    let comment = run.windows(2).position(|pair| pair == b"--" || pair == b"/*");
    let mut run = &run[..comment.unwrap_or(run.len())];
    if run.len() > MAX_NAME {
        return None;
    }
    // `a=-1` is `a = -1`, but `a@-1` is `a @- 1`.
    if !run.iter().any(|byte| b"~!@#^&|`?%".contains(byte)) {
        while let [_, .., b'+' | b'-'] = run {
            run = &run[..run.len() - 1];
        }
    }
    Some(run.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_end_where_postgresql_ends_them() {
        for (sql, split) in [
            ("a=-1", Some("a|=|-|1")),
            ("a@-1", Some("a|@-|1")),
            ("a+/* x /* y */ */b--c\nd", Some("a|+|b|d")),
            (r"'a''b\' E'c\'d' x", Some(r"'a''b\'|E'c\'d'|x")),
            ("$a$ $b$ ; $a$ $$$$ $1 a$1", Some("$a$ $b$ ; $a$|$$$$|$1|a$1")),
            ("1.e5 .5 1.5e-3::int", Some("1.e5|.5|1.5e-3|::|int")),
            (r#"U&"x" "a""b" ä"#, Some(r#"U&"x"|"a""b"|ä"#)),
            ("1a", None),
            ("'open", None),
            ("/* /* */", None),
            ("E'a'\n'b\\''", None),
        ] {
            let texts =
                tokens(sql).map(|all| all.iter().map(|t| t.text).collect::<Vec<_>>().join("|"));
            assert_eq!(texts.as_deref(), split, "{sql}");
        }
    }
}
