//! Catalogs for tests of code that does no I/O.

use std::sync::Arc;

use super::relation::Index;
use super::{Catalog, Column, Mirrored, Relation, Type, oid};

/// Builds a catalog from lines such as `film: id, title text, code unique, year indexed`. The first column is
/// the primary key, and a column without a type is an integer.
pub fn catalog(tables: &str) -> Catalog {
    let types = [("int4", oid::INT4), ("text", oid::TEXT), ("date", oid::DATE), ("float8", 701)];
    let mut catalog = Catalog {
        search_path: vec!["public".into()],
        mirrored: Mirrored { default_collation: true, ..Mirrored::default() },
        immutable_functions: ["count", "sum", "max", "lower", "row_number"].map(Into::into).into(),
        volatile_functions: ["random", "nextval", "set_config"].map(Into::into).into(),
        built_in_calls: "count sum max lower row_number random nextval set_config = < > + *"
            .split(' ')
            .map(Into::into)
            .collect(),
        ..Catalog::default()
    };
    for (name, oid) in types {
        let schema = "pg_catalog".into();
        catalog.types.insert(oid, Type { schema, name: name.into(), kind: 'b', ..Type::default() });
    }
    for (line, oid) in tables.lines().filter(|line| !line.trim().is_empty()).zip(20000..) {
        let (name, columns) = line.split_once(':').unwrap();
        let mut relation = Relation {
            oid,
            schema: "public".into(),
            name: name.trim().into(),
            kind: 'r',
            readable: true,
            logged: true,
            replica_identity: 'd',
            ..Relation::default()
        };
        for (column, number) in columns.split(',').zip(1..) {
            let words: Vec<_> = column.split_whitespace().collect();
            let (spelled, type_oid) =
                types.into_iter().find(|(name, _)| words[1..].contains(name)).unwrap_or(types[0]);
            let (name, spelled) = (words[0].into(), spelled.into());
            relation.columns.push(Column { number, name, type_oid, spelled, ..Column::default() });
            let unique = number == 1 || words.contains(&"unique");
            if unique || words.contains(&"indexed") {
                let (columns, primary) = (vec![number], number == 1);
                relation.indexes.push(Index {
                    columns,
                    unique,
                    primary,
                    method: "btree".into(),
                    ..Index::default()
                });
            }
        }
        catalog.table_names.push(relation.name.clone());
        catalog.namesakes.insert(relation.name.clone(), vec![relation.schema.clone()]);
        catalog.relations.push(Arc::new(relation));
    }
    catalog.plain_names.store(Arc::new(catalog.table_names.iter().cloned().collect()));
    catalog
}
