//! From the parameters of one execution to the keys that are probed.

use std::borrow::Cow;

use super::facts::{Bound, Operand, Source, Values};
use super::zones::zones_in;
use super::{Certainty, Likeness, Lookup, Plan, Reason};
use crate::catalog::{Catalog, FIRST_USER_OID, Key, KeyClass, oid};
use crate::wire::frame::Fields;
use crate::wire::request::Argument;

/// The most values that one entry point may stand for, and so the widest range.
pub const MAX_VALUES: usize = 1000;

/// The array types of the built-in key types, with their elements' types.
const ARRAYS: [(u32, u32); 12] = [
    (1000, oid::BOOL),
    (1005, oid::INT2),
    (1007, oid::INT4),
    (1016, oid::INT8),
    (1009, oid::TEXT),
    (1014, oid::BPCHAR),
    (1015, oid::VARCHAR),
    (1182, oid::DATE),
    (1115, oid::TIMESTAMP),
    (1185, oid::TIMESTAMPTZ),
    (1231, oid::NUMERIC),
    (2951, oid::UUID),
];

/// The parameters of one execution: the client's, then the lifted constants.
pub struct Parameters<'a> {
    pub catalog: &'a Catalog,
    pub values: &'a [Argument<'a>],
    /// The type that each was resolved to, by the backend's OIDs.
    pub types: &'a [u32],
    /// Whether the session's time zone is UTC.
    pub utc: bool,
    /// Whether the client's encoding is UTF-8.
    pub utf8: bool,
}

/// Whether a date or time with this text could depend on the clock.
pub fn names_the_clock(text: &[u8]) -> bool {
    // Arrays, ranges and records allow quotes and backslashes inside a word.
    let bare: Vec<u8> =
        text.iter().filter(|b| !b"\\\"".contains(b)).map(u8::to_ascii_lowercase).collect();
    let clock: [&[u8]; 4] = [b"now", b"today", b"tomorrow", b"yesterday"];
    bare.split(|byte| !byte.is_ascii_alphabetic()).any(|word| clock.contains(&word))
}

/// The same for a string in a statement. `escaped` says that backslash escapes may hide letters, as in
/// `E'\x6eow'`.
pub fn string_names_the_clock(text: &str, escaped: bool) -> bool {
    let coded = |part: &str| part.starts_with(|c: char| c.is_ascii_digit() || "xuU".contains(c));
    (escaped && text.split('\\').skip(1).any(coded))
        || names_the_clock(text.as_bytes())
        || names_the_clock(with_spaces(text).as_bytes())
}

/// Replaces the escapes that stand for white space. In `E'a\tnow'` the word is `now` and not `tnow`.
pub fn with_spaces(text: &str) -> String {
    ["\\t", "\\n", "\\r", "\\f"].iter().fold(text.to_owned(), |text, code| text.replace(code, " "))
}

impl<'a> Parameters<'a> {
    /// Refuses values that the store might read otherwise than the backend.
    pub fn check(&self, plan: &Plan) -> Result<(), Reason> {
        let mut values = self.values.iter().zip(self.types);
        let mut schemas = plan.schema_names.iter().filter_map(|&at| self.values.get(at)?.bytes);
        if schemas.any(|name| name.starts_with(b"pg_")) {
            Err(Reason::Unsafe("a schema of the system, which may be temporary".into()))
        } else if self.read_the_clock(plan.casts_to_time) {
            Err(Reason::Unsafe("a value that may name the current time".into()))
        } else if self.catalog.mirrored.other_version
            && !values.all(|(value, &type_oid)| self.reads_alike(*value, type_oid))
        {
            Err(Reason::Unsafe("the spelling of a value in another major version".into()))
        } else {
            Ok(())
        }
    }

    /// Whether every major version reads the value alike. `'1_000'` is an integer only from 16 on,
    /// and `'infinity'` an interval only from 17 on.
    fn reads_alike(&self, value: Argument<'_>, type_oid: u32) -> bool {
        /// `bytea`, `name`, `json`, `float4`, `float8` and `jsonb`.
        const VERSION_STABLE: [u32; 6] = [17, oid::NAME, 114, 700, 701, 3802];
        let Some(bytes) = value.bytes else { return true };
        let element = self.element(type_oid);
        let Some(class) = self.catalog.type_class(element.unwrap_or(type_oid)) else {
            let of_extension = || self.catalog.types[&type_oid].extension.is_some();
            return VERSION_STABLE.contains(&type_oid)
                || (type_oid >= FIRST_USER_OID
                    && self.catalog.types.contains_key(&type_oid)
                    && of_extension());
        };
        let plain = |bytes: &[u8]| {
            class.is_textual()
                || matches!(class, KeyClass::Uuid | KeyClass::Boolean)
                || bytes.iter().all(|byte| byte.is_ascii_digit() || b" /.:+-".contains(byte))
                || str::from_utf8(bytes).is_ok_and(|text| class.normalise(text, true).is_some())
        };
        match element {
            _ if value.binary => true,
            None => plain(bytes),
            Some(_) => text_elements(bytes)
                .is_some_and(|all| all.len() <= MAX_VALUES && all.iter().all(|one| plain(one))),
        }
    }

    /// Whether some parameter is a date or time such as `'now'`. With `all`, text counts too.
    fn read_the_clock(&self, all: bool) -> bool {
        // A `timetz` without an offset takes today's.
        self.types.iter().any(|&type_oid| matches!(type_oid, oid::TIMETZ | oid::TIMETZ_ARRAY))
            || self.possible_times(all).any(names_the_clock)
    }

    /// The values of a type that is or may hold a date or time. With `all`, every value.
    fn possible_times(&self, all: bool) -> impl Iterator<Item = &'a [u8]> {
        let is_temporal = |type_oid: u32| {
            let class = self.catalog.type_class(self.element(type_oid).unwrap_or(type_oid));
            matches!(
                class,
                None | Some(KeyClass::Date | KeyClass::Timestamp | KeyClass::Timestamptz)
            ) && type_oid != oid::NAME
        };
        let values = self.values.iter().zip(self.types);
        values
            .filter(move |(_, oid)| all || is_temporal(**oid))
            .filter_map(|(value, _)| value.bytes)
    }

    /// The time zones that the values may name.
    pub fn zones(&self, plan: &Plan) -> impl Iterator<Item = &'a str> {
        let names = &self.catalog.mirrored.zone_names;
        self.possible_times(plan.text_as_time).flat_map(|text| zones_in(text, names))
    }

    /// What every right answer has in common with a given one of `row_count` rows, or `None` if
    /// nothing can be compared.
    pub fn likeness(&self, certainty: &Certainty, row_count: usize) -> Option<Likeness> {
        match certainty {
            Certainty::Always(likeness) => Some(*likeness),
            Certainty::Open => None,
            Certainty::BelowLimit(limit) => {
                let limit = Values::List(vec![limit.clone()]);
                let limit = self
                    .expand(&limit, KeyClass::Integer)
                    .and_then(|all| all.first()?.parse().ok());
                Some(if limit.is_some_and(|limit: usize| row_count < limit) {
                    Likeness::Rows
                } else {
                    Likeness::Count
                })
            }
        }
    }

    /// The keys that `lookup` stands for, or `None` if a value has no certain canonical form.
    pub fn keys(&self, lookup: &Lookup, classes: &[KeyClass]) -> Option<Vec<Key>> {
        let mut keys = vec![Key::default()];
        for (values, &class) in lookup.columns.iter().zip(classes) {
            let parts = self
                .expand(values, class)
                .filter(|parts| keys.len() * parts.len() <= MAX_VALUES)?;
            let extended = |(key, part): (&Key, &Cow<'_, str>)| {
                let mut key = key.clone();
                key.push(Some(part));
                key
            };
            keys = keys
                .iter()
                .flat_map(|key| parts.iter().map(move |part| (key, part)))
                .map(extended)
                .collect();
        }
        Some(keys)
    }

    /// The element type of an array type.
    fn element(&self, array: u32) -> Option<u32> {
        let built_in =
            ARRAYS.iter().find(|(known, _)| *known == array).map(|(_, element)| *element);
        built_in.or_else(|| self.catalog.types.get(&array).filter(|found| found.kind != 'd')?.inner)
    }

    /// An operand's bytes, and the class of the type that they are in. An untyped string takes
    /// the type that it is used as.
    fn source<'s>(
        &self,
        operand: &'s Operand,
        used_as: KeyClass,
        array: bool,
    ) -> Option<(Argument<'s>, KeyClass)>
    where
        'a: 's,
    {
        let used_as = operand.cast.unwrap_or(used_as);
        match &operand.source {
            Source::Null => Some((Argument { binary: false, bytes: None }, used_as)),
            Source::Literal(text, class) => Some((Argument::text(text), class.unwrap_or(used_as))),
            Source::Parameter(number) => {
                let type_oid = *self.types.get(*number)?;
                let class = self.catalog.type_class(if array {
                    self.element(type_oid)?
                } else {
                    type_oid
                })?;
                Some((*self.values.get(*number)?, class))
            }
        }
    }

    /// The canonical form in `class` of a value that was sent as `sent`, and may be cast on the
    /// way. Text beyond ASCII has one only if both the client and our keys spell it in UTF-8.
    fn canonical<'s>(
        &self,
        value: Argument<'s>,
        sent: KeyClass,
        cast: Option<KeyClass>,
        class: KeyClass,
    ) -> Option<Cow<'s, str>> {
        // A cast from text reads it as a literal of that type. JDBC's `?::uuid` is such a cast.
        let (value, sent) = match cast {
            Some(cast @ (KeyClass::Uuid | KeyClass::Enum(_))) if sent == KeyClass::Text => {
                (Argument { binary: false, ..value }, cast)
            }
            _ => (value, sent),
        };
        let canonical = match cast.filter(|&cast| cast != class) {
            None => class.read(sent, value, self.utc)?,
            Some(cast) => {
                let between = cast.read(sent, value, self.utc)?;
                class.read(cast, Argument::text(&between), self.utc)?.into_owned().into()
            }
        };
        let is_comparable =
            || self.utf8 && self.catalog.encoding().is_as_written(canonical.as_bytes());
        // The value as it was sent counts too, since the Kelvin sign folds to an ASCII `k`.
        let is_ascii = canonical.is_ascii() && (!sent.is_textual() || value.bytes?.is_ascii());
        (is_ascii || is_comparable()).then_some(canonical)
    }

    /// Lists the canonical values that `values` stands for in this execution. NULL is left out,
    /// since it equals nothing.
    fn expand<'s>(&self, values: &'s Values, class: KeyClass) -> Option<Vec<Cow<'s, str>>>
    where
        'a: 's,
    {
        match values {
            Values::List(operands) => {
                let mut parts = Vec::with_capacity(operands.len());
                for operand in operands {
                    let (value, sent) = self.source(operand, class, false)?;
                    if value.bytes.is_some() {
                        parts.push(self.canonical(value, sent, operand.cast, class)?);
                    } else if !class.compares_with(operand.cast.unwrap_or(sent)) {
                        // Even a NULL takes part in choosing the type that a list is compared in.
                        return None;
                    }
                }
                Some(parts)
            }
            Values::Elements(operand) => {
                let (Argument { binary, bytes }, sent) = self.source(operand, class, true)?;
                let elements =
                    if binary { binary_elements(bytes?)? } else { text_elements(bytes?)? };
                let part = |bytes: &Vec<u8>| {
                    let value = Argument { binary, bytes: Some(bytes) };
                    Some(self.canonical(value, sent, operand.cast, class)?.into_owned().into())
                };
                elements.iter().map(part).collect()
            }
            Values::Range(low, high) => {
                let end = |Bound { operand, inclusive }: &Bound, inward: i64| {
                    let (value, sent) = self.source(operand, class, false)?;
                    let ordinal =
                        class.ordinal(&self.canonical(value, sent, operand.cast, class)?)?;
                    ordinal.checked_add(if *inclusive { 0 } else { inward })
                };
                let ordinals = (end(low, 1)?..=end(high, -1)?).take(MAX_VALUES + 1);
                ordinals.map(|ordinal| class.at_ordinal(ordinal).map(Cow::Owned)).collect()
            }
        }
    }
}

/// The elements of a one-dimensional array in binary, without its NULLs.
fn binary_elements(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut fields = Fields(bytes);
    let dimensions = fields.u32().ok().filter(|&dimensions| dimensions <= 1)?;
    fields.bytes(8 + 8 * dimensions as usize).ok()?;
    let mut elements = Vec::new();
    while !fields.0.is_empty() && elements.len() <= MAX_VALUES {
        elements.extend(fields.value().ok()?.map(<[u8]>::to_vec));
    }
    Some(elements)
}

/// The elements of an array such as `{1, "a,b"}`. An unquoted `NULL` is refused, since
/// `array_nulls` decides what it means.
fn text_elements(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut rest = bytes.trim_ascii().strip_prefix(b"{")?.strip_suffix(b"}")?.trim_ascii();
    let mut elements = Vec::new();
    while !rest.is_empty() && elements.len() <= MAX_VALUES {
        let mut element = Vec::new();
        if let Some(quoted) = rest.strip_prefix(b"\"") {
            rest = quoted;
            loop {
                match *rest.split_off_first()? {
                    b'"' => break,
                    b'\\' => element.push(*rest.split_off_first()?),
                    other => element.push(other),
                }
            }
        } else {
            let end = memchr::memchr(b',', rest).unwrap_or(rest.len());
            element.extend(rest.split_off(..end)?.trim_ascii());
            if element.eq_ignore_ascii_case(b"null")
                || element.iter().any(|b| b"{}\"\\\x0b".contains(b))
            {
                return None;
            }
        }
        elements.push(element);
        rest = match rest.trim_ascii_start() {
            [] => break,
            more => more.strip_prefix(b",")?.trim_ascii_start(),
        };
    }
    Some(elements)
}
