//! Keys: tuples of values in a form that is equal exactly when PostgreSQL says so.
//!
//! The canonical form of a value is its text as our own connections print it (ISO dates, UTC), less
//! whatever equality ignores: `1.50` becomes `1.5`, and a `char(4)` `'ab  '` becomes `ab`. It is valid
//! input for the type too, so a fill can send it back. A client's spelling is brought to that form
//! by strict rules, and one that they do not cover is relayed.

use std::borrow::Cow;
use std::fmt::Write;

use jiff::civil::{Date, DateTime, date};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use smallvec::SmallVec;

use super::case::CaseMap;
use super::oid;
use crate::wire::frame::Fields;
use crate::wire::request::Argument;

/// Day zero of PostgreSQL's binary dates and timestamps.
const EPOCH: Date = date(2000, 1, 1);

/// A family of types whose values compare with each other by their canonical form.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyClass {
    Integer,
    Numeric,
    Text,
    /// `char(n)`, which ignores trailing spaces.
    Padded,
    /// `citext`, which ignores case.
    Folded(CaseMap),
    Uuid,
    Boolean,
    Date,
    Timestamp,
    Timestamptz,
    Enum(u32),
}

impl KeyClass {
    pub const SUPPORTED: &str = "integers, numeric, text, varchar, char(n), uuid, boolean, date, timestamps, enums, \
        and citext in a UTF8 database that does not use ICU";

    pub fn of_built_in(type_oid: u32) -> Option<Self> {
        Some(match type_oid {
            oid::INT2 | oid::INT4 | oid::INT8 => Self::Integer,
            oid::NUMERIC => Self::Numeric,
            oid::TEXT | oid::VARCHAR => Self::Text,
            oid::BPCHAR => Self::Padded,
            oid::UUID => Self::Uuid,
            oid::BOOL => Self::Boolean,
            oid::DATE => Self::Date,
            oid::TIMESTAMP => Self::Timestamp,
            oid::TIMESTAMPTZ => Self::Timestamptz,
            _ => return None,
        })
    }

    /// Whether its values are strings, in binary as in text.
    pub fn is_textual(self) -> bool {
        matches!(self, Self::Text | Self::Padded | Self::Folded(_) | Self::Enum(_))
    }

    /// Whether a column of this class equals an `operand` only if their canonical forms are equal.
    ///
    /// A `varchar` compared with a `char(n)` is not such a case: `'a '` then equals `'a'`. A
    /// `citext` compared with `text` is: that comparison minds case, and so finds some of the rows
    /// that have the folded value.
    pub fn compares_with(self, operand: Self) -> bool {
        use KeyClass::{Folded, Integer, Numeric, Padded, Text};
        self == operand
            || matches!(
                (self, operand),
                (Integer, Numeric) | (Numeric, Integer) | (Padded | Folded(_), Text)
            )
    }

    /// The canonical form of a value as the backend printed it for us.
    pub fn canonical(self, printed: &str) -> Cow<'_, str> {
        match self {
            Self::Folded(map) => map.fold(printed),
            _ => self.trimmed(printed).into(),
        }
    }

    /// A printed value without the spaces or zeros at its end that equality ignores. For all classes
    /// that can name a row, this is the canonical form.
    pub fn trimmed(self, printed: &str) -> &str {
        match self {
            Self::Padded => printed.trim_end_matches(' '),
            Self::Numeric if printed.contains('.') => {
                printed.trim_end_matches('0').trim_end_matches('.')
            }
            _ => printed,
        }
    }

    /// The canonical form of a value as somebody wrote it. A timestamp without an offset counts as
    /// UTC only if `utc` says so.
    pub fn normalise(self, text: &str, utc: bool) -> Option<Cow<'_, str>> {
        let owned = match self {
            Self::Text | Self::Enum(_) | Self::Padded | Self::Folded(_) => {
                return (!text.contains('\0')).then(|| self.canonical(text));
            }
            Self::Integer => decimal(text)?.parse::<i64>().ok()?.to_string(),
            Self::Numeric => decimal(text)?,
            Self::Uuid => {
                let inner = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
                let mut groups = inner.unwrap_or(text).split('-');
                let digits: String = groups.clone().collect();
                let valid = digits.len() == 32
                    && digits.bytes().all(|b| b.is_ascii_hexdigit())
                    && groups.all(|group| !group.is_empty() && group.len() % 4 == 0);
                uuid(u128::from_str_radix(&digits, 16).ok().filter(|_| valid)?)
            }
            Self::Boolean => match text.to_ascii_lowercase().as_str() {
                "t" | "true" | "yes" | "on" | "1" => "t".into(),
                "f" | "false" | "no" | "off" | "0" => "f".into(),
                _ => return None,
            },
            // As PostgreSQL does, a date drops a time and a plain timestamp drops an offset.
            Self::Date => print_date(iso(text)?.0.date())?,
            Self::Timestamp => print_time(iso(text)?.0)?,
            Self::Timestamptz => {
                let (local, offset) = iso(text)?;
                let instant: Timestamp =
                    offset.or(utc.then_some(Offset::UTC))?.to_timestamp(local).ok()?;
                print_time(Offset::UTC.to_datetime(instant))? + "+00"
            }
        };
        Some(owned.into())
    }

    /// The canonical form, in this class, of a parameter whose own type is of class `sent`. Returns
    /// `None` for NULL, and for a value whose canonical form is not certain.
    pub fn read(self, sent: Self, argument: Argument<'_>, utc: bool) -> Option<Cow<'_, str>> {
        let bytes = argument.bytes.filter(|_| self.compares_with(sent))?;
        if !argument.binary || sent.is_textual() {
            return self.normalise(str::from_utf8(bytes).ok()?, utc);
        }
        let integer = || match bytes.len() {
            2 => Some(i16::from_be_bytes(bytes.try_into().ok()?).into()),
            4 => Some(i32::from_be_bytes(bytes.try_into().ok()?).into()),
            _ => Some(i64::from_be_bytes(bytes.try_into().ok()?)),
        };
        let time =
            || DateTime::from(EPOCH).checked_add(SignedDuration::from_micros(integer()?)).ok();
        let text = match sent {
            Self::Numeric => binary_numeric(bytes)?,
            Self::Uuid => uuid(u128::from_be_bytes(bytes.try_into().ok()?)),
            Self::Boolean => (bytes != [0]).to_string(),
            Self::Date => Self::Date.at_ordinal(integer()?)?,
            Self::Timestamp | Self::Timestamptz => print_time(time()?)?,
            _ => integer()?.to_string(),
        };
        self.normalise(&text, true).map(|canonical| canonical.into_owned().into())
    }

    /// Numbers the values of a discrete class, so that a range can be listed value by value. An
    /// integer is its own number, and a date is its days since 2000-01-01. Other classes give
    /// `None`.
    pub fn ordinal(self, canonical: &str) -> Option<i64> {
        match self {
            Self::Integer => canonical.parse().ok(),
            Self::Date => Some(iso(canonical)?.0.date().duration_since(EPOCH).as_hours() / 24),
            _ => None,
        }
    }

    /// The inverse of [`Self::ordinal`].
    pub fn at_ordinal(self, ordinal: i64) -> Option<String> {
        if self != Self::Date {
            return Some(ordinal.to_string());
        }
        let days = SignedDuration::from_secs(ordinal.checked_mul(86400)?);
        print_date(EPOCH.checked_add(days).ok()?)
    }
}

/// Plain decimal notation, without a plus sign or needless zeros.
fn decimal(text: &str) -> Option<String> {
    let text = text.trim_matches(' ');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if !(1..=1000).contains(&digits().count()) || !digits().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let negative = text.starts_with('-') && !(whole.is_empty() && fraction.is_empty());
    let point = if fraction.is_empty() { "" } else { "." };
    let whole = if whole.is_empty() { "0" } else { whole };
    Some([if negative { "-" } else { "" }, whole, point, fraction].concat())
}

/// Decodes a binary `numeric`, whose digits are in base 10000. NaN, the infinities and numbers with
/// very many digits give `None`.
fn binary_numeric(bytes: &[u8]) -> Option<String> {
    let mut fields = Fields(bytes);
    let mut next = || fields.u16().ok();
    let (count, weight, sign, scale) =
        (next()?, i32::from(next()?.cast_signed()), next()?, next()?);
    let groups =
        (0..count).map(|_| next().filter(|&group| group < 10000)).collect::<Option<Vec<_>>>()?;
    if !matches!(sign, 0 | 0x4000) || weight.abs() > 200 || scale > 800 {
        return None;
    }
    let mut text = String::from(if sign == 0 { "0" } else { "-0" });
    let group = |place: i32| usize::try_from(weight - place).ok().and_then(|at| groups.get(at));
    for place in (0..=weight).rev() {
        write!(text, "{:04}", group(place).unwrap_or(&0)).ok()?;
    }
    text.push('.');
    // The server cuts off the digits beyond the stated scale.
    let end = text.len() + usize::from(scale);
    for place in 1..=i32::from(scale.div_ceil(4)) {
        write!(text, "{:04}", group(-place).unwrap_or(&0)).ok()?;
    }
    text.truncate(end);
    Some(text)
}

fn uuid(number: u128) -> String {
    let hex = format!("{number:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// Reads `YYYY-MM-DD[ HH:MM[:SS[.ffffff]]][Z|±HH[[:]MM]]`, which means the same under every
/// `DateStyle`.
fn iso(text: &str) -> Option<(DateTime, Option<Offset>)> {
    fn number(text: &str, digits: usize) -> Option<i32> {
        let valid = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_digit());
        text.parse().ok().filter(|_| valid)
    }
    let two = |text: &str| i8::try_from(number(text, 2)?).ok();
    let (day, rest) = text.split_at_checked(10)?;
    let [year, month, day] = day.split('-').collect::<Vec<_>>()[..] else { return None };
    let day = Date::new(number(year, 4)?.try_into().ok()?, two(month)?, two(day)?).ok()?;
    let (time, zone) = rest.split_at(rest.find(['+', '-', 'Z']).unwrap_or(rest.len()));
    if time.is_empty() && !zone.is_empty() {
        return None;
    }
    let time = match time.trim_end_matches(' ') {
        "" => "00:00",
        given => given.strip_prefix([' ', 'T'])?,
    };
    let (time, fraction) = time.split_once('.').unwrap_or((time, ""));
    let (hour, minute, second) = match time.split(':').collect::<Vec<_>>()[..] {
        [hour, minute] if fraction.is_empty() => (hour, minute, "00"),
        [hour, minute, second] => (hour, minute, second),
        _ => return None,
    };
    let nanoseconds = number(&format!("{fraction:0<6}"), 6)? * 1000;
    let time = jiff::civil::Time::new(two(hour)?, two(minute)?, two(second)?, nanoseconds).ok()?;
    let offset = match zone.split_at_checked(1) {
        None => None,
        Some(("Z", "")) => Some(Offset::UTC),
        Some((sign @ ("+" | "-"), digits)) => {
            let (hours, minutes) = digits.split_at_checked(2)?;
            let minutes =
                if minutes.is_empty() { 0 } else { number(minutes.trim_start_matches(':'), 2)? };
            let seconds = number(hours, 2)? * 3600 + minutes * 60;
            Some(Offset::from_seconds(if sign == "-" { -seconds } else { seconds }).ok()?)
        }
        Some(_) => return None,
    };
    Some((day.to_datetime(time), offset))
}

fn print_date(day: Date) -> Option<String> {
    (day.year() >= 1).then(|| day.to_string())
}

fn print_time(time: DateTime) -> Option<String> {
    Some(format!("{} {}", print_date(time.date())?, time.time()))
}

/// A tuple of canonical values, stored inline if it is short. A zero byte ends each value, and the
/// byte 0xff stands for NULL. Neither can be part of a value: PostgreSQL's text has no zero byte,
/// and UTF-8 has no 0xff.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(SmallVec<[u8; 16]>);

impl Key {
    const NULL: u8 = 0xff;

    pub fn push(&mut self, part: Option<&str>) {
        self.0.extend_from_slice(part.map_or(&[Self::NULL], str::as_bytes));
        self.0.push(0);
    }

    fn raw_parts(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split_inclusive(|&byte| byte == 0)
    }

    pub fn parts(&self) -> impl Iterator<Item = Option<&str>> {
        self.raw_parts().map(|part| str::from_utf8(&part[..part.len() - 1]).ok())
    }

    /// The key that is made of the parts at `positions`. Returns `None` if one of them is NULL,
    /// since NULL equals nothing and so refers to no row.
    pub fn project(&self, positions: &[usize]) -> Option<Self> {
        let mut key = Self::default();
        for &position in positions {
            key.0.extend_from_slice(
                self.raw_parts().nth(position).filter(|part| part[0] != Self::NULL)?,
            );
        }
        Some(key)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl<T: AsRef<str>> FromIterator<T> for Key {
    fn from_iter<I: IntoIterator<Item = T>>(parts: I) -> Self {
        let mut key = Self::default();
        parts.into_iter().for_each(|part| key.push(Some(part.as_ref())));
        key
    }
}

/// Prints a single value as it is, and several as `(a,b)`. Those are quoted where needed, so that
/// two keys of one column never print alike.
impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let parts: Vec<_> = self.parts().map(|part| part.unwrap_or("NULL")).collect();
        if let [single] = parts[..] {
            return f.write_str(single);
        }
        let print = |part: &&str| {
            if part.contains([',', '"']) { crate::config::quote(part) } else { (*part).into() }
        };
        write!(f, "({})", parts.iter().map(print).collect::<Vec<_>>().join(","))
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self}")
    }
}

#[cfg(test)]
mod tests {
    use super::KeyClass::*;
    use super::*;

    #[test]
    fn spellings_of_one_value_have_one_form() {
        for (class, written, canonical) in [
            (Integer, " +007", Some("7")),
            (Integer, "7.00", Some("7")),
            (Integer, "7.5", None),
            (Integer, "0x1f", None),
            (Numeric, "01.50", Some("1.5")),
            (Numeric, "-0.0", Some("0")),
            (Numeric, ".5", Some("0.5")),
            (Numeric, "100", Some("100")),
            (Numeric, "1e2", None),
            (Padded, " ab  ", Some(" ab")),
            (Text, "ab ", Some("ab ")),
            (
                Uuid,
                "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}",
                Some("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
            ),
            (Boolean, "TRUE", Some("t")),
            (Date, "2024-02-29", Some("2024-02-29")),
            (Date, "2024-02-29 +01", Some("2024-02-29")),
            (Date, "02/03/2024", None),
            (Date, "today", None),
            (Timestamp, "2024-01-02T03:04:05.600", Some("2024-01-02 03:04:05.6")),
            (Timestamp, "2024-01-02 03:04:05.1234567", None),
            (Timestamp, "2024-01-02", Some("2024-01-02 00:00:00")),
            (Timestamptz, "2024-01-02 00:30:00+01:00", Some("2024-01-01 23:30:00+00")),
            (Timestamptz, "2024-01-02 00:30:00", None),
        ] {
            assert_eq!(class.normalise(written, false).as_deref(), canonical, "{written}");
        }
        assert_eq!(
            ["1.50", "100", "100.00"].map(|text| Numeric.canonical(text)),
            ["1.5", "100", "100"]
        );
    }

    #[test]
    fn binary_parameters_have_the_same_form() {
        let read = |class: KeyClass, bytes: &[u8]| {
            class
                .read(class, Argument { binary: true, bytes: Some(bytes) }, false)
                .unwrap()
                .into_owned()
        };
        assert_eq!(read(Integer, &(-5_i16).to_be_bytes()), "-5");
        assert_eq!(read(Date, &(-1_i32).to_be_bytes()), "1999-12-31");
        assert_eq!(read(Timestamptz, &1_500_000_i64.to_be_bytes()), "2000-01-01 00:00:01.5+00");
        assert_eq!(read(Numeric, &[0, 2, 0, 0, 0x40, 0, 0, 2, 0, 12, 0x13, 0x89]), "-12.5");
        assert_eq!(read(Numeric, &[0, 1, 0, 1, 0, 0, 0, 0, 0, 3]), "30000");
    }

    #[test]
    fn a_key_with_a_null_part_refers_to_nothing() {
        let mut key = Key::from_iter(["a", ""]);
        key.push(None);
        assert_eq!(key.project(&[1, 0]), Some(Key::from_iter(["", "a"])));
        assert_eq!(key.project(&[0, 2]), None);
    }
}
