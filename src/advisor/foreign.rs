//! Demands that foreign keys suggest, for a database whose statements are not known.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::situation::Demand;
use crate::config::{ColumnName, TableName};
use crate::sql::{Footprint, Join, Read};

/// The most joins of one demand in each direction.
const MAX_DEPTH: usize = 4;
/// The most tables that are reached from one column, on the way down and in all.
const MAX_TABLES: [usize; 2] = [16, 24];

/// Its tables are named with their schemas.
pub struct ForeignKey {
    pub child: ColumnName,
    pub parent: ColumnName,
}

/// A lookup by each of `keys`, a lookup by each foreign key, and the join from there to its parent.
pub fn demands_of_keys(keys: &[ColumnName], foreign_keys: &[ForeignKey]) -> Vec<Demand> {
    let lookups = keys.iter().chain(foreign_keys.iter().map(|key| &key.child)).map(lookup);
    let mut demands: Vec<_> = lookups.map(demand).collect();
    for key in keys {
        demands.extend(demands_around(key, foreign_keys).0.into_iter().skip(1));
    }
    demands
}

/// The joins that start at a lookup by `start`: down to the rows that refer to its row, and from all
/// of those up to the rows that they refer to. They never turn down again, since a customer's products
/// lead to every other buyer of them. Also returns the tables of the way down.
pub fn demands_around(
    start: &ColumnName,
    keys: &[ForeignKey],
) -> (Vec<Demand>, BTreeSet<TableName>) {
    let mut paths = vec![lookup(start)];
    let mut followed = vec![false; keys.len()];
    let mut reached = BTreeSet::from([start.table.clone()]);
    let mut below = BTreeSet::new();
    for (is_down, limit) in [true, false].into_iter().zip(MAX_TABLES) {
        let mut open: VecDeque<_> = paths.iter().map(|path| (path.clone(), 0)).collect();
        while let Some((path, depth)) = open.pop_front() {
            for (key, is_followed) in keys.iter().zip(&mut followed) {
                let (from, to) =
                    if is_down { (&key.parent, &key.child) } else { (&key.child, &key.parent) };
                if *is_followed
                    || depth == MAX_DEPTH
                    || path.reads.last().is_none_or(|last| last.table != from.table)
                    || (is_down && from.table == to.table)
                    || (reached.len() >= limit && !reached.contains(&to.table))
                {
                    continue;
                }
                *is_followed = true;
                let longer = joined(&path, from, to);
                if reached.insert(to.table.clone()) {
                    open.push_back((longer.clone(), depth + 1));
                }
                paths.push(longer);
            }
        }
        if is_down {
            below.clone_from(&reached);
        }
    }
    (paths.into_iter().map(demand).collect(), below)
}

fn lookup(column: &ColumnName) -> Footprint {
    let read = Read { table: column.table.clone(), known: column.columns.clone() };
    Footprint { reads: vec![read], ..Footprint::default() }
}

/// The path with one more join at its end.
fn joined(path: &Footprint, from: &ColumnName, to: &ColumnName) -> Footprint {
    let (mut path, at) = (path.clone(), path.reads.len());
    let columns = from.columns.iter().cloned().zip(to.columns.iter().cloned()).collect();
    path.joins.push(Join { from: at - 1, to: at, columns });
    path.reads.push(Read { table: to.table.clone(), known: Vec::new() });
    path
}

/// A shorter path has the greater gain, so that a distant table does not rule out a near one.
fn demand(footprint: Footprint) -> Demand {
    let gain = footprint.reads.iter().fold(1.0, |gain, _| gain / 2.0);
    Demand::assumed(Arc::new(footprint), gain)
}
