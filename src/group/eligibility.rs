//! What a table must be like for the stream to report all its changes, and for the store to hold
//! its rows.

use std::sync::Arc;

use super::graph::{Exclusion, Graph};
use crate::catalog::{Catalog, Relation};
use crate::config::{TableName, quote, suggest};

/// What is wrong, and the remedy.
pub type Fault = (String, String);

/// The relation that the configuration means by `name`.
pub fn resolve<'c>(catalog: &'c Catalog, name: &TableName) -> Result<&'c Arc<Relation>, Fault> {
    catalog.resolve(name, &catalog.search_path).ok_or_else(|| {
        let elsewhere = catalog.namesakes.get(&name.name).and_then(|homes| homes.first());
        let help = elsewhere.map(|schema| format!("did you mean {schema}.{}?", name.name));
        let help =
            help.or_else(|| suggest(&name.name, catalog.table_names.iter().map(String::as_str)));
        let general = "check the name, its schema, and the database in the backend URL";
        (format!("there is no table {name}"), help.unwrap_or(general.into()))
    })
}

fn fault<T>(relation: &Relation, message: &str, help: &str) -> Result<T, Fault> {
    Err((format!("{} {message}", relation.label()), help.into()))
}

/// Fails if the table cannot be published beside those of `graph`, be it to cache or to watch it.
fn check_published(catalog: &Catalog, graph: &Graph, relation: &Relation) -> Result<(), Fault> {
    let quoted = relation.quoted();
    let fault = |message: &str, help: &str| fault(relation, message, help);
    let overlaps = || {
        relation.ancestors.iter().any(|&oid| graph.relation(oid).is_some())
            || (relation.kind == 'p'
                && graph.published().any(|other| other.ancestors.contains(&relation.oid)))
    };
    if !matches!(relation.kind, 'r' | 'p') {
        fault("is not a table", "name tables; a view over cached tables needs no entry")
    } else if !relation.logged {
        let help = format!("run ALTER TABLE {quoted} SET LOGGED");
        fault("is unlogged or has such a partition, so its changes are not streamed", &help)
    } else if relation.inherited {
        fault("has tables that inherit from it", "cache those, or use partitioning")
    } else if overlaps() {
        fault("overlaps another cached table", "cache a partition or its parent, not both")
    } else if !relation.readable {
        let role = quote(&catalog.server.role);
        let help = format!(
            "run GRANT USAGE ON SCHEMA {} TO {role}; GRANT SELECT ON {quoted} TO {role};\n\
             under row security, also ALTER ROLE {role} BYPASSRLS;",
            quote(&relation.schema)
        );
        fault(&format!("cannot be read in full by role {role}"), &help)
    } else {
        Ok(())
    }
}

/// The columns of the table's replica identity, if it can be cached beside those of `graph`.
pub fn check_cached(
    catalog: &Catalog,
    graph: &Graph,
    relation: &Relation,
) -> Result<Vec<usize>, Fault> {
    check_published(catalog, graph, relation)?;
    let streamed =
        |columns: &Vec<usize>| columns.iter().all(|&at| relation.columns[at].generated.is_none());
    match relation.identity().and_then(|index| relation.positions(index)).filter(streamed) {
        Some(columns) => Ok(columns),
        None => fault(
            relation,
            "has no replica identity that names one row",
            &format!(
                "give it a primary key that is not deferrable or generated, with REPLICA IDENTITY DEFAULT,\n\
                 or run ALTER TABLE {} REPLICA IDENTITY USING INDEX a_unique_index",
                relation.quoted()
            ),
        ),
    }
}

/// Fails if the table cannot be watched beside those of `graph`. No row of it is ever named, so any
/// replica identity will do under which PostgreSQL lets it be updated.
pub fn check_watched(catalog: &Catalog, graph: &Graph, relation: &Relation) -> Result<(), Fault> {
    check_published(catalog, graph, relation)?;
    if relation.refuses_updates && relation.identity().is_none() && relation.replica_identity != 'f'
    {
        let help = format!(
            "give it a primary key, or run ALTER TABLE {} REPLICA IDENTITY FULL, \
             and the same for its partitions",
            relation.quoted()
        );
        let message = "has no replica identity, so publishing it would make its updates fail";
        return fault(relation, message, &help);
    }
    Ok(())
}

/// Why the table must not be published although the configuration is right, if there is a reason.
pub fn unpublishable(relation: &Arc<Relation>) -> Option<Exclusion> {
    let (why, help) = if relation.refuses_updates {
        (
            "its replica identity has a generated column that cannot be published, so publishing it would make its updates fail",
            format!(
                "run ALTER TABLE {} REPLICA IDENTITY DEFAULT, and the same for its partitions",
                relation.quoted()
            ),
        )
    } else if relation.ancestor_published_unlisted {
        (
            "the publication has its parent as one of all tables or of a schema, and sends its changes under that name",
            "cache the parent, or give the proxy a name whose publication lists its tables".into(),
        )
    } else {
        return None;
    };
    Some(Exclusion { relation: Arc::clone(relation), why: why.into(), help })
}

/// Why the table cannot be cached although the configuration is right, if there is a reason.
pub fn uncachable(catalog: &Catalog, relation: &Arc<Relation>) -> Option<Exclusion> {
    let identity = relation.identity().and_then(|index| relation.positions(index))?;
    let mut identity = identity.into_iter().map(|at| &relation.columns[at]);
    let (why, help) = if let Some(column) = identity.find(|it| !catalog.can_name_rows(it)) {
        (
            format!(
                "its key has the type {}, whose text may not always name the same row",
                column.spelled
            ),
            format!(
                "run ALTER TABLE {} REPLICA IDENTITY USING INDEX a_unique_index, on other columns",
                relation.quoted()
            ),
        )
    } else if let Some(exclusion) = unpublishable(relation) {
        return Some(exclusion);
    } else if relation.columns.iter().any(|column| !catalog.encoding().keeps(&column.name)) {
        (
            "the name of one of its columns has no exact form in UTF-8".into(),
            "rename that column".into(),
        )
    } else {
        return None;
    };
    Some(Exclusion { relation: Arc::clone(relation), why, help })
}

/// What keeps the table from being cached, whatever else is.
pub fn obstacle(catalog: &Catalog, relation: &Arc<Relation>) -> Option<Fault> {
    let fault = check_cached(catalog, &Graph::default(), relation).err();
    fault.or_else(|| uncachable(catalog, relation).map(|it| (it.why, it.help)))
}

pub fn can_watch(catalog: &Catalog, relation: &Arc<Relation>) -> bool {
    check_watched(catalog, &Graph::default(), relation).is_ok() && unpublishable(relation).is_none()
}
