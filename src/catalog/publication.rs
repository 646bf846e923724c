//! The publication from which the change stream comes, as the backend's catalog describes it.

use serde::Deserialize;

/// The publication that has the proxy's name.
#[derive(Deserialize, Default, Clone)]
pub struct Publication {
    /// Whether it publishes all four kinds of change, with partitions under their root's name.
    pub complete: bool,
    /// The `xmin` of its catalog row, which changes whenever its options do.
    pub version: String,
    /// Whether it has tables that it does not list: all, or those of a schema.
    pub unlisted: bool,
    pub tables: Vec<Published>,
}

/// A table that the publication lists by name.
#[derive(Deserialize, Clone)]
pub struct Published {
    pub oid: u32,
    /// The OID of its row in `pg_publication_rel`, which is new each time that the table is added.
    pub entry: u32,
    /// The table's name as SQL.
    pub spelled: String,
    /// Whether PostgreSQL refuses updates of the table while it is published.
    pub refuses_updates: bool,
    /// Whether a row filter or a column list applies.
    pub filtered: bool,
}
