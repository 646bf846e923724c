//! The body of a commit, checked against the served tables. No I/O.

use std::collections::HashSet;
use std::marker::PhantomData;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::reply::Refusal;
use super::row::is_json;
use super::sql::Statement;
use super::tables::{Resource, Tables};
use crate::config::quote;

const MAX_ROWS: usize = 1000;

/// The JSON of a request. Values are not parsed, since `0.1` or `9007199254740993` must reach the
/// database exactly as written.
#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct Body {
    reads: Members<Option<String>>,
    writes: Members<Option<Members<Box<RawValue>>>>,
}

/// A JSON object's members, in their order. A repeated name is an error.
struct Members<T>(Vec<(String, T)>);

impl<T> Default for Members<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Members<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collector<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Collector<T> {
            type Value = Members<T>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Members<T>, A::Error> {
                let (mut members, mut seen) = (Vec::new(), HashSet::new());
                while let Some((name, value)) = map.next_entry::<String, T>()? {
                    if !seen.insert(name.clone()) {
                        return Err(A::Error::custom(format!("{name} is given twice")));
                    }
                    members.push((name, value));
                }
                Ok(Members(members))
            }
        }
        deserializer.deserialize_map(Collector(PhantomData))
    }
}

/// The quoted names of the columns to set, with their values as text. Key columns are left out.
type Assignments = Vec<(String, Option<String>)>;

/// One row that the client has read or wants to write.
pub struct Item<'a, T> {
    /// The URL as the caller spelled it.
    pub given: String,
    pub resource: Resource<'a>,
    /// The ETag that was read, or the columns to write. `None` if the row was absent, or is to be
    /// deleted.
    pub state: Option<T>,
}

/// What a client has read, and what it wants to write if none of that has changed.
pub struct CommitRequest<'a> {
    /// The rows that were read, with their ETags.
    pub reads: Vec<Item<'a, String>>,
    /// The rows to write, in the caller's order, on which foreign keys may depend.
    pub writes: Vec<Item<'a, Assignments>>,
}

impl<'a> CommitRequest<'a> {
    pub fn parse(body: &[u8], tables: &'a Tables) -> Result<Self, Refusal> {
        let Body { reads, writes } = serde_json::from_slice(body).map_err(|error| {
            let form = r#"{"reads": {URL: ETAG}, "writes": {URL: {column: value} or null}}"#;
            Refusal::malformed(format!("the body must be {form}: {error}"))
        })?;
        Ok(Self {
            reads: items(reads, tables, |_, etag| Ok(etag))?,
            writes: items(writes, tables, assignments)?,
        })
    }
}

fn items<T, U>(
    Members(members): Members<Option<T>>,
    tables: &Tables,
    check: impl Fn(&Resource<'_>, T) -> Result<U, Refusal>,
) -> Result<Vec<Item<'_, U>>, Refusal> {
    if members.len() > MAX_ROWS {
        let message = format!("a commit may read {MAX_ROWS} rows and write {MAX_ROWS}");
        return Err(Refusal::new(hyper::StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    let mut seen = HashSet::new();
    let item = |(given, state): (String, Option<T>)| {
        if given.contains(['?', '#']) {
            return Err(Refusal::malformed(format!("{given} is not of the form /db/TABLE/KEY")));
        }
        let resource = tables.resource(&given)?;
        if !seen.insert(resource.url.clone()) {
            return Err(Refusal::malformed(format!("{} is given twice", resource.url)));
        }
        let state = state.map(|state| check(&resource, state)).transpose()?;
        Ok(Item { given, resource, state })
    };
    members.into_iter().map(item).collect()
}

fn assignments(
    resource: &Resource<'_>,
    Members(members): Members<Box<RawValue>>,
) -> Result<Assignments, Refusal> {
    let Resource { table, key, url, .. } = resource;
    let mut assignments = Vec::new();
    for (name, raw) in members {
        let refuse = |why: &str| Refusal::malformed(format!("column {name} of {url} {why}"));
        let value = match (raw.get(), table.column(&name)?) {
            ("null", _) => None,
            (text, (type_oid, _)) if is_json(type_oid) => Some(text.into()),
            (text, _) if text.starts_with('"') => {
                Some(serde_json::from_str(text).map_err(|_| refuse("is not valid Unicode"))?)
            }
            (text, (_, column)) if text.starts_with(['{', '[']) => {
                return Err(refuse(&format!(
                    "takes a string, as PostgreSQL writes a {}",
                    column.spelled
                )));
            }
            (text, _) => Some(text.to_owned()),
        };
        match table.key.iter().zip(key).find(|(part, _)| part.name == name) {
            None => assignments.push((quote(&name), value)),
            Some((part, own)) => {
                let same = |text: &str| text == own || part.normalise(text).as_deref() == Some(own);
                if !value.as_deref().is_some_and(same) {
                    return Err(refuse("differs from the URL; to change a key, delete and insert"));
                }
            }
        }
    }
    Ok(assignments)
}

impl Item<'_, Assignments> {
    /// The `INSERT`, `UPDATE` or `DELETE` for this write, given whether the row `exists`. `None` if
    /// there is nothing to do.
    pub fn statement(&self, exists: bool) -> Option<Statement> {
        let Resource { table, key, .. } = &self.resource;
        let name = table.relation.quoted();
        let Some(assignments) = &self.state else {
            let delete = Statement::plain(format!("DELETE FROM {name}"));
            return exists.then(|| self.resource.restrict(delete));
        };
        if exists {
            let mut update = Statement::plain(format!("UPDATE {name} SET"));
            let terms: Vec<_> = (assignments.iter())
                .map(|(column, value)| format!("{column} = {}", update.parameter(value.as_deref())))
                .collect();
            let update = self.resource.restrict(update.followed_by(&terms.join(", ")));
            return (!terms.is_empty()).then_some(update);
        }
        let mut columns = vec![table.key_list()];
        columns.extend(assignments.iter().map(|(column, _)| column.clone()));
        let mut insert = Statement::plain(format!("INSERT INTO {name} ({})", columns.join(", ")));
        let values = key.iter().map(|part| Some(part.as_str()));
        let values = values.chain(assignments.iter().map(|(_, value)| value.as_deref()));
        let places: Vec<_> = values.map(|value| insert.parameter(value)).collect();
        Some(insert.followed_by(&format!("VALUES ({})", places.join(", "))))
    }
}
