//! The names of all the backend's tables and views. With thousands of them, this is all that is read
//! of those which no statement names.

use std::collections::HashMap;

use serde::Deserialize;

use crate::catalog::CatalogReader;
use crate::config::{Learn, TableName};

const SQL: &str = "
    SELECT json_build_object(
      'oid', c.oid::int8, 'name', json_build_object('schema', nspname, 'name', relname), 'is_view', relkind = 'v',
      'is_owned', pg_has_role(relowner, 'USAGE'),
      'parent', (SELECT inhparent::int8 FROM pg_inherits WHERE inhrelid = c.oid AND relispartition),
      'of_extension', c.oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'))::text
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v') AND relpersistence <> 't'";

#[derive(Deserialize)]
pub struct Entry {
    pub oid: u32,
    pub name: TableName,
    pub is_view: bool,
    /// Whether our role has the privileges of its owner, which publishing it takes.
    pub is_owned: bool,
    /// The table that it is a partition of.
    pub parent: Option<u32>,
    pub of_extension: bool,
}

#[derive(Default)]
pub struct Directory {
    entries: HashMap<u32, Entry>,
    by_name: HashMap<String, Vec<u32>>,
    partitions: HashMap<u32, Vec<u32>>,
}

impl Directory {
    pub async fn read(reader: &CatalogReader) -> anyhow::Result<Self> {
        let mut directory = Self::default();
        for text in reader.texts(SQL, &[]).await? {
            let entry: Entry = serde_json::from_str(&text)?;
            directory.by_name.entry(entry.name.name.clone()).or_default().push(entry.oid);
            if let Some(parent) = entry.parent {
                directory.partitions.entry(parent).or_default().push(entry.oid);
            }
            directory.entries.insert(entry.oid, entry);
        }
        Ok(directory)
    }

    pub fn get(&self, oid: u32) -> Option<&Entry> {
        self.entries.get(&oid)
    }

    /// The tables, without the partitions.
    pub fn tables(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().filter(|entry| !entry.is_view && entry.parent.is_none())
    }

    /// The tables and views of this name, in all schemas.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Entry> + use<'_> {
        self.by_name.get(name).into_iter().flatten().map(|oid| &self.entries[oid])
    }

    /// The table and its partitions at all levels.
    pub fn parts(&self, table: u32) -> Vec<u32> {
        let (mut parts, mut next) = (vec![table], 0);
        while let Some(part) = parts.get(next) {
            parts.extend(self.partitions.get(part).into_iter().flatten());
            next += 1;
        }
        parts
    }

    /// Why `learn` keeps the table out, if it does. A table has the rows of its partitions, so the
    /// exclusion of either one counts for both.
    pub fn prohibition(&self, table: &Entry, learn: &Learn) -> Option<String> {
        let schema = |entry: &Entry| entry.name.schema.clone().unwrap_or_default();
        let ancestors = std::iter::successors(table.parent, |&oid| self.get(oid)?.parent);
        let mut related =
            self.parts(table.oid).into_iter().chain(ancestors).filter_map(|it| self.get(it));
        match related.find(|it| learn.excludes(&schema(it), &it.name.name)) {
            Some(excluded) if excluded.oid == table.oid => Some("[learn] excludes it".into()),
            Some(other) => {
                Some(format!("[learn] excludes {}, with which it shares rows", other.name.short()))
            }
            None => (!learn.allows(&schema(table), &table.name.name))
                .then(|| "[learn] does not include it".into()),
        }
    }
}
