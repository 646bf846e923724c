//! The served tables, resolved against the catalog, and the names of their rows.

use std::borrow::Cow;
use std::sync::Arc;

use hyper::StatusCode;

use super::reply::Refusal;
use super::sql::Statement;
use super::url;
use crate::catalog::{Catalog, Column, KeyClass, Relation};
use crate::config::web::{Placed, Web};
use crate::config::{Problem, TableName, quote, suggest};
use crate::group::Graph;

/// A table whose rows are served over HTTP.
pub struct Table {
    /// Its name in URLs, before escaping.
    pub name: String,
    pub relation: Arc<Relation>,
    /// The replica identity, since that is how the change stream names a row.
    pub key: Vec<KeyPart>,
    /// For each column, the OID of its type, or of the base type if that is a domain.
    pub types: Vec<u32>,
}

/// One column of a table's key.
pub struct KeyPart {
    pub name: String,
    class: Option<KeyClass>,
}

/// A row, whether or not it exists.
pub struct Resource<'a> {
    pub table: &'a Table,
    pub key: Vec<String>,
    pub url: String,
    /// Whether `url` is known to be the canonical one. We cannot normalise every spelling of a
    /// `bytea` or a date; the canonical URL is then known only once the row has been read.
    pub canonical: bool,
}

/// Each configured name, with its table or the reason why that is not served.
pub struct Tables(Vec<(String, Result<Table, Problem>)>);

fn name_in_urls(TableName { schema, name }: &TableName) -> String {
    schema.as_ref().map_or_else(|| name.clone(), |schema| format!("{schema}.{name}"))
}

/// Resolves each of `web.tables` to a table, or to the reason why it cannot be served.
pub fn bind(web: &Web, catalog: &Catalog, graph: &Graph) -> Vec<Result<Table, Problem>> {
    let mut bound: Vec<Result<Table, Problem>> = Vec::new();
    for Placed(name, place) in &web.tables {
        let problem =
            |what: &str, help: String| Problem::at(*place, format!("{name} {what}"), help);
        let cached = catalog
            .resolve(name, &catalog.search_path)
            .and_then(|relation| graph.table_of(relation.oid));
        let Some(cached) = cached.map(|table| &graph[table]) else {
            let known = graph.tables.iter().map(|table| table.relation.name.as_str());
            let help = suggest(&name.name, known).unwrap_or_else(|| {
                "only cached tables' changes are followed, so add its key to a group's fill".into()
            });
            bound.push(Err(problem("is in no cache group", help)));
            continue;
        };
        let relation = &cached.relation;
        let part = |&at: &usize| {
            let column = &relation.columns[at];
            KeyPart { name: column.name.clone(), class: catalog.identity_class(column) }
        };
        let table = Table {
            name: name_in_urls(name),
            relation: Arc::clone(relation),
            key: graph[cached.identity].columns.iter().map(part).collect(),
            types: relation.columns.iter().map(|at| catalog.base_type(at.type_oid)).collect(),
        };
        let same = |other: &Table| other.relation.oid == relation.oid || other.name == table.name;
        bound.push(if relation.row_security {
            let help = "shared caches hand a row to everybody, so take it out of web.tables";
            Err(problem("is under row security", help.into()))
        } else if bound.iter().flatten().any(same) {
            Err(problem("is listed twice", "a row has one URL, so keep one entry".into()))
        } else {
            Ok(table)
        });
    }
    bound
}

impl Tables {
    /// Resolves the configured tables, and logs those that cannot be served, unless that was so
    /// `before` too.
    pub fn new(web: &Web, catalog: &Catalog, graph: &Graph, before: Option<&Self>) -> Self {
        let names = web.tables.iter().map(|Placed(name, _)| name_in_urls(name));
        let tables = Self(names.zip(bind(web, catalog, graph)).collect());
        for (at, (_, table)) in tables.0.iter().enumerate() {
            if let Err(Problem { message, help, .. }) = table
                && before.is_none_or(|before| before.0[at].1.is_ok())
            {
                tracing::warn!("{message}, and is not served over HTTP; {help}");
            }
        }
        tables
    }

    pub fn served(&self) -> impl Iterator<Item = &Table> {
        self.0.iter().filter_map(|(_, table)| table.as_ref().ok())
    }

    pub fn of(&self, oid: u32) -> Option<&Table> {
        self.served().find(|table| table.relation.oid == oid)
    }

    pub fn named(&self, name: &str) -> Result<&Table, Refusal> {
        let unknown = || format!("no table {name} is served; /schema lists those that are");
        let found = self.0.iter().find(|(known, _)| known == name);
        let (_, table) = found.ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, unknown()))?;
        table.as_ref().map_err(|problem| Refusal::unavailable(&problem.message))
    }

    /// The row at `/db/TABLE/KEY…`, in any spelling.
    pub fn resource(&self, path: &str) -> Result<Resource<'_>, Refusal> {
        let other = || Refusal::malformed(format!("{path} is not of the form /db/TABLE/KEY"));
        let mut values = url::split(path.strip_prefix("/db/").ok_or_else(other)?)?;
        self.named(&values.remove(0))?.resource(&values)
    }
}

impl KeyPart {
    /// The canonical form of a value that a client wrote. `None` if we cannot work it out without
    /// the database.
    pub fn normalise<'a>(&self, written: &'a str) -> Option<Cow<'a, str>> {
        self.class?.normalise(written, true)
    }
}

impl Table {
    /// The URL of the row with this key, which must be in canonical form. An empty key gives the
    /// table's URL.
    pub fn url<'a>(&'a self, key: impl IntoIterator<Item = &'a str>) -> String {
        format!("/db/{}", url::join(std::iter::once(self.name.as_str()).chain(key)))
    }

    /// The canonical form of a key as the database printed it.
    pub fn canonical<'a>(&self, printed: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
        let part = |(part, text): (&KeyPart, &'a str)| {
            part.class.map_or(text, |class| class.trimmed(text))
        };
        self.key.iter().zip(printed).map(part).collect()
    }

    pub fn resource(&self, written: &[String]) -> Result<Resource<'_>, Refusal> {
        if written.len() != self.key.len() {
            let parts: Vec<_> = self.key.iter().map(|part| part.name.to_uppercase()).collect();
            let form = format!("{}/{}", self.url([]), parts.join("/"));
            return Err(Refusal::malformed(format!("a row of {} is at {form}", self.name)));
        }
        let (mut key, mut canonical) = (Vec::new(), true);
        for (part, text) in self.key.iter().zip(written) {
            let normal = part.normalise(text);
            if let (None, Some(KeyClass::Integer | KeyClass::Uuid | KeyClass::Boolean)) =
                (&normal, part.class)
            {
                let (_, Column { name, spelled, .. }) = self.column(&part.name)?;
                return Err(Refusal::malformed(format!(
                    "{name} is of type {spelled}, and {text:?} is not"
                )));
            }
            canonical &= normal.is_some();
            key.push(normal.map_or_else(|| text.clone(), Cow::into_owned));
        }
        Ok(Resource { table: self, url: self.url(key.iter().map(String::as_str)), key, canonical })
    }

    /// The column called `name`, with the OID of its type, or of the base type if that is a domain.
    pub fn column(&self, name: &str) -> Result<(u32, &Column), Refusal> {
        let columns = &self.relation.columns;
        let found = self.types.iter().copied().zip(columns).find(|(_, column)| column.name == name);
        found.ok_or_else(|| {
            let known = columns.iter().map(|column| column.name.as_str());
            let help = suggest(name, known).unwrap_or("/schema lists its columns".into());
            Refusal::malformed(format!("{} has no column {name}; {help}", self.name))
        })
    }

    /// The key's columns, quoted and separated by commas.
    pub fn key_list(&self) -> String {
        self.key.iter().map(|part| quote(&part.name)).collect::<Vec<_>>().join(", ")
    }
}

impl Resource<'_> {
    /// Ends `statement` with the condition that picks this row.
    pub fn restrict(&self, mut statement: Statement) -> Statement {
        let terms = self.table.key.iter().zip(&self.key).map(|(part, value)| {
            format!("{} = {}", quote(&part.name), statement.parameter(Some(value)))
        });
        let condition = terms.collect::<Vec<_>>().join(" AND ");
        statement.followed_by(&format!("WHERE {condition}"))
    }

    pub fn select(&self) -> Statement {
        self.restrict(Statement::plain(format!("SELECT * FROM {}", self.table.relation.quoted())))
    }
}
