//! The graph that remains when some tables turn out, while serving, not to fit the store.

use std::sync::Arc;

use super::bind::{bind_leniently, unfilled};
use super::graph::{Exclusion, Graph};
use crate::catalog::Catalog;
use crate::config::{Group, Place, TableName};

/// What keeps a table from being cached as its groups say.
pub struct Setback {
    pub oid: u32,
    pub cause: Cause,
}

pub enum Cause {
    /// The store cannot create the table or prepare its statements. It gave this SQLSTATE.
    Unstorable(String),
    /// It cannot be cached whole, for this reason. Mostly it is too large.
    Unloadable(String),
}

/// The graph of `groups` in the face of `setbacks`. `planned` is their graph without any.
///
/// A table that cannot be whole is cached by the fill columns and RCCs that the user wrote
/// for it. Those of a learned group were only meant to narrow it, and may have no index, so a
/// learned table is watched instead. The result publishes no table that `planned` does not.
pub fn retreat(
    planned: &Graph,
    groups: &[Group],
    catalog: &Catalog,
    setbacks: &[Setback],
) -> Graph {
    let oid = |name: &TableName| Some(catalog.resolve(name, &catalog.search_path)?.oid);
    let cause = |oid: u32| setbacks.iter().find(|it| it.oid == oid).map(|it| &it.cause);
    let reduced = |group: &Group| {
        let stays = |name: &TableName| match oid(name).and_then(cause) {
            None => true,
            Some(Cause::Unloadable(_)) => !group.learned,
            Some(Cause::Unstorable(_)) => false,
        };
        let mut reduced = group.clone();
        reduced.whole.retain(|(name, _)| oid(name).and_then(cause).is_none());
        reduced.fill.retain(|fill| stays(&fill.column.table));
        reduced.rccs.retain(|rcc| stays(&rcc.source.table) && stays(&rcc.target.table));
        if group.learned {
            let is_planned =
                |name: &&TableName| oid(name).and_then(|it| planned.relation(it)).is_some();
            reduced.watch =
                group.tables().filter(is_planned).map(|it| (it.clone(), Place(0))).collect();
        }
        reduced
    };
    let is_active = |group: &&Group| planned.suspended.iter().all(|(name, _)| *name != group.name);
    let mut graph = bind_leniently(groups.iter().filter(is_active).map(reduced).collect(), catalog);
    graph.suspended.clone_from(&planned.suspended);
    graph.excluded.clone_from(&planned.excluded);
    for relation in planned.tables.iter().map(|table| &table.relation) {
        if graph.table_of(relation.oid).is_some() {
            continue;
        }
        let (why, help) = match cause(relation.oid) {
            None => {
                graph.excluded.push(unfilled(Arc::clone(relation)));
                continue;
            }
            Some(Cause::Unstorable(state)) => (
                format!("the store cannot hold a table like it (SQLSTATE {state})"),
                "the log has the store's message at level debug; list the table under watch instead",
            ),
            Some(Cause::Unloadable(why)) => {
                (why.clone(), "it is tried again later; a fill column would cache a part of it")
            }
        };
        graph.excluded.push(Exclusion { relation: Arc::clone(relation), why, help: help.into() });
    }
    graph
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::fake;
    use crate::group::{bind, config_of};

    /// The fill columns, whole tables and watched tables once `b` has this setback.
    fn after(cause: Cause, learned: bool) -> (Vec<String>, Vec<String>, Vec<String>) {
        let catalog = fake::catalog("a: id, b_id\nb: id, x\nc: id, b_id");
        let mut groups = config_of(
            "[[group]]\nwhole = ['b']\nfill = ['a.id']\n\
             rcc = ['a.b_id -> b.id', 'b.id -> c.b_id', 'b.x -> b.id']",
        )
        .groups;
        groups[0].learned = learned;
        let planned = bind(&groups, &catalog);
        let graph = retreat(&planned, &groups, &catalog, &[Setback { oid: 20001, cause }]);
        assert_eq!(graph.suspended, []);
        (
            graph.reach(graph.fill_keys()).into_iter().map(|key| graph.label(key)).collect(),
            graph.watched.iter().map(|it| it.name.clone()).collect(),
            graph.excluded.iter().map(|it| it.relation.name.clone()).collect(),
        )
    }

    #[test]
    fn a_written_whole_table_that_is_too_large_falls_back_on_its_rccs() {
        let (loaded, watched, excluded) = after(Cause::Unloadable(String::new()), false);
        assert_eq!(loaded, ["a.id", "b.id", "c.b_id"]);
        assert_eq!(watched.len() + excluded.len(), 0);
    }

    #[test]
    fn a_learned_table_is_watched_instead_with_those_that_only_it_led_to() {
        for cause in [Cause::Unloadable(String::new()), Cause::Unstorable(String::new())] {
            let (loaded, watched, excluded) = after(cause, true);
            assert_eq!(loaded, ["a.id"]);
            assert_eq!(watched, ["b", "c"]);
            assert_eq!(excluded, ["b", "c"]);
        }
    }

    #[test]
    fn a_written_table_that_the_store_cannot_hold_is_left_out() {
        let (loaded, watched, excluded) = after(Cause::Unstorable(String::new()), false);
        assert_eq!((loaded, watched), (vec!["a.id".into()], vec![]));
        assert_eq!(excluded, ["b", "c"]);
    }
}
