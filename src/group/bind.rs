//! Resolving the groups' names against the catalog, and leaving out what does not fit it.

use std::collections::HashSet;
use std::sync::Arc;

use super::binder::Binder;
use super::eligibility;
use super::graph::{Exclusion, Graph, TableId};
use super::misfit::{Line, Misfit};
use super::zones;
use crate::catalog::{Catalog, Relation};
use crate::config::{Group, Problem};

/// Builds the graph of all groups that fit the catalog.
///
/// A written group that does not is listed as suspended, since its author must know. A learned one
/// only loses the lines at fault: it may be older than a migration, and is soon replaced anyway.
pub fn bind(groups: &[Group], catalog: &Catalog) -> Graph {
    in_rounds(groups.to_vec(), catalog, |group| group.learned)
}

/// Like [`bind`], but no group is suspended.
pub fn bind_leniently(groups: Vec<Group>, catalog: &Catalog) -> Graph {
    in_rounds(groups, catalog, |_| true)
}

/// Each round suspends a group, drops some lines or excludes some tables, and the next starts again
/// without them, until a round finds nothing to leave out.
fn in_rounds(mut groups: Vec<Group>, catalog: &Catalog, is_lenient: fn(&Group) -> bool) -> Graph {
    // Of two lines that clash, the later one is at fault.
    groups.sort_by_key(|group| group.learned);
    let (mut suspended, mut excluded) = (Vec::new(), Vec::new());
    // The tables of the previous round's graph. Excluding one may leave others with nothing to fill
    // them.
    let mut bound = Vec::new();
    loop {
        let before = std::mem::take(&mut bound);
        match bind_all(&groups, catalog, &excluded) {
            Ok(mut graph) => {
                bound.extend(graph.tables.iter().map(|table| Arc::clone(&table.relation)));
                let mut more: Vec<_> =
                    bound.iter().filter_map(|it| eligibility::uncachable(catalog, it)).collect();
                if more.is_empty() {
                    let filled = filled_tables(&graph);
                    let is_lost = |relation: &Arc<Relation>| {
                        graph.table_of(relation.oid).is_none_or(|table| !filled.contains(&table))
                            && excluded.iter().all(|old| old.relation.oid != relation.oid)
                    };
                    more.extend(before.into_iter().filter(is_lost).map(unfilled));
                }
                if more.is_empty() {
                    excluded.append(&mut graph.excluded);
                    return Graph { suspended, excluded, ..graph };
                }
                excluded.extend(more);
            }
            Err(mut misfits) => {
                if let Some(first) = misfits.iter().position(|it| !is_lenient(&groups[it.group])) {
                    let Misfit { group, problem, .. } = misfits.swap_remove(first);
                    suspended.push((groups.remove(group).name, problem));
                    continue;
                }
                misfits.sort_by_key(|misfit| misfit.line);
                for Misfit { group, line, problem } in misfits.into_iter().rev() {
                    tracing::debug!(
                        "group {} loses a line: {}",
                        groups[group].name,
                        problem.message
                    );
                    line.remove_from(&mut groups[group]);
                }
            }
        }
    }
}

/// The exclusion of a table that no fill column leads to, because a table on the way is excluded.
pub fn unfilled(relation: Arc<Relation>) -> Exclusion {
    Exclusion {
        relation,
        why: "only a table that is not cached leads to it".into(),
        help: "give it a fill column, or list it under whole".into(),
    }
}

fn filled_tables(graph: &Graph) -> HashSet<TableId> {
    graph.reach(graph.fill_keys()).into_iter().map(|key| graph[key].table).collect()
}

/// One round of [`bind`]: the graph of `groups` without the `excluded` tables, or some lines that do
/// not fit.
fn bind_all(
    groups: &[Group],
    catalog: &Catalog,
    excluded: &[Exclusion],
) -> Result<Graph, Vec<Misfit>> {
    let Binder { mut graph, mut rccs, mut misfits, .. } = Binder::of(groups, catalog, excluded);
    // A table that nothing fills is the configuration's fault only while no table is excluded.
    // After that it may result from an exclusion, and is excluded in turn.
    if misfits.is_empty() && excluded.is_empty() {
        let filled = filled_tables(&graph);
        for rcc in rccs.iter().filter(|rcc| !filled.contains(&graph[rcc.source].table)) {
            let name = graph[graph[rcc.source].table].relation.label();
            let help = format!(
                "give {name} a fill column, list it under whole, or add an rcc that leads to it"
            );
            let place = groups[rcc.group].rccs[rcc.line].place;
            let problem = Problem::at(place, format!("nothing fills table {name}"), help);
            misfits.push(Misfit { group: rcc.group, line: Line::Rcc(rcc.line), problem });
        }
    }
    if !misfits.is_empty() {
        return Err(misfits);
    }
    rccs.retain(|rcc| !graph.is_in_whole_table(rcc.target));
    zones::assign(&mut graph, groups, &rccs).map_err(|misfit| vec![misfit])?;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::fake;
    use crate::group::config_of;

    const TABLES: &str = "a: id, x, y indexed, z float8 indexed\nb: id, a_id\nc: id, b_id";

    /// The groups in `text`, of which the first is learned.
    fn with_learned(text: &str) -> Graph {
        let mut groups = config_of(text).groups;
        groups[0].learned = true;
        bind(&groups, &fake::catalog(TABLES))
    }

    fn controls(graph: &Graph) -> Vec<String> {
        graph.key_ids().filter(|&key| graph[key].is_control()).map(|key| graph.label(key)).collect()
    }

    #[test]
    fn lines_that_end_in_a_whole_table_only_add_keys() {
        let text = "[[group]]\nfill = ['a.x']\nrcc = ['a.x -> a.id', 'a.id -> b.a_id', 'b.id -> a.x']\n\
            [[group]]\nwhole = ['a']";
        let graph = bind(&config_of(text).groups, &fake::catalog(TABLES));
        assert_eq!(graph.suspended, []);
        assert_eq!(controls(&graph), ["a", "b.a_id"]);
        let stamped: Vec<_> = graph.stamped_keys(TableId(0)).map(|key| graph.label(key)).collect();
        assert_eq!(stamped, ["a.id", "a", "a.y", "a.x"]);
        assert!(graph.zones.iter().all(|zone| zone.cycle.is_none()));
    }

    #[test]
    fn a_learned_group_loses_only_the_lines_that_do_not_fit() {
        let graph = with_learned(
            "[[group]]\nfill = ['gone.id', 'a.id', 'b.gone']\nwhole = ['gone']\nwatch = ['gone', 'c']\n\
             rcc = ['b.id -> c.b_id', 'a.x -> a.id', 'a.z -> b.id']",
        );
        assert_eq!(graph.suspended, []);
        assert_eq!(controls(&graph), ["a.id"]);
        assert_eq!(graph.published().map(|it| &it.name).collect::<Vec<_>>(), ["a", "c"]);
    }

    #[test]
    fn a_learned_rcc_gives_way_to_the_written_ones_of_its_cycle() {
        let graph = with_learned(
            "[[group]]\nrcc = ['b.id -> a.x']\n[[group]]\nfill = ['a.id']\nrcc = ['a.id -> b.a_id']",
        );
        assert_eq!(graph.suspended, []);
        assert_eq!(controls(&graph), ["a.id", "b.a_id"]);
    }

    #[test]
    fn a_cached_table_is_not_watched_as_well() {
        let graph = with_learned("[[group]]\nwhole = ['a']\n[[group]]\nwatch = ['a', 'b', 'b']");
        assert_eq!(graph.published().map(|it| &it.name).collect::<Vec<_>>(), ["a", "b"]);
        assert_eq!((graph.tables.len(), graph.tables[0].learned), (1, true));
    }
}
