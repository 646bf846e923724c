//! Probing: whether the store has, right now, all the rows that one execution of a plan needs,
//! and which stripes say when those rows change.
//!
//! A whole table has all its rows, so there the question is only the second. Take
//! `post JOIN author ON author.id = post.author_id WHERE post.id = 3`, with both tables whole. The
//! answer depends on the stripe of `post.id = 3`. The index has that row's cells, and so shows that
//! its author is 7, which adds the stripe of `author.id = 7`. If the post gets another author, the
//! first stripe ends the answer, so the second cannot be outdated.
//!
//! Along an RCC it is the writer that walks, from a changed row upwards. Here the reader does, so any
//! equi-join will do, also one that the configuration does not name or that forms a cycle.

use hashbrown::HashSet;

use super::{BatchNumber, Index, RowId, Stripe, Value};
use crate::catalog::Key;
use crate::group::KeyId;
use crate::sql::{Lookup, MAX_VALUES, Narrowing, Occurrence, Reason, Way};

/// Looking for a pending value gives up after this many rows of one table.
const MAX_ROWS: usize = 50_000;

/// A join narrows a whole table only if it starts from fewer rows than this, and leads to no more
/// values than that. Each hit on the memo must look at a stripe for every value.
const MAX_JOINED_ROWS: usize = 256;
const MAX_JOINED_VALUES: usize = 100;

#[derive(Default, Clone)]
pub struct Proof {
    /// What the answer depends on.
    pub stripes: Vec<Stripe>,
    /// The last batch that made one of the entry points complete.
    pub since: BatchNumber,
    /// The entry points' values, other than those in whole tables.
    pub entries: Vec<Value>,
    /// For each place where the query reads a table, the index of the [`Way`] that anchors it.
    pub ways: Vec<usize>,
}

pub struct Miss {
    pub reason: Reason,
    /// The fill values whose load could make it a hit.
    pub wishes: Vec<Value>,
}

struct Anchored {
    way: usize,
    /// Which of the proof's entries it is reached from.
    entries: std::ops::Range<usize>,
}

/// Values to which an occurrence of a whole table can be narrowed.
struct Candidate {
    at: usize,
    values: Vec<Value>,
}

/// `keys` gives the values that a lookup stands for in this execution.
pub fn probe(
    index: &Index,
    occurrences: &[Occurrence],
    keys: impl Fn(&Lookup) -> Option<Vec<Key>>,
) -> Result<Proof, Miss> {
    let anchored = occurrences.iter().map(|_| None).collect();
    let mut prober = Prober { index, occurrences, anchored, proof: Proof::default(), miss: None };
    // Joins are tried before other entry points, so that a query hangs on as few values as it can,
    // and whole tables last, since all that is anchored by then may narrow them.
    let mut wishes = Vec::new();
    for (at, occurrence) in occurrences.iter().enumerate() {
        if index.loaded_whole(occurrence.table).is_none() {
            prober.enter(at, &keys, &mut wishes);
            prober.spread();
        }
    }
    prober.anchor_whole_tables(&keys);
    let Prober { anchored, mut proof, miss, .. } = prober;
    if anchored.iter().any(Option::is_none) {
        wishes.retain(|(at, _)| anchored[*at].is_none());
        let wishes = wishes.into_iter().map(|(_, value)| value).collect();
        return Err(Miss { reason: miss.unwrap_or(Reason::Busy), wishes });
    }
    for (occurrence, anchored) in occurrences.iter().zip(anchored.into_iter().flatten()) {
        let stripe =
            |(key, value): &Value| Stripe::of_value(&index.graph, *key, value, occurrence.table);
        proof.stripes.extend(proof.entries[anchored.entries].iter().map(stripe));
        proof.stripes.push(Stripe::of_table(index.graph[occurrence.table].relation.oid));
        proof.ways.push(anchored.way);
    }
    proof.entries.retain(|(key, _)| index.loaded_whole(index.graph[*key].table).is_none());
    Ok(proof)
}

/// The values that `lookups` stand for, unless they are too many or some have no certain form.
fn values_of(lookups: &[Lookup], keys: impl Fn(&Lookup) -> Option<Vec<Key>>) -> Option<Vec<Value>> {
    lookups.iter().try_fold(Vec::new(), |mut values: Vec<Value>, lookup| {
        values.extend(keys(lookup)?.into_iter().map(|value| (lookup.key, value)));
        (values.len() <= MAX_VALUES).then_some(values)
    })
}

struct Prober<'a> {
    index: &'a Index,
    occurrences: &'a [Occurrence],
    anchored: Vec<Option<Anchored>>,
    proof: Proof,
    miss: Option<Reason>,
}

impl Prober<'_> {
    /// Tries an occurrence's entry points, and wishes for the first that loading can complete.
    fn enter(
        &mut self,
        at: usize,
        keys: impl Fn(&Lookup) -> Option<Vec<Key>>,
        wishes: &mut Vec<(usize, Value)>,
    ) {
        let graph = &self.index.graph;
        for (number, way) in self.occurrences[at].ways.iter().enumerate() {
            let (Way::Entry(lookups), None) = (way, &self.anchored[at]) else { continue };
            let Some(values) = values_of(lookups, &keys) else {
                self.miss.get_or_insert_with(|| Reason::Value(graph.label(lookups[0].key)));
                continue;
            };
            let Err(missing) = self.try_entry(at, number, values) else { continue };
            let wish = |(key, value): Value| Some((at, (graph.filler(key, &value)?, value)));
            if wishes.iter().all(|(wisher, _)| *wisher != at) {
                wishes.extend(missing.into_iter().filter_map(wish));
            }
        }
    }

    /// Anchors the occurrence if all `values` are complete, or else returns those that are not.
    fn try_entry(&mut self, at: usize, way: usize, values: Vec<Value>) -> Result<(), Vec<Value>> {
        let (index, graph) = (self.index, &self.index.graph);
        let since = |(key, value): &Value| {
            let entry =
                index.entry(*key, value).filter(|entry| entry.complete).map(|entry| entry.since);
            // A cached row proves its own value complete in a unique column.
            let row = || index.rows(*key, value).next().filter(|_| graph[*key].unique);
            entry.or_else(|| row().map(|row| index.row(graph[*key].table, row).since))
        };
        let Some(latest) =
            values.iter().try_fold(0, |latest, value| Some(since(value)?.max(latest)))
        else {
            let missing: Vec<_> =
                values.into_iter().filter(|value| since(value).is_none()).collect();
            let (key, value) = &missing[0];
            let loads = graph.filler(*key, value).is_some();
            self.miss
                .get_or_insert_with(|| Reason::Incomplete { column: graph.label(*key), loads });
            return Err(missing);
        };
        self.anchor(at, way, values, latest);
        Ok(())
    }

    fn anchor(&mut self, at: usize, way: usize, values: Vec<Value>, since: BatchNumber) {
        self.proof.since = self.proof.since.max(since);
        let start = self.proof.entries.len();
        self.proof.entries.extend(values);
        self.anchored[at] = Some(Anchored { way, entries: start..self.proof.entries.len() });
    }

    /// Anchors the occurrences of whole tables, each to as few rows as it can.
    ///
    /// The narrowest goes first, since it may narrow others in turn. In `post JOIN author … WHERE
    /// post.id = 3 AND author.active`, the answer then hangs on one author and not on all active ones.
    fn anchor_whole_tables(&mut self, keys: impl Fn(&Lookup) -> Option<Vec<Key>>) {
        let (index, occurrences) = (self.index, self.occurrences);
        let mut open: Vec<_> = (occurrences.iter().enumerate())
            .flat_map(|(at, occurrence)| occurrence.narrowings.iter().map(move |it| (at, it)))
            .collect();
        let mut candidates = Vec::new();
        loop {
            let is_open = |at: usize| {
                self.anchored[at].is_none() && index.loaded_whole(occurrences[at].table).is_some()
            };
            candidates.retain(|it: &Candidate| is_open(it.at));
            open.retain(|&(at, narrowing)| {
                let values = match narrowing {
                    _ if !is_open(at) => None,
                    Narrowing::Entry(lookups) => values_of(lookups, &keys),
                    Narrowing::Join { from, .. } if self.anchored[*from].is_none() => return true,
                    Narrowing::Join { from, cells, target } => self
                        .references(*from, cells, MAX_JOINED_ROWS)
                        .filter(|values| values.len() <= MAX_JOINED_VALUES)
                        .map(|values| values.into_iter().map(|value| (*target, value)).collect()),
                };
                candidates.extend(values.map(|values| Candidate { at, values }));
                false
            });
            let rows = |it: &Candidate| -> usize {
                it.values.iter().map(|(key, _)| index.density(*key)).sum()
            };
            let narrowest = (0..candidates.len()).min_by_key(|&at| rows(&candidates[at]));
            // Failing that, the answer hangs on all of the smallest table, whose rows may be few
            // enough to narrow the others.
            let smallest = || {
                let open = (0..occurrences.len()).filter(|&at| is_open(at));
                let at = open.min_by_key(|&at| index.size(occurrences[at].table).0)?;
                let whole = index.graph[occurrences[at].table].whole?;
                Some(Candidate { at, values: vec![(whole, Key::default())] })
            };
            let next = narrowest.map(|at| candidates.remove(at)).or_else(smallest);
            let Some(Candidate { at, values }) = next else { break };
            let since = index.loaded_whole(occurrences[at].table).unwrap_or_default();
            self.anchor(at, occurrences[at].ways.len() - 1, values, since);
            self.spread();
        }
        let mut unanchored = occurrences.iter().zip(&self.anchored).filter(|(_, it)| it.is_none());
        if let Some(whole) = unanchored.find_map(|(it, _)| index.graph[it.table].whole) {
            self.miss = Some(Reason::Incomplete { column: index.graph.label(whole), loads: true });
        }
    }

    /// Anchors everything that joins along an RCC to what is anchored.
    fn spread(&mut self) {
        let mut spreading = true;
        while std::mem::take(&mut spreading) {
            for (at, occurrence) in self.occurrences.iter().enumerate() {
                for (number, way) in occurrence.ways.iter().enumerate() {
                    let (&Way::Join { from, source, target }, None) = (way, &self.anchored[at])
                    else {
                        continue;
                    };
                    let Some(Anchored { entries, .. }) = &self.anchored[from] else { continue };
                    if self.index.pending(target) > 0 && !self.all_complete(from, source, target) {
                        self.miss = Some(Reason::Pending(self.index.graph.label(target)));
                        continue;
                    }
                    self.anchored[at] = Some(Anchored { way: number, entries: entries.clone() });
                    spreading = true;
                }
            }
        }
    }

    /// Whether no row of an anchored occurrence refers to a pending value.
    fn all_complete(&self, from: usize, source: KeyId, target: KeyId) -> bool {
        let values = self.references(from, &self.index.graph[source].cells, MAX_ROWS);
        values
            .is_some_and(|values| values.iter().all(|value| self.index.is_complete(target, value)))
    }

    /// The values in `cells` of the rows that an anchored occurrence can read. `None` if it, or one
    /// that it is joined from, has `limit` rows or more.
    fn references(&self, at: usize, cells: &[usize], limit: usize) -> Option<HashSet<Key>> {
        let (anchored, occurrence) = (self.anchored[at].as_ref()?, &self.occurrences[at]);
        let joined: Vec<Value>;
        let values = if let Way::Join { from, source, target } = occurrence.ways[anchored.way] {
            let values = self.references(from, &self.index.graph[source].cells, limit)?;
            joined = values.into_iter().map(|value| (target, value)).collect();
            &joined
        } else {
            &self.proof.entries[anchored.entries.clone()]
        };
        let rows = values.iter().flat_map(|(key, value)| self.index.rows(*key, value));
        let rows: Vec<RowId> = rows.take(limit).collect();
        let value = |row| self.index.row(occurrence.table, row).cells.project(cells);
        (rows.len() < limit).then(|| rows.into_iter().filter_map(value).collect())
    }
}
