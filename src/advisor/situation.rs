//! All that the advisor is told.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::choice::{Choice, Form};
use crate::catalog::{Catalog, Relation};
use crate::config::{Group, TableName};
use crate::group::Statistics;
use crate::sql::Footprint;

/// All tables in it are named with their schemas.
pub struct Situation {
    pub catalog: Arc<Catalog>,
    pub statistics: Statistics,
    /// The tables that the advice may name.
    pub candidates: BTreeMap<TableName, Candidate>,
    pub demands: Vec<Demand>,
    /// The groups that are in force whatever the advice is.
    pub written: Vec<Group>,
    /// The advice that is being followed. It is favoured, so that the groups do not flap.
    pub previous: Choice,
    /// The bytes that the store has for the advice.
    pub max_size: u64,
    pub aim: Aim,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    /// As many hits as the budget allows, from tables that are read often enough to pay for their load.
    Hits,
    /// A hit for each demand, with as few rows as possible, even where a column has no index.
    Thrift,
}

pub struct Candidate {
    pub relation: Arc<Relation>,
    /// What all its rows would take in the store.
    pub bytes: u64,
    /// The fullest form that it may get.
    pub at_most: Form,
}

/// The statements that have one footprint.
#[derive(Clone)]
pub struct Demand {
    pub footprint: Arc<Footprint>,
    /// How often they have been run lately.
    pub calls: f64,
    /// The backend's time that hits would spare. Only its ratio to other gains matters.
    pub gain: f64,
}

impl Situation {
    /// The choice as groups for a file, with names as short as they can be. One group is enough unless
    /// some whole table comes near the default `max_fill_rows`.
    pub fn groups_to_write(&self, choice: &Choice, names: [&str; 2]) -> Vec<Group> {
        let name = |table: &TableName| self.catalog.shortest_name(table);
        if choice.whole.iter().all(|table| self.rows(table) < 25_000.0) {
            vec![choice.group(names[0], name)]
        } else {
            choice.groups(names, name)
        }
    }

    pub(super) fn allows(&self, table: &TableName, form: Form) -> bool {
        self.candidates.get(table).is_some_and(|it| it.at_most >= form)
    }

    pub(super) fn bytes(&self, table: &TableName) -> u64 {
        self.candidates.get(table).map_or(0, |it| it.bytes)
    }

    pub(super) fn rows(&self, table: &TableName) -> f64 {
        self.candidates.get(table).map_or(0.0, |it| self.statistics.rows(it.relation.oid))
    }
}

impl Demand {
    /// A demand that has not been observed, but is taken to be repeated.
    pub fn assumed(footprint: Arc<Footprint>, gain: f64) -> Self {
        Self { footprint, calls: 2.0, gain }
    }

    /// Whether it has been run more than once. Calls fade with time, so two count for less than 2.
    pub(super) fn is_repeated(&self) -> bool {
        self.calls > 1.0
    }
}
