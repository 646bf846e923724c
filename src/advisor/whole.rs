//! Choosing the whole tables.
//!
//! If all tables that are read fit, all are whole. Otherwise the choice starts with those that have
//! the best gain per byte, and is then improved one demand at a time, in two ways:
//!
//! * A table that no line can anchor becomes whole, if there is room.
//! * A whole table stops being so, if a join from it needs an RCC. In
//!   `customer c JOIN orders o ON o.customer_id = c.id WHERE c.email = $1`, an RCC from a whole
//!   `customer` would load all orders, and one from the fill column `customer.email` loads ten.

use std::collections::{BTreeMap, BTreeSet};

use super::choice::{Choice, Form};
use super::lines::Plan;
use super::situation::{Aim, Demand, Situation};
use crate::config::TableName;

/// A whole table is loaded in one piece, which the proxy holds in memory. These bound that piece.
const MAX_ROWS: f64 = 500_000.0;
const MAX_BYTES: u64 = 256 << 20;

/// A table needs one call for each this many bytes before it is loaded whole, so that one query typed
/// by hand does not have a large table copied.
const BYTES_PER_CALL: u64 = 4 << 20;

/// How many changes to the first choice are tried.
const MAX_TRIES: usize = 12;

/// How much the tables' calls and gains add up to.
#[derive(Default, Clone, Copy)]
struct Use {
    calls: f64,
    gain: f64,
}

/// Why a table cannot be whole, however much room there is.
#[derive(Clone, Copy)]
pub enum Bar {
    TooLarge,
    Seldom,
}

pub struct Wholes<'a> {
    situation: &'a Situation,
    written: &'a Choice,
    demands: &'a [Demand],
    uses: BTreeMap<&'a TableName, Use>,
}

#[expect(clippy::cast_precision_loss, reason = "sizes are estimates")]
impl<'a> Wholes<'a> {
    pub fn new(situation: &'a Situation, written: &'a Choice, demands: &'a [Demand]) -> Self {
        let mut uses = BTreeMap::<_, Use>::new();
        for demand in demands {
            let tables: BTreeSet<_> = demand.footprint.reads.iter().map(|it| &it.table).collect();
            for table in tables.into_iter().filter(|it| situation.allows(it, Form::Whole)) {
                let sum = uses.entry(table).or_default();
                (sum.calls, sum.gain) = (sum.calls + demand.calls, sum.gain + demand.gain);
            }
        }
        uses.retain(|table, _| !written.whole.contains(*table));
        Self { situation, written, demands, uses }
    }

    fn was_whole(&self, table: &TableName) -> bool {
        self.situation.previous.whole.contains(table)
    }

    /// What the table counts for against a limit. One that is whole already counts for less, so that
    /// it does not come and go while its size is near the limit.
    fn scale(&self, table: &TableName) -> f64 {
        if self.was_whole(table) { 0.85 } else { 1.0 }
    }

    fn cost(&self, table: &TableName) -> f64 {
        self.situation.bytes(table) as f64 * self.scale(table)
    }

    pub fn bar(&self, table: &TableName) -> Option<Bar> {
        let calls = self.uses.get(table).map_or(0.0, |it| it.calls);
        if self.cost(table) > (MAX_BYTES as f64).min(self.room(0.8))
            || self.situation.rows(table) * self.scale(table) > MAX_ROWS
        {
            Some(Bar::TooLarge)
        } else {
            let needed = (self.situation.bytes(table) / BYTES_PER_CALL) as f64;
            (self.situation.aim == Aim::Hits && !self.was_whole(table) && calls < needed)
                .then_some(Bar::Seldom)
        }
    }

    fn room(&self, share: f64) -> f64 {
        self.situation.max_size as f64 * share
    }

    fn fits<'t>(&self, tables: impl IntoIterator<Item = &'t TableName>, share: f64) -> bool {
        tables.into_iter().map(|table| self.cost(table)).sum::<f64>() <= self.room(share)
    }

    /// The tables that could be whole, best first. A table takes the place of one that is whole already
    /// only if it is twice as good.
    fn ranked(&self) -> Vec<&'a TableName> {
        let merit = |table: &TableName| {
            let favour = if self.was_whole(table) { 2.0 } else { 1.0 };
            favour * self.uses[table].gain / (self.situation.bytes(table) + 8192) as f64
        };
        let mut tables: Vec<_> = self.uses.keys().copied().collect();
        tables.retain(|table| self.bar(table).is_none());
        tables.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
        tables
    }

    fn plan(&self, whole: BTreeSet<TableName>) -> Plan<'a> {
        Plan::new(self.situation, self.written, whole, self.demands)
    }

    /// Takes from `ranked` all that fit into this share of the store, beside those in `whole`.
    fn take(
        &self,
        mut whole: BTreeSet<TableName>,
        ranked: &[&TableName],
        share: f64,
    ) -> BTreeSet<TableName> {
        let mut left = self.room(share) - whole.iter().map(|table| self.cost(table)).sum::<f64>();
        for &table in ranked {
            if self.cost(table) <= left && whole.insert(table.clone()) {
                left -= self.cost(table);
            }
        }
        whole
    }

    pub fn choose(&self) -> Plan<'a> {
        let ranked = self.ranked();
        let mut plan = match self.situation.aim {
            Aim::Thrift => self.plan(self.situation.previous.whole.clone()),
            Aim::Hits => {
                let generous = self.plan(self.take(BTreeSet::new(), &ranked, 0.8));
                if generous.choice.lines.is_empty() { generous } else { self.modest(&ranked) }
            }
        };
        let open = self.demands.iter().filter(|demand| !demand.footprint.reads.is_empty());
        let mut tried = BTreeSet::new();
        for demand in open {
            for whole in self.changes(&plan, demand, &ranked) {
                if tried.len() < MAX_TRIES && tried.insert(whole.clone()) {
                    let other = self.plan(whole);
                    if other.gain > plan.gain * (1.0 + 1e-9) && !plan.serves(&demand.footprint) {
                        plan = other;
                    }
                }
            }
        }
        plan
    }

    /// A first choice that leaves room for the rows of fill values. Half of the store is theirs, and a
    /// table that would take over an eighth of it is whole only if no line can anchor it.
    fn modest(&self, ranked: &[&TableName]) -> Plan<'a> {
        let small: Vec<_> = ranked.iter().copied().filter(|&it| self.fits([it], 0.125)).collect();
        self.plan(self.take(BTreeSet::new(), &small, 0.5))
    }

    /// Other sets of whole tables, under which a demand that `plan` does not serve might be served.
    fn changes(
        &self,
        plan: &Plan<'_>,
        demand: &Demand,
        ranked: &[&TableName],
    ) -> Vec<BTreeSet<TableName>> {
        let (footprint, whole) = (&demand.footprint, &plan.choice.whole);
        let open: Vec<_> = plan.unanchored(footprint).collect();
        if open.is_empty() {
            return Vec::new();
        }
        let share = if plan.choice.lines.is_empty() { 0.8 } else { 0.65 };
        let with = |tables: &[&TableName]| {
            let all: BTreeSet<_> = whole.iter().chain(tables.iter().copied()).cloned().collect();
            (tables.iter().all(|it| ranked.contains(it)) && self.fits(&all, share)).then_some(all)
        };
        let table = |at: usize| &footprint.reads[at].table;
        let without = |is_dropped: &dyn Fn(&TableName) -> bool| {
            Some(whole.iter().filter(|it| !is_dropped(it)).cloned().collect())
                .filter(|it| it != whole)
        };
        let leads_on = |source: &TableName| {
            footprint
                .joins
                .iter()
                .any(|it| table(it.from) == source && open.contains(&table(it.to)))
        };
        let is_read = |source: &TableName| footprint.reads.iter().any(|it| it.table == *source);
        let singles = open.iter().filter(|_| open.len() > 1).map(|&table| with(&[table]));
        let changes = singles.chain([with(&open), without(&leads_on), without(&is_read)]);
        changes.flatten().collect()
    }
}
