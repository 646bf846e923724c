//! A model of the backend: transactions commit in one order, and become visible in another.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::catalog::{Key, Snapshot};
use crate::store::{Datum, Tuple};

/// The columns of every table. `u` is unique, and `body` stands for a value in TOAST storage.
pub const COLUMNS: &str = "id, a indexed, b, u unique, body text";
const BODY: usize = 4;

/// The number of different values is small, so that rows often share one.
pub const VALUES: u8 = 5;

/// For each table, its rows by id.
pub type State = Vec<BTreeMap<u8, Tuple>>;

#[derive(Clone)]
pub enum Write {
    /// `streamed` is the row as the stream shows it, without its unchanged TOAST values.
    Put {
        old: u8,
        new: u8,
        row: Tuple,
        streamed: Tuple,
    },
    Delete(u8),
    Truncate,
}

pub struct Transaction {
    pub writes: Vec<(usize, Write)>,
    pub visible: bool,
}

pub struct Backend {
    /// In the order of their commits. A transaction's id is its place here.
    pub transactions: Vec<Transaction>,
    committed: State,
    pub visible: State,
}

pub fn key(id: u8) -> Key {
    Key::from_iter([id.to_string()])
}

fn number(value: u8) -> Datum {
    Datum::Text(value.to_string().into())
}

fn random_row(random: &mut Rng, id: u8) -> Tuple {
    let mut column =
        || Some(random.u8(..=VALUES)).filter(|&n| n < VALUES).map_or(Datum::Null, number);
    vec![number(id), column(), column(), number((id + 1) % VALUES), number(random.u8(..))]
}

pub fn apply(state: &mut State, (table, write): &(usize, Write)) {
    let rows = &mut state[*table];
    match write {
        Write::Put { old, new, row, .. } => {
            rows.remove(old);
            rows.insert(*new, row.clone());
        }
        Write::Delete(id) => _ = rows.remove(id),
        Write::Truncate => rows.clear(),
    }
}

impl Backend {
    pub fn new(random: &mut Rng, tables: usize) -> Self {
        let mut table = |_| {
            (0..VALUES)
                .filter_map(|id| Some((id, random_row(random, id))).filter(|_| random.u8(..4) > 0))
                .collect()
        };
        let state: State = (0..tables).map(&mut table).collect();
        Self { transactions: Vec::new(), committed: state.clone(), visible: state }
    }

    /// Commits a few random writes. A transaction holds its locks until it is visible.
    pub fn commit(&mut self, random: &mut Rng) {
        let mut writes = Vec::new();
        for _ in 0..random.usize(1..4) {
            let table = random.usize(..self.committed.len());
            let write = self.random_write(random, table);
            let invisible = self.transactions.iter().filter(|other| !other.visible);
            let blocks = |(other, held): &(usize, Write)| {
                *other == table && locks(held) & locks(&write) != 0
            };
            if !invisible.flat_map(|other| &other.writes).any(blocks) {
                writes.push((table, write));
                apply(&mut self.committed, writes.last().unwrap());
            }
        }
        self.transactions.push(Transaction { writes, visible: false });
        if random.bool() {
            self.reveal(self.transactions.len() - 1);
        }
    }

    fn random_write(&self, random: &mut Rng, table: usize) -> Write {
        let rows = &self.committed[table];
        let (old, other) = (random.u8(..VALUES), random.u8(..VALUES));
        let new = if rows.contains_key(&old) && !rows.contains_key(&other) && random.bool() {
            other
        } else {
            old
        };
        let mut row = random_row(random, new);
        match (rows.get(&old), random.u8(..40)) {
            (_, 0) => Write::Truncate,
            (None, _) => Write::Put { old, new, streamed: row.clone(), row },
            (Some(_), 1..8) => Write::Delete(old),
            (Some(before), _) => {
                let mut streamed = row.clone();
                for column in [1, 2, BODY] {
                    if random.bool() {
                        row[column] = before[column].clone();
                        // A key column can be in TOAST storage too.
                        let omitted =
                            row[column] != Datum::Null && (column == BODY || random.u8(..8) == 0);
                        streamed[column] =
                            if omitted { Datum::Unchanged } else { row[column].clone() };
                    }
                }
                Write::Put { old, new, row, streamed }
            }
        }
    }

    pub fn reveal(&mut self, xid: usize) {
        let transaction = &mut self.transactions[xid];
        if !std::mem::replace(&mut transaction.visible, true) {
            for write in &transaction.writes {
                apply(&mut self.visible, write);
            }
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let running = (0..).zip(&self.transactions).filter(|(_, transaction)| !transaction.visible);
        Snapshot {
            xmin: 0,
            xmax: self.transactions.len() as u64,
            running: running.map(|(xid, _)| xid).collect(),
        }
    }
}

/// The ids that a write locks, as bits.
fn locks(write: &Write) -> u32 {
    match write {
        Write::Put { old, new, .. } => 1 << old | 1 << new,
        Write::Delete(id) => 1 << id,
        Write::Truncate => u32::MAX,
    }
}
