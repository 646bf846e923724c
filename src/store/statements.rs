//! The prepared statements that change one cache table or control table, and their arguments.

use bytes::{BufMut, BytesMut};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Statement};

use super::mirror::{column_type, control_name, table_name};
use super::{ControlRow, Datum, Edit, Tuple};
use crate::catalog::{Catalog, Column, Encoding};
use crate::config::quote;
use crate::group::{Graph, KeyId, TableId};

pub type Argument<'a> = Box<dyn ToSql + Sync + Send + 'a>;

/// A statement to run, its arguments, and the cache table that it changes.
pub type Call<'a> = (&'a Statement, Vec<Argument<'a>>, Option<TableId>);

fn argument<'a>(value: impl ToSql + Sync + Send + 'a) -> Argument<'a> {
    Box::new(value)
}

/// Values of rows as one array parameter.
fn texts<'a>(encoding: &Encoding, all: impl Iterator<Item = Option<&'a str>>) -> Argument<'a> {
    match encoding {
        Encoding::Converted => argument(all.collect::<Vec<_>>()),
        Encoding::Bytes(_) => {
            argument(all.map(|text| text.map(|text| encoding.encode(text))).collect::<Vec<_>>())
        }
    }
}

/// The SQL for a parameter that [`texts`] gives.
fn texts_parameter(encoding: &Encoding, number: usize) -> String {
    let element = if matches!(encoding, Encoding::Converted) { "text" } else { "bytea" };
    format!("${number}::{element}[]")
}

/// The SQL that makes text of one element of such a parameter.
fn as_text(encoding: &Encoding, element: &str) -> String {
    if matches!(encoding, Encoding::Converted) {
        element.into()
    } else {
        encoding.restored(element)
    }
}

/// The statements that change one cache table. Rows are passed as one array per column, so one
/// execution changes any number of them.
pub struct TableStatements {
    table: TableId,
    pub name: String,
    encoding: Encoding,
    clear: Statement,
    delete: Statement,
    upsert: Statement,
    patch: Statement,
    pub copy: String,
    /// The positions of the columns that are copied.
    written: Vec<usize>,
}

impl TableStatements {
    pub async fn prepare(
        client: &Client,
        catalog: &Catalog,
        graph: &Graph,
        table: TableId,
    ) -> Result<Self, tokio_postgres::Error> {
        let (name, encoding) = (table_name(&graph[table]), &graph.encoding);
        let columns = &graph[table].relation.columns;
        let identity = &graph[graph[table].identity].columns;
        let written: Vec<_> = (0..columns.len()).filter(|&at| graph[table].copied[at]).collect();
        // `part` gets a column's number among `positions`, its name as SQL, and the column.
        let each =
            |positions: &[usize], between: &str, part: &dyn Fn(usize, &str, &Column) -> String| {
                let part = |(number, &at): (usize, &usize)| {
                    part(number + 1, &quote(&columns[at].name), &columns[at])
                };
                positions.iter().enumerate().map(part).collect::<Vec<_>>().join(between)
            };
        let typed = |element: &str, column: &Column| {
            format!("({}::{})", as_text(encoding, element), column_type(catalog, column))
        };
        let unnest = |positions: &[usize]| {
            let arrays = each(positions, ", ", &|n, _, _| texts_parameter(encoding, n));
            format!("unnest({arrays}) u({})", each(positions, ", ", &|n, _, _| format!("c{n}")))
        };
        let equal = |element: &dyn Fn(usize) -> String| {
            each(identity, " AND ", &|n, name, column| {
                format!("t.{name} {} {}", operator(catalog, column), typed(&element(n), column))
            })
        };
        let delete = format!(
            "DELETE FROM {name} t USING {} WHERE {}",
            unnest(identity),
            equal(&|n| format!("u.c{n}"))
        );
        let names = each(&written, ", ", &|_, name, _| name.into());
        // Without an alias, a table named `excluded` would be ambiguous.
        let upsert = format!(
            "INSERT INTO {name} AS t ({names}) SELECT {} FROM {} ON CONFLICT ({}) DO UPDATE SET {}",
            each(&written, ", ", &|n, _, column| typed(&format!("c{n}"), column)),
            unnest(&written),
            each(identity, ", ", &|_, name, _| name.into()),
            each(&written, ", ", &|_, name, _| format!("{name} = excluded.{name}")),
        );
        let element = |array, n| format!("({})[{n}]", texts_parameter(encoding, array));
        let keep = |n, name: &str, column: &Column| {
            let new = typed(&element(2, n), column);
            format!("{name} = CASE WHEN ($1::bool[])[{n}] THEN t.{name} ELSE {new} END")
        };
        let patch = format!(
            "UPDATE {name} t SET {} WHERE {}",
            each(&written, ", ", &keep),
            equal(&|n| element(3, n))
        );
        Ok(Self {
            clear: client.prepare(&format!("DELETE FROM {name}")).await?,
            delete: client.prepare(&delete).await?,
            upsert: client.prepare(&upsert).await?,
            patch: client.prepare(&patch).await?,
            copy: format!(
                "COPY {name} ({names}) FROM STDIN (ENCODING '{}')",
                encoding.on_the_wire()
            ),
            encoding: encoding.clone(),
            table,
            name,
            written,
        })
    }

    /// Appends the calls that carry out `edit`.
    pub fn calls<'a>(&'a self, edit: &'a Edit, calls: &mut Vec<Call<'a>>) {
        let (table, encoding) = (Some(self.table), &self.encoding);
        match edit {
            Edit::Clear => calls.push((&self.clear, Vec::new(), table)),
            Edit::Set(rows) => {
                let gone: Vec<_> =
                    rows.iter().filter(|(_, row)| row.is_none()).map(|(key, _)| key).collect();
                if let Some(first) = gone.first() {
                    let part = |at| texts(encoding, gone.iter().map(|key| key.parts().nth(at)?));
                    calls.push((
                        &self.delete,
                        (0..first.parts().count()).map(part).collect(),
                        table,
                    ));
                }
                if gone.len() < rows.len() {
                    calls.push(self.upsert(&rows.values().flatten()));
                }
            }
            Edit::Patch(key, row) => {
                let written = || self.written.iter().map(|&at| &row[at]);
                let unchanged: Vec<_> = written().map(|datum| *datum == Datum::Unchanged).collect();
                let values = texts(encoding, written().map(Datum::text));
                let arguments = vec![argument(unchanged), values, texts(encoding, key.parts())];
                calls.push((&self.patch, arguments, table));
            }
        }
    }

    /// The call that inserts these rows, or replaces those with the same identity.
    pub fn upsert<'a>(&'a self, rows: &(impl Iterator<Item = &'a Tuple> + Clone)) -> Call<'a> {
        let column = |&at: &usize| texts(&self.encoding, rows.clone().map(|row| row[at].text()));
        (&self.upsert, self.written.iter().map(column).collect(), Some(self.table))
    }

    /// Appends a row in the text format of `COPY`.
    pub fn put_line(&self, row: &Tuple, out: &mut BytesMut) {
        for (&at, left) in self.written.iter().zip((0..self.written.len()).rev()) {
            match row[at].text() {
                None => out.put_slice(b"\\N"),
                Some(text) => {
                    let bytes = self.encoding.encode(text);
                    for part in bytes.split_inclusive(|byte| b"\\\t\n\r".contains(byte)) {
                        let (plain, escape): (_, &[u8]) = match part {
                            [plain @ .., b'\\'] => (plain, b"\\\\"),
                            [plain @ .., b'\t'] => (plain, b"\\t"),
                            [plain @ .., b'\n'] => (plain, b"\\n"),
                            [plain @ .., b'\r'] => (plain, b"\\r"),
                            plain => (plain, b""),
                        };
                        out.put_slice(plain);
                        out.put_slice(escape);
                    }
                }
            }
            out.put_u8(if left == 0 { b'\n' } else { b'\t' });
        }
    }
}

/// The equality operator for the column, as SQL. Only `pg_catalog` is on the writer's
/// `search_path`, so the `=` of an extension's type needs its schema. An array of that type uses
/// the built-in `=`.
fn operator(catalog: &Catalog, column: &Column) -> String {
    let extension = catalog
        .types
        .get(&catalog.base_type(column.type_oid))
        .filter(|found| found.inner.is_none())
        .and_then(|found| found.extension.as_ref());
    match extension.filter(|_| catalog.store_type(column).is_ok()) {
        Some(extension) => format!("OPERATOR({}.=)", quote(&extension.schema)),
        None => "=".into(),
    }
}

/// The statements that change one control table.
pub struct ControlStatements {
    encoding: Encoding,
    delete: Statement,
    insert: Statement,
}

impl ControlStatements {
    pub async fn prepare(client: &Client, key: KeyId, encoding: &Encoding) -> anyhow::Result<Self> {
        let (name, values, value) =
            (control_name(key), texts_parameter(encoding, 1), as_text(encoding, "v"));
        let delete = format!(
            "DELETE FROM {name} USING unnest({values}) u(v) WHERE value = {value}::text COLLATE \"C\""
        );
        let insert = format!(
            "INSERT INTO {name} SELECT {value}, l, u, h \
             FROM unnest({values}, $2::timestamptz[], $3::timestamptz[], $4::int8[]) u(v, l, u, h)"
        );
        let (delete, insert) = (client.prepare(&delete).await?, client.prepare(&insert).await?);
        Ok(Self { encoding: encoding.clone(), delete, insert })
    }

    /// Appends the calls that delete all these values, and then insert those that are complete.
    pub fn calls<'a>(&'a self, rows: &'a [ControlRow], calls: &mut Vec<Call<'a>>) {
        let value = |row: &'a ControlRow| Some(row.value.as_str());
        calls.push((&self.delete, vec![texts(&self.encoding, rows.iter().map(value))], None));
        let complete = || rows.iter().filter(|row| row.complete);
        let arguments = vec![
            texts(&self.encoding, complete().map(value)),
            argument(complete().map(|row| row.usage.map(|usage| usage.0)).collect::<Vec<_>>()),
            argument(complete().map(|row| row.usage.map(|usage| usage.1)).collect::<Vec<_>>()),
            argument(complete().map(|row| row.usage.map(|usage| usage.2)).collect::<Vec<_>>()),
        ];
        calls.extend(complete().next().map(|_| (&self.insert, arguments, None)));
    }
}
