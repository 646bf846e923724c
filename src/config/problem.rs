//! The text of the configuration file, and errors that point into it.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};

/// A byte offset in the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place(pub usize);

impl Place {
    pub fn of<T>(value: &toml::Spanned<T>) -> Self {
        Self(value.span().start)
    }
}

/// Something wrong with the configuration: what, where, and the remedy.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    pub message: String,
    pub place: Place,
    pub help: String,
}

impl Problem {
    pub fn at(place: Place, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), place, help: help.into() }
    }
}

/// "did you mean …?", if one of `known` is close to `written`.
pub fn suggest<'a>(written: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let distance = |name: &str| strsim::osa_distance(&written.to_lowercase(), &name.to_lowercase());
    let best = known.filter(|name| *name != written).min_by_key(|name| distance(name))?;
    (distance(best) <= (written.len() / 3).max(1))
        .then(|| format!("did you mean {}?", super::quote_if_needed(best)))
}

/// The configuration file's path and text, which errors need in order to name a line.
#[derive(Clone)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes = std::fs::read(path).map_err(|error| {
            let help =
                "give the backend's URL, name a configuration file, or write one with: accache init URL > accache.toml";
            anyhow!("cannot read {}: {error}\n  help: {help}", path.display())
        })?;
        let text = decode(&bytes).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.into(), text })
    }

    /// A path in the file is relative to the file, wherever the command is run from.
    pub fn resolve(&self, written: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(written)
    }

    /// One error that lists `problems`. It quotes no line, since a line may hold a password.
    pub fn report(&self, problems: &[Problem]) -> anyhow::Error {
        let each = problems.iter().map(|Problem { message, place, help }| {
            let before = self.text.get(..place.0).unwrap_or_default();
            let line = before.matches('\n').count() + 1;
            let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
            let help = help.replace('\n', "\n        ");
            format!("{message}\n  --> {}:{line}:{column}\n  help: {help}", self.path.display())
        });
        anyhow!(each.collect::<Vec<_>>().join("\nerror: "))
    }
}

/// Takes UTF-8 and UTF-16, with or without a byte-order mark, and any kind of line ending.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks::<2>();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| odd.is_empty()).context("it is damaged UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => anyhow::bail!("it is UTF-32; save it as UTF-8"),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.into()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|&b| b == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn files_are_read_however_they_were_saved() {
        let marked = "\u{feff}a = \"é\"\r\n";
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.as_bytes(), &little, &little[2..], &big, &big[2..]] {
            assert_eq!(decode(bytes).unwrap(), "a = \"é\"\n");
        }
        assert!(decode(b"a = 1\nb = \"\xe9\"").unwrap_err().to_string().contains("line 2"));
    }
}
