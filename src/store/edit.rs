//! Rows, and the changes that the writer makes to the cache tables.

use std::time::SystemTime;

use indexmap::IndexMap;

use crate::catalog::{Encoding, Key};
use crate::group::fill;

/// One column of a row, as text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Datum {
    Null,
    /// A value in TOAST storage that an update left alone, and that the stream therefore omits.
    Unchanged,
    /// Bytes from the stream that are not valid text. The stream's reader passes on no row that has
    /// one.
    Illegible,
    Text(Box<str>),
}

/// A row, with one datum per column of its relation. The columns that are not copied are NULL.
pub type Tuple = Vec<Datum>;

/// Parses the record literal that the SQL of [`fill::line`] returns for a row.
pub fn tuple_of(line: &str, encoding: &Encoding) -> Option<Tuple> {
    let datum = |field: Option<String>| field.map_or(Datum::Null, |text| Datum::Text(text.into()));
    Some(fill::record_fields(&encoding.receive(line)?).into_iter().map(datum).collect())
}

impl Datum {
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

/// The new state of some rows, in the order in which to write them. `None` deletes.
pub type RowStates = IndexMap<Key, Option<Tuple>, foldhash::fast::RandomState>;

/// A change to one cache table. Rows are named by their identity.
#[derive(Debug)]
pub enum Edit {
    /// Deletes all rows.
    Clear,
    /// Inserts, replaces or deletes some rows.
    Set(RowStates),
    /// An update that leaves some columns as they are.
    Patch(Key, Tuple),
}

/// The new state of a value in a control table.
pub struct ControlRow {
    pub value: String,
    pub complete: bool,
    /// When it was loaded and last used, and its hits, if it is a fill value.
    pub usage: Option<(SystemTime, SystemTime, i64)>,
}
