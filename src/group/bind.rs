//! Resolving the configuration's names against the catalog, and everything that can be wrong there.

use std::collections::HashSet;
use std::sync::Arc;

use super::graph::{CacheTable, Exclusion, FillColumn, Graph, KeyColumn, KeyId, TableId};
use super::zones::{self, GroupProblem, WrittenRcc};
use crate::catalog::{Catalog, Key, KeyClass, Relation};
use crate::config::{self, ColumnName, Problem, TableName, quote, suggest};

/// Builds the graph of all groups that fit the catalog. The others are listed as suspended.
///
/// It works in rounds. Each round either suspends a group, or excludes some tables, and the next
/// starts again without them, until a round finds nothing to leave out.
pub fn bind(groups: &[config::Group], catalog: &Catalog) -> Graph {
    let mut suspended: Vec<(String, Problem)> = Vec::new();
    let mut excluded = Vec::new();
    // The tables of the previous round's graph. Excluding one may leave others with nothing to fill
    // them.
    let mut bound = Vec::new();
    loop {
        let active =
            groups.iter().filter(|group| suspended.iter().all(|(name, _)| *name != group.name));
        let before = std::mem::take(&mut bound);
        match bind_all(active, catalog, &excluded) {
            Ok(graph) => {
                bound.extend(graph.tables.iter().map(|table| Arc::clone(&table.relation)));
                let mut more: Vec<_> =
                    graph.tables.iter().filter_map(|table| exclusion(catalog, table)).collect();
                if more.is_empty() {
                    let is_new = |it: &Exclusion| {
                        excluded.iter().all(|old| old.relation.oid != it.relation.oid)
                    };
                    more.extend(unfilled_tables(&graph, before).filter(is_new));
                }
                if more.is_empty() {
                    return Graph { suspended, excluded, ..graph };
                }
                excluded.extend(more);
            }
            Err((group, problem)) => suspended.push((group.name.clone(), problem)),
        }
    }
}

/// Why the table cannot be cached although the configuration is right, if there is such a reason.
fn exclusion(catalog: &Catalog, table: &CacheTable) -> Option<Exclusion> {
    let relation = &table.relation;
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
    } else if relation.refuses_updates {
        (
            "its replica identity has a generated column that cannot be published, so publishing it would make its updates fail".into(),
            format!("run ALTER TABLE {} REPLICA IDENTITY DEFAULT, and the same for its partitions", relation.quoted()),
        )
    } else if relation.ancestor_published_unlisted {
        (
            "the publication has its parent as one of all tables or of a schema, and sends its changes under that name".into(),
            "cache the parent, or give the proxy a name whose publication lists its tables".into(),
        )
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

/// Those of `tables` that no fill column leads to any more, because a table on the way is excluded.
fn unfilled_tables(graph: &Graph, tables: Vec<Arc<Relation>>) -> impl Iterator<Item = Exclusion> {
    let filled = graph.reach(graph.fill_keys());
    let is_unfilled = move |relation: &Arc<Relation>| {
        filled.iter().all(|&key| graph[graph[key].table].relation.oid != relation.oid)
    };
    tables.into_iter().filter(is_unfilled).map(|relation| Exclusion {
        relation,
        why: "only a table that is not cached leads to it".into(),
        help: "give it a fill column, or list it under whole".into(),
    })
}

/// One round of [`bind`]: the graph of `groups` without the `excluded` tables, or the first
/// problem.
fn bind_all<'a>(
    groups: impl Iterator<Item = &'a config::Group>,
    catalog: &Catalog,
    excluded: &[Exclusion],
) -> Result<Graph, GroupProblem<'a>> {
    let graph = Graph { encoding: catalog.encoding(), ..Graph::default() };
    let mut binder = Binder { catalog, excluded, graph, rccs: Vec::new() };
    for group in groups {
        binder.group(group).map_err(|problem| (group, problem))?;
    }
    let Binder { mut graph, rccs, .. } = binder;
    let filled = graph.reach(graph.key_ids().filter(|&key| !graph[key].fill.is_empty()));
    // A table that nothing fills is the configuration's fault only while no table is excluded.
    // After that it may result from an exclusion, which `unfilled_tables` deals with.
    for rcc in rccs.iter().filter(|_| excluded.is_empty()) {
        let table = graph[rcc.source].table;
        if filled.iter().all(|&key| graph[key].table != table) {
            let name = graph[table].relation.label();
            let help = format!(
                "give {name} a fill column, list it under whole, or add an rcc that leads to it"
            );
            return Err((
                rcc.group,
                Problem::at(rcc.place, format!("nothing fills table {name}"), help),
            ));
        }
    }
    zones::assign(&mut graph, &rccs)?;
    // A key that is no fill column has no row limit of its own. Its pending values are loaded on
    // behalf of the fill columns above it, so it gets the largest of their limits.
    for key in graph.key_ids() {
        let limit = graph[key].max_fill_rows;
        for below in graph.reach([key]) {
            let below = &mut graph.keys[below.0];
            if below.fill.is_empty() {
                below.max_fill_rows = below.max_fill_rows.max(limit);
            }
        }
    }
    Ok(graph)
}

/// What is wrong, and the remedy.
type Fault = (String, String);

/// Adds groups to a graph, one after the other.
struct Binder<'a, 'c> {
    catalog: &'c Catalog,
    excluded: &'c [Exclusion],
    graph: Graph,
    rccs: Vec<WrittenRcc<'a>>,
}

impl<'a> Binder<'a, '_> {
    fn group(&mut self, group: &'a config::Group) -> Result<(), Problem> {
        let at = |place, what: String| {
            move |(message, help): Fault| Problem::at(place, format!("{what}: {message}"), help)
        };
        let (catalog, excluded) = (self.catalog, self.excluded);
        let stays = |name: &TableName| {
            let oid = catalog.resolve(name, &catalog.search_path).map(|relation| relation.oid);
            excluded.iter().all(|table| Some(table.relation.oid) != oid)
        };
        for fill in group.fill.iter().filter(|fill| stays(&fill.column.table)) {
            let what = format!("fill \"{}\"", fill.column);
            self.fill(fill, group).map_err(at(fill.place, what))?;
        }
        for (name, place) in group.whole.iter().filter(|(name, _)| stays(name)) {
            let table = self.table(name).map_err(at(*place, format!("whole \"{name}\"")))?;
            let key = self.key(table, Vec::new());
            self.graph.tables[table.0].whole = Some(key);
            self.add_fill(key, FillColumn::default(), group);
        }
        for rcc in group.rccs.iter().filter(|it| stays(&it.source.table) && stays(&it.target.table))
        {
            let what = format!("rcc \"{} -> {}\"", rcc.source, rcc.target);
            self.rcc(rcc, group).map_err(at(rcc.place, what))?;
        }
        Ok(())
    }

    fn fill(&mut self, fill: &config::FillColumn, group: &config::Group) -> Result<(), Fault> {
        let key = self.column(&fill.column)?;
        let classes = &self.graph[key].classes;
        let value = |parts: &Vec<String>| {
            let normal =
                classes.iter().zip(parts).map(|(class, part)| class.normalise(part, false));
            let value = normal.collect::<Option<Key>>().filter(|_| parts.len() == classes.len());
            value.ok_or_else(|| {
                let help = "write one value per column: numbers plainly, dates as 2024-12-31, \
                    and a timestamptz with its offset";
                (format!("{} is not a value of this column", parts.join(", ")), help.into())
            })
        };
        let set = |values: &Vec<_>| values.iter().map(value).collect::<Result<HashSet<_>, Fault>>();
        let rule = FillColumn {
            only: fill.only.as_ref().map(set).transpose()?,
            except: set(&fill.except)?,
        };
        self.add_fill(key, rule, group);
        Ok(())
    }

    fn add_fill(&mut self, key: KeyId, rule: FillColumn, group: &config::Group) {
        let key = &mut self.graph.keys[key.0];
        key.fill.push(rule);
        key.max_fill_rows = key.max_fill_rows.max(group.max_fill_rows);
    }

    fn rcc(&mut self, rcc: &config::Rcc, group: &'a config::Group) -> Result<(), Fault> {
        let (source, target) = (self.column(&rcc.source)?, self.column(&rcc.target)?);
        if self.graph[source].classes != self.graph[target].classes {
            let types = |key: KeyId| {
                let columns = &self.graph[self.graph[key].table].relation.columns;
                let each = self.graph[key].columns.iter().map(|&at| columns[at].spelled.as_str());
                each.collect::<Vec<_>>().join(", ")
            };
            let help = "both sides need the same number of columns, of the same kinds of type";
            let message =
                format!("the key types do not match: {} and {}", types(source), types(target));
            return Err((message, help.into()));
        }
        if !self.graph[source].targets.contains(&target) {
            self.graph.keys[source.0].targets.push(target);
            self.graph.keys[target.0].sources.push(source);
        }
        self.rccs.push(WrittenRcc { source, target, group, place: rcc.place });
        Ok(())
    }

    /// Finds or adds the key that `name` means, after checking that its columns can be one.
    fn column(&mut self, name: &ColumnName) -> Result<KeyId, Fault> {
        let table = self.table(&name.table)?;
        let columns = &self.graph[table].relation.columns;
        let mut positions = Vec::new();
        for wanted in &name.columns {
            let names = || columns.iter().map(|column| column.name.as_str());
            let position = names().position(|name| name == wanted).ok_or_else(|| {
                let all = || format!("its columns are {}", names().collect::<Vec<_>>().join(", "));
                let message = format!("table {} has no column {wanted}", name.table);
                (message, suggest(wanted, names()).unwrap_or_else(all))
            })?;
            let column = &columns[position];
            if self.catalog.key_class(column).is_none() {
                let why = match (&column.generated, self.catalog.type_class(column.type_oid)) {
                    (Some(_), _) => "is generated, and so not in the change stream".into(),
                    (None, Some(_)) => "has a nondeterministic collation".into(),
                    (None, None) => format!("has the unsupported key type {}", column.spelled),
                };
                let help = format!("use another column; keys can be {}", KeyClass::SUPPORTED);
                return Err((format!("column {wanted} {why}"), help));
            }
            if positions.contains(&position) {
                return Err((format!("column {wanted} is named twice"), "name it once".into()));
            }
            positions.push(position);
        }
        Ok(self.key(table, positions))
    }

    /// Finds or adds the table that `name` means. A new table gets a key for its replica identity,
    /// and one for each unique index that queries can probe.
    fn table(&mut self, name: &TableName) -> Result<TableId, Fault> {
        let catalog = self.catalog;
        let relation = catalog.resolve(name, &catalog.search_path).ok_or_else(|| {
            let elsewhere = catalog.namesakes.get(&name.name).and_then(|homes| homes.first());
            let help = elsewhere.map(|schema| format!("did you mean {schema}.{}?", name.name));
            let help = help
                .or_else(|| suggest(&name.name, catalog.table_names.iter().map(String::as_str)));
            let general = "check the name, its schema, and the database in the backend URL";
            (format!("there is no table {name}"), help.unwrap_or(general.into()))
        })?;
        if let Some(known) = self.graph.table_of(relation.oid) {
            return Ok(known);
        }
        let identity = self.check_table(relation)?;
        let table = TableId(self.graph.tables.len());
        self.graph.tables.push(CacheTable {
            relation: Arc::clone(relation),
            tracked: Vec::new(),
            copied: (relation.columns.iter())
                .map(|column| {
                    column.computed().is_none() && catalog.unlisted_type(column).is_none()
                })
                .collect(),
            identity: KeyId(self.graph.keys.len()),
            keys: Vec::new(),
            whole: None,
            zone: 0,
        });
        self.key(table, identity);
        let comparable = |&at: &usize| catalog.key_class(&relation.columns[at]).is_some();
        for columns in unique_keys(relation).filter(|columns| columns.iter().all(comparable)) {
            self.key(table, columns);
        }
        Ok(table)
    }

    /// The columns of the table's replica identity, if it can be cached.
    fn check_table(&self, relation: &Relation) -> Result<Vec<usize>, Fault> {
        let (name, quoted) = (relation.label(), relation.quoted());
        let fault = |message: &str, help: &str| Err((format!("{name} {message}"), help.into()));
        let related = |other: &CacheTable| {
            other.relation.ancestors.contains(&relation.oid)
                || relation.ancestors.contains(&other.relation.oid)
        };
        if !matches!(relation.kind, 'r' | 'p') {
            return fault(
                "is not a table",
                "name tables; a view over cached tables needs no entry",
            );
        } else if !relation.logged {
            let help = format!("run ALTER TABLE {quoted} SET LOGGED");
            return fault(
                "is unlogged or has such a partition, so its changes are not streamed",
                &help,
            );
        } else if relation.inherited {
            return fault("has tables that inherit from it", "cache those, or use partitioning");
        } else if self.graph.tables.iter().any(related) {
            return fault(
                "overlaps another cached table",
                "cache a partition or its parent, not both",
            );
        } else if !relation.readable {
            let role = quote(&self.catalog.server.role);
            let help = format!(
                "run GRANT USAGE ON SCHEMA {} TO {role}; GRANT SELECT ON {quoted} TO {role};\n\
                 under row security, also ALTER ROLE {role} BYPASSRLS;",
                quote(&relation.schema)
            );
            return fault(&format!("cannot be read in full by role {role}"), &help);
        }
        let streamed = |columns: &Vec<usize>| {
            columns.iter().all(|&at| relation.columns[at].generated.is_none())
        };
        match relation.identity().and_then(|index| relation.positions(index)).filter(streamed) {
            Some(columns) => Ok(columns),
            None => fault(
                "has no replica identity that names one row",
                &format!(
                    "give it a primary key that is not deferrable or generated, with REPLICA IDENTITY DEFAULT,\n\
                     or run ALTER TABLE {quoted} REPLICA IDENTITY USING INDEX a_unique_index"
                ),
            ),
        }
    }

    /// Finds or adds the key of these columns.
    fn key(&mut self, table: TableId, columns: Vec<usize>) -> KeyId {
        if let Some(known) = self.graph.key_of(table, &columns) {
            return known;
        }
        let id = KeyId(self.graph.keys.len());
        let CacheTable { relation, tracked, copied, keys, .. } = &mut self.graph.tables[table.0];
        let class = |&at: &usize| self.catalog.key_class(&relation.columns[at]);
        let mut cell = |at: &usize| {
            tracked.iter().position(|(column, _)| column == at).unwrap_or_else(|| {
                tracked.push((*at, class(at)));
                copied[*at] = true;
                tracked.len() - 1
            })
        };
        keys.push(id);
        self.graph.keys.push(KeyColumn {
            table,
            cells: columns.iter().map(&mut cell).collect(),
            classes: columns.iter().map(class).collect::<Option<_>>().unwrap_or_default(),
            unique: unique_keys(relation)
                .any(|unique| unique.iter().all(|at| columns.contains(at))),
            columns,
            fill: Vec::new(),
            sources: Vec::new(),
            targets: Vec::new(),
            max_fill_rows: 0,
        });
        id
    }
}

fn unique_keys(relation: &Relation) -> impl Iterator<Item = Vec<usize>> {
    relation
        .indexes
        .iter()
        .filter(|index| index.unique)
        .filter_map(|index| relation.positions(index))
}
