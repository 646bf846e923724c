//! Names of tables and columns, written as in SQL: folded to lower case unless double-quoted.

use std::fmt;

use serde::{Deserialize, Serialize};

/// `[schema.]table`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

/// `[schema.]table.column` or `[schema.]table(a, b)`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnName {
    pub table: TableName,
    pub columns: Vec<String>,
}

impl TableName {
    pub fn parse(text: &str) -> Option<Self> {
        let mut reader = Reader(text);
        let table = Self::from_path(reader.separated(".")?)?;
        reader.at_end().then_some(table)
    }

    /// The name as messages show it, without the schema if that is `public`.
    pub fn short(&self) -> Self {
        Self {
            schema: self.schema.clone().filter(|schema| schema != "public"),
            name: self.name.clone(),
        }
    }

    /// Takes the parts of a dotted name, of which there must be one or two.
    pub fn from_path(mut path: Vec<String>) -> Option<Self> {
        let (name, schema) = (path.pop()?, path.pop());
        path.is_empty().then_some(Self { schema, name })
    }
}

impl ColumnName {
    pub fn parse(text: &str) -> Option<Self> {
        let mut reader = Reader(text);
        let column = reader.column()?;
        reader.at_end().then_some(column)
    }

    /// Reads `source -> target`.
    pub fn parse_pair(text: &str) -> Option<(Self, Self)> {
        let mut reader = Reader(text);
        let source = reader.column()?;
        let target = reader.eat("->").then(|| reader.column())??;
        reader.at_end().then_some((source, target))
    }
}

/// The text that has yet to be read.
struct Reader<'a>(&'a str);

impl Reader<'_> {
    fn at_end(&self) -> bool {
        self.0.trim().is_empty()
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.0.trim_start().strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn name(&mut self) -> Option<String> {
        let mut name = String::new();
        if self.eat("\"") {
            loop {
                let (part, rest) = self.0.split_once('"')?;
                name.push_str(part);
                self.0 = rest.strip_prefix('"').unwrap_or(rest);
                if self.0.len() == rest.len() {
                    break;
                }
                name.push('"');
            }
        } else {
            let text = self.0.trim_start();
            let inside = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
            let (word, rest) = text.split_at(text.find(|c| !inside(c)).unwrap_or(text.len()));
            (name, self.0) = (word.to_ascii_lowercase(), rest);
        }
        (!name.is_empty()).then_some(name)
    }

    fn separated(&mut self, mark: &str) -> Option<Vec<String>> {
        let mut names = vec![self.name()?];
        while self.eat(mark) {
            names.push(self.name()?);
        }
        Some(names)
    }

    fn column(&mut self) -> Option<ColumnName> {
        let mut path = self.separated(".")?;
        let columns = if self.eat("(") {
            self.separated(",").filter(|_| self.eat(")"))?
        } else {
            vec![path.pop()?]
        };
        Some(ColumnName { table: TableName::from_path(path)?, columns })
    }
}

/// A name as SQL text.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A name as people write it in the configuration. Keywords stay bare, so this is not for SQL.
pub fn quote_if_needed(name: &str) -> String {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    if name.chars().all(plain) { name.into() } else { quote(name) }
}

/// A string as SQL text, whatever `standard_conforming_strings` is.
pub fn quote_literal(text: &str) -> String {
    postgres_protocol::escape::escape_literal(text)
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", quote_if_needed(schema))?;
        }
        f.write_str(&quote_if_needed(&self.name))
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns: Vec<_> = self.columns.iter().map(|name| quote_if_needed(name)).collect();
        match &columns[..] {
            [column] => write!(f, "{}.{column}", self.table),
            _ => write!(f, "{}({})", self.table, columns.join(", ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_sql() {
        for (written, read) in [
            ("Film.ID", Some("film.id")),
            (" archive . print ( Studio,code ) ", Some("archive.print(studio, code)")),
            (r#""A ""b"" -> c"."X""#, Some(r#""A ""b"" -> c"."X""#)),
            ("film", None),
            ("a.b.c.d", None),
            ("film(a,)", None),
            ("film.id extra", None),
        ] {
            assert_eq!(ColumnName::parse(written).map(|name| name.to_string()).as_deref(), read);
        }
        assert_eq!(ColumnName::parse_pair("a.b->c.d"), ColumnName::parse_pair("A.B  ->\tC.D"));
        assert!(ColumnName::parse_pair("a.b->c.d").is_some());
    }
}
