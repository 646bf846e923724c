//! How the text of rows travels from the backend to the store.
//!
//! Our connections speak UTF-8, and a conversion to it can fail or lose something: a `SQL_ASCII`
//! database holds any bytes, `WIN1252` has bytes that are no character, and `EUC_JP` has two codes
//! for some characters. So only `UTF8` and `LATIN1` are converted. In every other encoding a row
//! travels as its bytes, and we hold each byte as the character of that number: the `KOI8R` byte
//! `C1` is `Á` to us, and reaches the store as `C1` again. ASCII is the same in all of them.

use std::borrow::Cow;
use std::fmt::Write;

use crate::config::quote_literal;

/// The form in which we hold the text of rows, which depends on the backend's encoding.
#[derive(Clone, Default)]
pub enum Encoding {
    /// The backend converts the text to UTF-8, which loses nothing.
    #[default]
    Converted,
    /// Each byte is held as the character of that number. The string names the backend's encoding.
    Bytes(String),
}

impl Encoding {
    /// The form for a database with this `server_encoding`.
    pub fn of(name: &str) -> Self {
        match name {
            "" | "UTF8" | "LATIN1" => Self::Converted,
            other => Self::Bytes(other.into()),
        }
    }

    /// The `client_encoding` in which the change stream is to send rows.
    pub fn on_the_wire(&self) -> &str {
        match self {
            Self::Converted => "UTF8",
            Self::Bytes(name) => name,
        }
    }

    /// Whether this text is held as its real characters, so that it can be compared with what a
    /// UTF-8 client sends. Under [`Self::Bytes`], only ASCII is.
    pub fn is_as_written(&self, text: &[u8]) -> bool {
        matches!(self, Self::Converted) || text.is_ascii()
    }

    /// Whether a name or a definition, as we read it from the catalog, leads back to the same bytes.
    pub fn keeps(&self, text: &str) -> bool {
        match self {
            Self::Bytes(name) if name.starts_with("EUC") => text.is_ascii(),
            Self::Bytes(_) => !text.contains(char::REPLACEMENT_CHARACTER),
            Self::Converted => true,
        }
    }

    /// Decodes a value from the change stream, or returns `None` if it is not valid text.
    /// PostgreSQL does not check text that it need not convert, so even a UTF-8 database can send
    /// invalid bytes.
    pub fn decode(&self, bytes: &[u8]) -> Option<Box<str>> {
        match self {
            Self::Converted => str::from_utf8(bytes).ok().map(Into::into),
            Self::Bytes(_) => Some(bytes.iter().copied().map(char::from).collect()),
        }
    }

    /// The inverse of [`Self::decode`]: the bytes to send to a server for a text that we hold.
    pub fn encode<'a>(&self, text: &'a str) -> Cow<'a, [u8]> {
        if self.is_as_written(text.as_bytes()) {
            return text.as_bytes().into();
        }
        text.chars().map(|byte| u8::try_from(byte).unwrap_or(b'?')).collect()
    }

    /// Wraps the SQL expression `text` so that its value reaches us without a conversion that could
    /// lose bytes. [`Self::receive`] reads the result.
    pub fn sent(&self, text: &str) -> String {
        match self {
            Self::Converted => text.into(),
            Self::Bytes(name) => format!("encode(convert_to({text}, '{name}'), 'hex')"),
        }
    }

    /// Decodes the result of an expression that [`Self::sent`] has wrapped.
    pub fn receive<'a>(&self, sent: &'a str) -> Option<Cow<'a, str>> {
        if matches!(self, Self::Converted) {
            return Some(sent.into());
        }
        let byte = |at| Some(char::from(u8::from_str_radix(sent.get(at..at + 2)?, 16).ok()?));
        (0..sent.len()).step_by(2).map(byte).collect::<Option<String>>().map(Into::into)
    }

    /// SQL that makes text of a `bytea` expression with the result of [`Self::encode`].
    pub fn restored(&self, bytes: &str) -> String {
        format!("(convert_from({bytes}, '{}') COLLATE \"default\")", self.on_the_wire())
    }

    /// A SQL expression for a text that we hold, which gives the server the original bytes.
    pub fn literal(&self, text: &str) -> String {
        if self.is_as_written(text.as_bytes()) {
            return quote_literal(text);
        }
        let hex = self.encode(text).iter().fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        });
        self.restored(&format!("decode('{hex}', 'hex')"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_comes_back() {
        let (encoding, bytes) = (Encoding::of("SQL_ASCII"), (1..=u8::MAX).collect::<Vec<_>>());
        assert_eq!(encoding.encode(&encoding.decode(&bytes).unwrap()), bytes);
        assert_eq!(encoding.encode(&encoding.receive("619d").unwrap()), &b"a\x9d"[..]);
        assert_eq!(Encoding::of("UTF8").decode(b"a\x9d"), None);
    }
}
