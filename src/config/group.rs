//! The `[[group]]` sections: fill columns, RCCs, whole and watched tables, still by name.

use toml::{Spanned, Value};

use super::file::{self, unknown_key};
use super::names::{ColumnName, TableName};
use super::problem::{Place, Problem};
use super::value::count;

const MAX_FILL_ROWS: usize = 100_000;

/// A cache group as written or learned. The `group` module resolves its names.
#[derive(Clone, PartialEq, Eq)]
pub struct Group {
    pub name: String,
    pub place: Place,
    pub fill: Vec<FillColumn>,
    pub rccs: Vec<Rcc>,
    pub whole: Vec<(TableName, Place)>,
    /// The tables that are published and stamped, but have no rows in the store.
    pub watch: Vec<(TableName, Place)>,
    pub max_fill_rows: usize,
    /// Whether the group permits a heterogeneous cycle.
    pub recursive: bool,
    /// Whether the proxy chose the group itself. Its places then point nowhere.
    pub learned: bool,
}

/// A fill column as written, with the lists that restrict which of its values are loaded.
#[derive(Clone, PartialEq, Eq)]
pub struct FillColumn {
    pub column: ColumnName,
    pub place: Place,
    /// If given, the only values that are loaded. Each has one part per column.
    pub only: Option<Vec<Vec<String>>>,
    pub except: Vec<Vec<String>>,
}

/// An RCC as written: every value of `source` in the store is to be complete in `target`.
#[derive(Clone, PartialEq, Eq)]
pub struct Rcc {
    pub source: ColumnName,
    pub target: ColumnName,
    pub place: Place,
}

impl Group {
    pub fn empty(name: String) -> Self {
        let (fill, rccs, whole, watch) = Default::default();
        let (place, max_fill_rows) = (Place(0), MAX_FILL_ROWS);
        Self {
            name,
            place,
            fill,
            rccs,
            whole,
            watch,
            max_fill_rows,
            recursive: false,
            learned: false,
        }
    }

    /// Every table that the group names, with repetitions.
    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        let fill = self.fill.iter().map(|fill| &fill.column.table);
        let rccs = self.rccs.iter().flat_map(|rcc| [&rcc.source.table, &rcc.target.table]);
        fill.chain(rccs).chain(self.whole.iter().chain(&self.watch).map(|(table, _)| table))
    }
}

/// Checks one `[[group]]` section. `index` is its position in the file, which gives it a default
/// name.
pub fn check(written: Spanned<file::Group>, index: usize) -> Result<Group, Problem> {
    let place = Place::of(&written);
    let written = written.into_inner();
    let name = written.name.unwrap_or_else(|| format!("group{}", index + 1));
    if written.fill.len() + written.rcc.len() + written.whole.len() + written.watch.len() == 0 {
        let help = "give it a fill column, as in fill = [\"customer.id\"], or a whole table";
        return Err(Problem::at(place, format!("group {name} is empty"), help));
    }
    Ok(Group {
        name,
        place,
        fill: written.fill.iter().map(fill_column).collect::<Result<_, _>>()?,
        rccs: written.rcc.iter().map(rcc).collect::<Result<_, _>>()?,
        whole: tables("whole", &written.whole)?,
        watch: tables("watch", &written.watch)?,
        max_fill_rows: count(written.max_fill_rows, "max_fill_rows", MAX_FILL_ROWS)?,
        recursive: written.recursive,
        learned: false,
    })
}

fn tables(key: &str, written: &[Spanned<String>]) -> Result<Vec<(TableName, Place)>, Problem> {
    let table = |written: &Spanned<String>| {
        let (text, place) = (written.get_ref(), Place::of(written));
        let help = "write table or schema.table";
        let invalid = || Problem::at(place, format!("{key} {text:?} is not a table name"), help);
        Ok((TableName::parse(text).ok_or_else(invalid)?, place))
    };
    written.iter().map(table).collect()
}

fn rcc(written: &Spanned<String>) -> Result<Rcc, Problem> {
    let (text, place) = (written.get_ref(), Place::of(written));
    let help = "write \"table.column -> table.column\", or \"table(a, b) -> table(c, d)\"";
    let invalid = || Problem::at(place, format!("rcc {text:?} cannot be read"), help);
    let (source, target) = ColumnName::parse_pair(text).ok_or_else(invalid)?;
    Ok(Rcc { source, target, place })
}

fn fill_column(written: &Spanned<Value>) -> Result<FillColumn, Problem> {
    let place = Place::of(written);
    let help =
        "write \"table.column\", \"table(a, b)\" or { column = \"table.column\", only = [1, 2] }";
    let invalid = || Problem::at(place, format!("fill {} cannot be read", written.get_ref()), help);
    let name = |value: &Value| value.as_str().and_then(ColumnName::parse).ok_or_else(invalid);
    let Value::Table(table) = written.get_ref() else {
        return Ok(FillColumn {
            column: name(written.get_ref())?,
            place,
            only: None,
            except: vec![],
        });
    };
    let known = ["column", "only", "except"];
    if let Some(key) = table.keys().find(|key| !known.contains(&key.as_str())) {
        return Err(unknown_key(place, key, &known));
    }
    if table.contains_key("only") && table.contains_key("except") {
        return Err(Problem::at(
            place,
            "a fill column has both only and except",
            "keep one of them",
        ));
    }
    let list = |key| table.get(key).map(|list| values(list).ok_or_else(invalid)).transpose();
    Ok(FillColumn {
        column: name(table.get("column").ok_or_else(invalid)?)?,
        place,
        only: list("only")?,
        except: list("except")?.unwrap_or_default(),
    })
}

/// Reads an `only` or `except` list, each of whose items is a value or an array of a key's parts.
fn values(list: &Value) -> Option<Vec<Vec<String>>> {
    let part = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Datetime(time) => Some(time.to_string()),
        Value::Array(_) | Value::Table(_) => None,
        other => Some(other.to_string()),
    };
    let tuple = |value: &Value| match value {
        Value::Array(parts) => parts.iter().map(part).collect(),
        single => Some(vec![part(single)?]),
    };
    list.as_array()?.iter().map(tuple).collect()
}
