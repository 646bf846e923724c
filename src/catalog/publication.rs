//! The publication from which the change stream comes, as the backend's catalog describes it.

use serde::Deserialize;

#[derive(Deserialize, Default, Clone)]
pub struct Publication {
    /// Whether it publishes all four kinds of change, with partitions under their root's name.
    pub complete: bool,
    /// Changes with its options.
    pub version: String,
    /// Whether it has tables that it does not list: all, or those of a schema.
    pub unlisted: bool,
    pub tables: Vec<Published>,
}

#[derive(Deserialize, Clone)]
pub struct Published {
    pub oid: u32,
    /// The OID of its place in the list, which is new each time that it is added.
    pub entry: u32,
    pub spelled: String,
    pub refuses_updates: bool,
    /// Whether a row filter or a column list applies.
    pub filtered: bool,
}
