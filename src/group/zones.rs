//! Atomic zones, their order, and the judgement of their cycles.

use petgraph::algo::{astar, tarjan_scc};
use petgraph::graph::{DiGraph, NodeIndex};

use super::graph::{AtomicZone, Cycle, Graph, KeyId, TableId};
use super::misfit::{Line, Misfit};
use crate::config::{Group, Problem};

/// An RCC, with the indexes of the group that wrote it and of its line there.
pub struct WrittenRcc {
    pub source: KeyId,
    pub target: KeyId,
    pub group: usize,
    pub line: usize,
}

/// Divides the tables into zones. Refuses a heterogeneous cycle that a group does not permit, and
/// blames its last RCC in such a group.
pub fn assign(graph: &mut Graph, groups: &[Group], rccs: &[WrittenRcc]) -> Result<(), Misfit> {
    let mut tables = DiGraph::<(), usize>::new();
    graph.tables.iter().for_each(|_| _ = tables.add_node(()));
    for (index, rcc) in rccs.iter().enumerate() {
        tables.add_edge(node(graph, rcc.source), node(graph, rcc.target), index);
    }
    // Tarjan's algorithm returns the components bottom-up, and the zones are listed top-down.
    for mut component in tarjan_scc(&tables).into_iter().rev() {
        component.sort();
        let within = |key| component.contains(&node(graph, key));
        let inside: Vec<_> =
            rccs.iter().filter(|rcc| within(rcc.source) && within(rcc.target)).collect();
        // The zone is heterogeneous if RCCs enter some table by one key and leave it by another.
        // That is judged for the zone as a whole, because two homogeneous cycles that meet in one
        // table, through different columns, feed each other new values too.
        let turn = inside.iter().flat_map(|into| inside.iter().map(move |out| (*into, *out))).find(
            |(into, out)| {
                into.target != out.source && graph[into.target].table == graph[out.source].table
            },
        );
        if let (Some((into, out)), Some(rcc)) =
            (turn, inside.iter().rfind(|rcc| !groups[rcc.group].recursive))
        {
            let message = format!("heterogeneous cycle: {}", path(graph, &tables, rccs, into, out));
            let help = format!(
                "rows enter by {} and lead on by {}, so one value can load whole tables;\n\
                 remove one of these rccs, or set recursive = true in group {}",
                graph.label(into.target),
                graph.label(out.source),
                groups[rcc.group].name
            );
            let problem = Problem::at(groups[rcc.group].rccs[rcc.line].place, message, help);
            return Err(Misfit { group: rcc.group, line: Line::Rcc(rcc.line), problem });
        }
        let cycle = match turn {
            Some(_) => Some(Cycle::Heterogeneous),
            None => (!inside.is_empty()).then_some(Cycle::Homogeneous),
        };
        let members: Vec<_> = component.iter().map(|node| TableId(node.index())).collect();
        for table in &members {
            graph.tables[table.0].zone = graph.zones.len();
        }
        graph.zones.push(AtomicZone { tables: members, cycle });
    }
    Ok(())
}

fn node(graph: &Graph, key: KeyId) -> NodeIndex {
    NodeIndex::new(graph[key].table.0)
}

/// The shortest round trip that leaves by `out` and comes back by `into`.
fn path(
    graph: &Graph,
    tables: &DiGraph<(), usize>,
    rccs: &[WrittenRcc],
    into: &WrittenRcc,
    out: &WrittenRcc,
) -> String {
    let goal = node(graph, into.source);
    let found = astar(tables, node(graph, out.target), |node| node == goal, |_| 1, |_| 0);
    let nodes = found.map(|(_, nodes)| nodes).unwrap_or_default();
    let between = nodes.windows(2).filter_map(|pair| tables.find_edge(pair[0], pair[1]));
    let steps = [out].into_iter().chain(between.map(|edge| &rccs[tables[edge]])).chain([into]);
    let mut steps: Vec<_> = steps
        .map(|rcc| format!("{} -> {}", graph.label(rcc.source), graph.label(rcc.target)))
        .collect();
    steps.dedup();
    steps.join(", ")
}

#[cfg(test)]
mod tests {
    use crate::catalog::fake;
    use crate::group::{Cycle, Graph, bind_text};

    fn graph(rccs: &str) -> Graph {
        let catalog = fake::catalog("a: id, x\nb: id, a_id\nc: id, a_x");
        bind_text(&format!("[[group]]\nfill = ['a.id']\n{rccs}"), &catalog)
    }

    #[test]
    fn zones_come_in_topological_order() {
        let graph = graph("rcc = ['b.id -> c.id', 'a.id -> b.a_id', 'b.a_id -> a.id']");
        let zones: Vec<_> =
            graph.zones.iter().map(|zone| (graph.zone_label(zone), zone.cycle)).collect();
        assert_eq!(zones, [("a + b".into(), Some(Cycle::Homogeneous)), ("c".into(), None)]);
    }

    #[test]
    fn a_heterogeneous_cycle_is_refused_with_its_path() {
        for (rccs, path) in [
            ("'a.x -> a.id'", "a.x -> a.id"),
            (
                "'a.id -> b.a_id', 'b.id -> c.id', 'c.id -> a.id'",
                "b.id -> c.id, c.id -> a.id, a.id -> b.a_id",
            ),
            (
                "'a.id -> b.a_id', 'b.a_id -> a.id', 'a.x -> c.a_x', 'c.a_x -> a.x'",
                "a.x -> c.a_x, c.a_x -> a.x, a.id -> b.a_id, b.a_id -> a.id",
            ),
        ] {
            let refused = graph(&format!("rcc = [{rccs}]"));
            assert_eq!(refused.suspended[0].1.message, format!("heterogeneous cycle: {path}"));
            let permitted = graph(&format!("rcc = [{rccs}]\nrecursive = true"));
            assert_eq!(permitted.zones[0].cycle, Some(Cycle::Heterogeneous));
        }
    }
}
