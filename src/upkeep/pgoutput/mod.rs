//! The messages of PostgreSQL's `pgoutput` plugin, version 1, and their meaning for our tables.

mod tag;

use hashbrown::HashMap;

use super::core::{Change, Kind, identity};
use crate::catalog::{Encoding, Lsn};
use crate::group::{Graph, TableId};
use crate::store::{Datum, Tuple};
use crate::wire::frame::{Fields, Malformed};

/// A `pgoutput` message, with only the fields that the cache needs.
#[derive(Debug)]
pub enum Message {
    Begin {
        xid: u32,
    },
    Commit {
        end: Lsn,
    },
    /// Comes before a table's first change, and again whenever its definition may have changed.
    Relation {
        oid: u32,
        columns: Vec<(String, u32)>,
    },
    /// An insert or an update. `old` is sent only if the identity changed or is in TOAST storage.
    Put {
        oid: u32,
        old: Option<Tuple>,
        new: Tuple,
    },
    Delete {
        oid: u32,
        old: Tuple,
    },
    Truncate(Vec<u32>),
    Other,
}

impl Message {
    /// The OIDs of the tables whose rows it changes.
    pub fn changed_tables(&self) -> &[u32] {
        match self {
            Self::Put { oid, .. } | Self::Delete { oid, .. } => std::slice::from_ref(oid),
            Self::Truncate(oids) => oids,
            _ => &[],
        }
    }

    pub fn read(bytes: &[u8], encoding: &Encoding) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        Ok(match fields.u8()? {
            tag::BEGIN => fields.bytes(16).and(fields.u32()).map(|xid| Self::Begin { xid })?,
            tag::COMMIT => {
                fields.bytes(9).and(fields.u64()).map(|end| Self::Commit { end: Lsn(end) })?
            }
            tag::RELATION => {
                let (oid, _schema, _name, _identity) =
                    (fields.u32()?, fields.string()?, fields.string()?, fields.u8()?);
                let column = |fields: &mut Fields<'_>| {
                    let (_flags, name, type_oid, _modifier) =
                        (fields.u8()?, fields.text()?, fields.u32()?, fields.u32()?);
                    Ok((name, type_oid))
                };
                Self::Relation { oid, columns: fields.list(column)? }
            }
            tag::INSERT | tag::UPDATE => {
                let (oid, has_old) = (fields.u32()?, fields.0.first() != Some(&tag::NEW_TUPLE));
                let old = has_old.then(|| tuple(&mut fields, encoding)).transpose()?;
                Self::Put { oid, old, new: tuple(&mut fields, encoding)? }
            }
            tag::DELETE => Self::Delete { oid: fields.u32()?, old: tuple(&mut fields, encoding)? },
            tag::TRUNCATE => {
                let (count, _options) = (fields.u32()?, fields.u8()?);
                Self::Truncate((0..count).map(|_| fields.u32()).collect::<Result<_, _>>()?)
            }
            tag::ORIGIN | tag::TYPE | tag::MESSAGE => Self::Other,
            _ => return Err(Malformed),
        })
    }
}

fn tuple(fields: &mut Fields<'_>, encoding: &Encoding) -> Result<Tuple, Malformed> {
    fields.u8()?;
    fields.list(|fields| match fields.u8()? {
        tag::NULL => Ok(Datum::Null),
        tag::UNCHANGED_TOAST => Ok(Datum::Unchanged),
        tag::TEXT => Ok(encoding
            .decode(fields.value()?.ok_or(Malformed)?)
            .map_or(Datum::Illegible, Datum::Text)),
        _ => Err(Malformed),
    })
}

/// How the stream lays out each table's rows.
#[derive(Default)]
pub struct Layouts {
    streamed: HashMap<u32, Vec<(String, u32)>>,
    /// The cached tables, and whether the stream's layout is the catalog's.
    tables: HashMap<u32, (TableId, bool)>,
}

impl Layouts {
    /// Compares all layouts with a new graph's.
    pub fn rebind(&mut self, graph: &Graph) {
        self.tables.clear();
        graph.table_ids().for_each(|table| self.compare(graph, table));
    }

    fn compare(&mut self, graph: &Graph, table: TableId) {
        let relation = &graph[table].relation;
        let sent = relation.columns.iter().filter(|column| column.computed().is_none());
        // Unless the backend converts the stream, its column names are in the backend's encoding
        // while the catalog's are in UTF-8, so only their ASCII characters are compared. A rename
        // that this overlooks is still caught, because the table is held until a heartbeat has
        // checked the catalog.
        let legible = |name: &str| -> String {
            name.chars()
                .filter(|c| c.is_ascii() || matches!(graph.encoding, Encoding::Converted))
                .collect()
        };
        let fits = |streamed: &Vec<(String, u32)>| {
            streamed
                .iter()
                .map(|(name, oid)| (legible(name), *oid))
                .eq(sent.map(|column| (legible(&column.name), column.type_oid)))
        };
        let fits = self.streamed.get(&relation.oid).is_some_and(fits);
        self.tables.insert(relation.oid, (table, fits));
    }

    /// Records the columns that a `Relation` message gives for a table.
    pub fn announce(&mut self, graph: &Graph, oid: u32, columns: Vec<(String, u32)>) {
        self.streamed.insert(oid, columns);
        if let Some(table) = graph.table_of(oid) {
            self.compare(graph, table);
        }
    }

    /// Appends what a message means for the cached tables.
    pub fn translate(&self, graph: &Graph, message: Message, changes: &mut Vec<Change>) {
        let (oid, old, new) = match message {
            Message::Put { oid, old, new } => (oid, old, Some(new)),
            Message::Delete { oid, old } => (oid, Some(old), None),
            Message::Truncate(oids) => {
                let tables = oids.iter().filter_map(|oid| self.tables.get(oid));
                return changes
                    .extend(tables.map(|&(table, _)| Change { table, kind: Kind::Truncate }));
            }
            _ => return,
        };
        if let Some(&(table, fits)) = self.tables.get(&oid) {
            let kind = fits.then(|| kind(graph, table, old, new)).flatten();
            changes.push(Change { table, kind: kind.unwrap_or(Kind::Unreadable) });
        }
    }
}

/// Turns the streamed old and new rows into a change of rows with the catalog's columns. Columns
/// that the store computes or does not copy become NULL. Returns `None` if the rows are unreadable.
fn kind(graph: &Graph, table: TableId, old: Option<Tuple>, new: Option<Tuple>) -> Option<Kind> {
    let columns = &graph[table].relation.columns;
    let widen = |mut row: Tuple| {
        for (at, _) in columns.iter().enumerate().filter(|(_, column)| column.computed().is_some())
        {
            row.insert(at.min(row.len()), Datum::Null);
        }
        for (datum, _) in row.iter_mut().zip(&graph[table].copied).filter(|(_, copied)| !**copied) {
            *datum = Datum::Null;
        }
        row
    };
    let (old, new) = (old.map(widen), new.map(widen));
    if old.iter().chain(&new).any(|row| row.len() != columns.len())
        || new.iter().flatten().any(|datum| *datum == Datum::Illegible)
    {
        return None;
    }
    let Some(mut row) = new else {
        return identity(graph, table, &old?).map(Kind::Delete);
    };
    for (datum, before) in row.iter_mut().zip(old.iter().flatten()) {
        // The old row has NULL in the columns outside the replica identity.
        if *datum == Datum::Unchanged && before.text().is_some() {
            datum.clone_from(before);
        }
    }
    identity(graph, table, &row)?;
    Some(Kind::Put { old: identity(graph, table, old.as_ref().unwrap_or(&row))?, row })
}

#[cfg(test)]
mod tests;
