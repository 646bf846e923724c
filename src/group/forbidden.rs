//! `exclude` is absolute: no group, written or learned, can bring in a table that it names.

use super::bind::bind;
use super::graph::Graph;
use crate::catalog::Catalog;
use crate::config::{Config, Group, Problem};

/// Builds the graph of the configuration's groups. One that names an excluded table is suspended.
///
/// This needs the catalog, since `exclude = ["vault.*"]` forbids `whole = ["key"]` only if that name
/// is found in `vault`.
pub fn bind_config(config: &Config, catalog: &Catalog) -> Graph {
    let (mut allowed, mut suspended) = (Vec::new(), Vec::new());
    for group in &config.groups {
        match excluded_table(config, group, catalog) {
            Some(problem) => suspended.push((group.name.clone(), problem)),
            None => allowed.push(group.clone()),
        }
    }
    let mut graph = bind(&allowed, catalog);
    graph.suspended.extend(suspended);
    graph
}

fn excluded_table(config: &Config, group: &Group, catalog: &Catalog) -> Option<Problem> {
    let learn = config.learn.as_ref().filter(|learn| !learn.exclude.is_empty())?;
    let mut tables = group.tables().filter_map(|name| catalog.resolve(name, &catalog.search_path));
    let table = tables.find(|table| learn.excludes(&table.schema, &table.name))?.label();
    let message = format!("group {} names table {table}, which [learn] excludes", group.name);
    Some(Problem::at(group.place, message, "take the table out of the group, or out of exclude"))
}
