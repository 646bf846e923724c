//! Probing: whether the store has, right now, all the rows that one execution of a plan needs.

use hashbrown::HashSet;

use super::{BatchNumber, Index, RowId, Stripe, Value};
use crate::catalog::Key;
use crate::group::KeyId;
use crate::sql::{Lookup, MAX_VALUES, Occurrence, Reason, Way};

/// Looking for a pending value gives up after this many rows of one table.
const MAX_ROWS: usize = 50_000;

#[derive(Default, Clone)]
pub struct Proof {
    /// What the answer depends on.
    pub stripes: Vec<Stripe>,
    /// The last batch that made one of the entry points complete.
    pub since: BatchNumber,
    /// The entry points' values.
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

/// `keys` gives the values that a lookup stands for in this execution.
pub fn probe(
    index: &Index,
    occurrences: &[Occurrence],
    keys: impl Fn(&Lookup) -> Option<Vec<Key>>,
) -> Result<Proof, Miss> {
    let anchored = occurrences.iter().map(|_| None).collect();
    let mut prober = Prober { index, occurrences, anchored, proof: Proof::default(), miss: None };
    // Joins are tried before other entry points, so that a query hangs on as few values as it can,
    // and whole tables last, since any change to one ends every answer that hangs on it.
    let mut wishes = Vec::new();
    for at in 0..occurrences.len() {
        prober.enter(at, &keys, &mut wishes);
        prober.spread();
    }
    for (at, occurrence) in occurrences.iter().enumerate() {
        if let (None, Some(Way::Whole(key))) = (&prober.anchored[at], occurrence.ways.last()) {
            let _ = prober.try_entry(at, occurrence.ways.len() - 1, vec![(*key, Key::default())]);
            prober.spread();
        }
    }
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
        proof.stripes.push(Stripe::of_table(&index.graph[occurrence.table]));
        proof.ways.push(anchored.way);
    }
    Ok(proof)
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
            let add = |mut values: Vec<Value>, lookup: &Lookup| {
                values.extend(keys(lookup)?.into_iter().map(|value| (lookup.key, value)));
                (values.len() <= MAX_VALUES).then_some(values)
            };
            let Some(values) = lookups.iter().try_fold(Vec::new(), add) else {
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
        self.proof.since = self.proof.since.max(latest);
        let start = self.proof.entries.len();
        self.proof.entries.extend(values);
        self.anchored[at] = Some(Anchored { way, entries: start..self.proof.entries.len() });
        Ok(())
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
        let values = self.references(from, source);
        values
            .is_some_and(|values| values.iter().all(|value| self.index.is_complete(target, value)))
    }

    /// The values in `source` of the rows that an anchored occurrence can read.
    fn references(&self, at: usize, source: KeyId) -> Option<HashSet<Key>> {
        let anchored = self.anchored[at].as_ref()?;
        let values: Vec<Value> = match self.occurrences[at].ways[anchored.way] {
            Way::Join { from, source, target } => {
                self.references(from, source)?.into_iter().map(|value| (target, value)).collect()
            }
            _ => self.proof.entries[anchored.entries.clone()].to_vec(),
        };
        let rows = values.iter().flat_map(|(key, value)| self.index.rows(*key, value));
        let rows: Vec<RowId> = rows.take(MAX_ROWS).collect();
        (rows.len() < MAX_ROWS)
            .then(|| rows.into_iter().filter_map(|row| self.index.value(source, row)).collect())
    }
}
