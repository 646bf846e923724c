//! The TOML as it is written, with the place of each value.

use serde::Deserialize;
use toml::{Spanned, Value};

use super::{ColumnName, FillColumn, Place, Problem, Rcc, TableName, suggest};

type Text = Option<Spanned<String>>;

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub backend: Text,
    pub listen: Text,
    pub name: Text,
    pub consistency: Text,
    pub max_staleness: Text,
    pub sample_rate: Option<Spanned<f64>>,
    pub harmless_settings: Vec<String>,
    pub admins: Vec<String>,
    pub max_connections: Option<Spanned<i64>>,
    pub allow_passwordless: bool,
    pub store: Store,
    pub tls: Option<Spanned<Tls>>,
    pub monitor: Option<Monitor>,
    pub web: Option<Spanned<super::web::Written>>,
    pub group: Vec<Spanned<Group>>,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub dir: Option<String>,
    pub url: Text,
    pub bin_dir: Option<String>,
    pub max_size: Text,
    pub memo_size: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    pub listen: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: String,
    pub key: String,
    #[serde(default)]
    pub required: bool,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Group {
    name: Option<String>,
    fill: Vec<Spanned<Value>>,
    rcc: Vec<Spanned<String>>,
    whole: Vec<Spanned<String>>,
    max_fill_rows: Option<Spanned<i64>>,
    recursive: bool,
}

pub fn parse(text: &str) -> Result<File, Problem> {
    toml::from_str(text).map_err(|error| {
        let place = Place(error.span().map_or(0, |span| span.start));
        let message = error.message().trim();
        // serde words it: unknown field `x`, expected one of `a`, `b`
        let mut quoted = message.split('`').skip(1).step_by(2);
        if let (true, Some(key)) = (message.starts_with("unknown field"), quoted.next()) {
            return unknown_key(place, key, &quoted.collect::<Vec<_>>());
        }
        let help = if message.contains("invalid type: map, expected a sequence") {
            "a group starts with [[group]], in double brackets"
        } else {
            "the file is TOML: text goes in \"quotes\", lists in [brackets] with commas"
        };
        Problem::at(place, message, help)
    })
}

fn unknown_key(place: Place, key: &str, known: &[&str]) -> Problem {
    let help = suggest(key, known.iter().copied());
    let help = help.unwrap_or_else(|| format!("the keys here are {}", known.join(", ")));
    Problem::at(place, format!("unknown key {key}"), help)
}

pub fn group(written: Spanned<Group>, index: usize) -> Result<super::Group, Problem> {
    let place = Place::of(&written);
    let written = written.into_inner();
    let name = written.name.unwrap_or_else(|| format!("group{}", index + 1));
    if written.fill.is_empty() && written.rcc.is_empty() && written.whole.is_empty() {
        let help = "give it a fill column, as in fill = [\"customer.id\"], or a whole table";
        return Err(Problem::at(place, format!("group {name} is empty"), help));
    }
    Ok(super::Group {
        name,
        place,
        fill: written.fill.iter().map(fill_column).collect::<Result<_, _>>()?,
        rccs: written.rcc.iter().map(rcc).collect::<Result<_, _>>()?,
        whole: written.whole.iter().map(whole).collect::<Result<_, _>>()?,
        max_fill_rows: count(written.max_fill_rows, "max_fill_rows", 100_000)?,
        recursive: written.recursive,
    })
}

pub fn count(given: Option<Spanned<i64>>, key: &str, default: usize) -> Result<usize, Problem> {
    let Some(given) = given else { return Ok(default) };
    let count = usize::try_from(*given.get_ref()).ok();
    count.filter(|count| (1..=100_000_000).contains(count)).ok_or_else(|| {
        let help = "use a number from 1 to 100000000";
        Problem::at(Place::of(&given), format!("{key} is out of range"), help)
    })
}

fn whole(written: &Spanned<String>) -> Result<(TableName, Place), Problem> {
    let (text, place) = (written.get_ref(), Place::of(written));
    let help = "write table or schema.table";
    let invalid = || Problem::at(place, format!("whole {text:?} is not a table name"), help);
    Ok((TableName::parse(text).ok_or_else(invalid)?, place))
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
