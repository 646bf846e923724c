//! A row as JSON, and its ETag.
//!
//! JavaScript reads every JSON number as a double, which would silently change a `bigint` or a
//! `numeric`. So those are strings, as is everything that JSON has no type for.

use base64::prelude::*;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::sql::Rows;
use crate::catalog::oid;

const FLOAT4: u32 = 700;
const FLOAT8: u32 = 701;

pub fn is_json(type_oid: u32) -> bool {
    const JSON: u32 = 114;
    const JSONB: u32 = 3802;
    matches!(type_oid, JSON | JSONB)
}

/// One row of a result. It uses the result's own column types, which can differ from our catalog's
/// during a migration.
pub struct Row<'a> {
    columns: &'a [(String, u32)],
    values: &'a [Option<String>],
}

impl<'a> Row<'a> {
    pub fn first(rows: &'a Rows) -> Option<Self> {
        Some(Self { columns: &rows.columns, values: rows.values.first()? })
    }

    fn cells(&self) -> impl Iterator<Item = (&'a str, u32, Option<&'a str>)> {
        let cells = self.columns.iter().zip(self.values);
        cells.map(|((name, type_oid), value)| (name.as_str(), *type_oid, value.as_deref()))
    }

    pub fn get(&self, column: &str) -> Option<&'a str> {
        self.cells().find(|(name, ..)| *name == column)?.2
    }

    pub fn json(&self) -> String {
        let member = |(name, type_oid, value): (&str, u32, Option<&str>)| {
            let value = match (type_oid, value) {
                (_, None) => "null".into(),
                (oid::BOOL, Some(text)) => (text == "t").to_string(),
                (oid::INT2 | oid::INT4, Some(text)) => text.into(),
                // JSON has no number for `NaN` or `Infinity`, so those become strings.
                (FLOAT4 | FLOAT8, Some(text)) if text.ends_with(|c: char| c.is_ascii_digit()) => {
                    text.into()
                }
                (_, Some(text)) if is_json(type_oid) => text.into(),
                (_, Some(text)) => Value::from(text).to_string(),
            };
            format!("{}:{value}", Value::from(name))
        };
        format!("{{{}}}\n", self.cells().map(member).collect::<Vec<_>>().join(","))
    }

    /// The row's ETag, including its quotes. It hashes the values and not the JSON, in which SQL's
    /// NULL and a JSON `null` look the same.
    pub fn etag(&self) -> String {
        let mut hash = Sha256::new();
        for (name, type_oid, value) in self.cells() {
            hash.update(format!("{name}\0{type_oid}\0"));
            hash.update(value.map_or(&[0xff][..], str::as_bytes));
            hash.update([0]);
        }
        format!("\"{}\"", BASE64_URL_SAFE_NO_PAD.encode(&hash.finalize()[..16]))
    }
}

/// Whether two ETags are the same. A cache that compresses a reply marks its ETag as weak.
pub fn same_etag(a: &str, b: &str) -> bool {
    fn bare(etag: &str) -> &str {
        etag.trim().trim_start_matches("W/").trim_matches('"')
    }
    bare(a) == bare(b)
}
