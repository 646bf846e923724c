//! A seeded simulation of the writer's core, over random constraint graphs and data.
//!
//! Each run interleaves commits, their becoming visible, the stream, the three stages of a fill,
//! evictions, migrations and readers at random, and checks the invariant after every step.
//! `ACCACHE_TEST_RUNS` sets the number of runs, and `ACCACHE_TEST_SEED` the first seed.

mod backend;
mod invariant;
mod reader;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::{Batch, Change, Fetched, Kept, Kind, ReplayLog, Step, cells, transfer};
use crate::cache::{Index, Value};
use crate::catalog::{Key, Snapshot, fake};
use crate::group::{Graph, TableId, bind_text};
use crate::store::{Datum, Edit, Tuple};
use backend::{Backend, State, VALUES, Write};
use reader::Answer;

const STEPS: usize = 50;

/// Table `t2` is number 2, whatever its place in a graph is.
fn number(graph: &Graph, table: TableId) -> usize {
    graph[table].relation.name[1..].parse().unwrap()
}

/// A group's lists of fill columns, RCCs and whole tables.
type Lists = [Vec<String>; 3];

fn random_lists(random: &mut Rng, tables: usize) -> Lists {
    let column = |random: &mut Rng, table: usize, composite: bool| {
        let choices: &[_] =
            if composite { &["(a, b)", "(b, a)", "(a, id)"] } else { &[".id", ".a", ".b", ".u"] };
        format!("t{table}{}", random.choice(choices).unwrap())
    };
    let composite = random.u8(..6) == 0;
    let mut fill = vec![column(random, 0, composite)];
    let (mut rccs, mut whole, mut filled) = (Vec::new(), Vec::new(), vec![0]);
    for _ in 0..random.usize(..7) {
        let (from, to, composite) =
            (*random.choice(&filled).unwrap(), random.usize(..tables), random.u8(..6) == 0);
        let (source, target) = (column(random, from, composite), column(random, to, composite));
        match random.u8(..12) {
            0 => whole.push(format!("t{to}")),
            1 => fill.push(target),
            // A homogeneous cycle, unless other RCCs meet it.
            2 | 3 => {
                rccs.extend([format!("{source} -> {target}"), format!("{target} -> {source}")]);
            }
            _ => rccs.push(format!("{source} -> {target}")),
        }
        filled.push(to);
    }
    // A quarter of the graphs are mostly of whole tables, which readers join in any way.
    if random.u8(..4) == 0 {
        whole.extend((0..tables).filter(|_| random.u8(..3) > 0).map(|table| format!("t{table}")));
    }
    [fill, rccs, whole]
}

fn graph_of([fill, rccs, whole]: &Lists, tables: usize) -> Graph {
    let catalog: Vec<_> =
        (0..tables).map(|table| format!("t{table}: {}", backend::COLUMNS)).collect();
    let group =
        format!("[[group]]\nfill = {fill:?}\nrcc = {rccs:?}\nwhole = {whole:?}\nrecursive = true");
    bind_text(&group, &fake::catalog(&catalog.join("\n")))
}

struct Fill {
    seeds: Vec<Value>,
    mark: usize,
    /// Once the fill has been read: its rows, its snapshot, and how many transactions had
    /// committed.
    read: Option<(Fetched, Snapshot, usize)>,
}

struct Run {
    random: Rng,
    backend: Backend,
    /// How many transactions the stream has delivered, and the backend's state after those.
    position: usize,
    streamed: State,
    index: Index,
    batch: Batch,
    log: ReplayLog,
    queue: Vec<Value>,
    fills: Vec<Fill>,
    store: State,
    controls: BTreeSet<Value>,
    answers: Vec<Answer>,
    hits: usize,
    /// What the graph was made of.
    lists: Lists,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let tables = random.usize(1..5);
        let backend = Backend::new(&mut random, tables);
        let lists = random_lists(&mut random, tables);
        let graph = graph_of(&lists, tables);
        assert_eq!(graph.suspended, []);
        let whole: Vec<_> = graph.tables.iter().filter_map(|table| table.whole).collect();
        let mut run = Self {
            index: Index::new(graph.into()),
            lists,
            streamed: backend.visible.clone(),
            store: vec![BTreeMap::new(); tables],
            random,
            backend,
            position: 0,
            batch: Batch::new(1),
            log: ReplayLog::default(),
            queue: Vec::new(),
            fills: Vec::new(),
            controls: BTreeSet::new(),
            answers: Vec::new(),
            hits: 0,
        };
        for key in whole {
            run.step().add_fill_value(&(key, Key::default()));
        }
        run
    }

    fn graph(&self) -> Arc<Graph> {
        Arc::clone(&self.index.graph)
    }

    fn step(&mut self) -> Step<'_> {
        Step::new(&mut self.index, &mut self.batch)
    }

    fn random_value(&mut self, fits: impl Fn(&crate::group::KeyColumn) -> bool) -> Value {
        let graph = self.graph();
        let key = self
            .random
            .choice(graph.key_ids().filter(|&key| fits(&graph[key])).collect::<Vec<_>>())
            .unwrap();
        (key, graph[key].columns.iter().map(|_| self.random.u8(..VALUES).to_string()).collect())
    }

    fn act(&mut self) {
        let fill_value = self.random_value(|key| !key.fill.is_empty());
        let table = TableId(self.random.usize(..self.index.graph.tables.len()));
        match self.random.u8(..100) {
            0..16 => self.backend.commit(&mut self.random),
            16..22 if !self.backend.transactions.is_empty() => {
                self.backend.reveal(self.random.usize(..self.backend.transactions.len()));
            }
            22..38 => self.stream(),
            38..50 => self.step().add_fill_value(&fill_value),
            50..54 => self.step().evict(&fill_value),
            54..64 => self.start_fill(),
            64..90 => self.advance_fill(),
            90..93 => self.log.confirm(&self.backend.snapshot()),
            93 if self.random.bool() => self.step().evict_whole(table),
            96 => self.log.forget(),
            97 => self.step().invalidate(table),
            98 => self.replace_group(),
            _ => self.amend_group(),
        }
    }

    fn stream(&mut self) {
        let Some(transaction) = self.backend.transactions.get(self.position) else { return };
        let graph = self.graph();
        let mut changes = Vec::new();
        for write in &transaction.writes {
            backend::apply(&mut self.streamed, write);
            let kind = match write.1.clone() {
                Write::Put { old, streamed, .. } => {
                    Kind::Put { old: backend::key(old), row: streamed }
                }
                Write::Delete(id) => Kind::Delete(backend::key(id)),
                Write::Truncate => Kind::Truncate,
            };
            changes.extend(
                graph
                    .table_ids()
                    .find(|&table| number(&graph, table) == write.0)
                    .map(|table| Change { table, kind }),
            );
        }
        for change in &changes {
            self.step().apply(change);
        }
        self.log.push(self.position.try_into().unwrap(), self.batch.number, changes);
        self.position += 1;
    }

    fn start_fill(&mut self) {
        let count = self.random.usize(1..4).min(self.queue.len());
        self.random.shuffle(&mut self.queue);
        let seeds: Vec<_> = self.queue.drain(..count).collect();
        self.fills.extend((count > 0).then(|| Fill { seeds, mark: self.log.mark(), read: None }));
    }

    /// Takes some fill's snapshot, or merges it if the stream has caught up with that.
    fn advance_fill(&mut self) {
        let Some(at) = self.random.choice(0..self.fills.len()) else { return };
        let (graph, fill) = (self.graph(), &mut self.fills[at]);
        let Some((_, _, committed)) = fill.read else {
            let tables: Vec<_> = graph
                .reach(fill.seeds.iter().map(|seed| seed.0))
                .iter()
                .map(|&key| graph[key].table)
                .collect();
            let mut fetched = Fetched::new(Arc::clone(&graph), &fill.seeds, &tables);
            for value in invariant::closure(&graph, &self.backend.visible, fill.seeds.clone()) {
                for (_, row) in invariant::rows_of(&graph, &self.backend.visible, &value) {
                    fetched.add(graph[value.0].table, row.clone()).unwrap();
                }
            }
            fill.read = Some((fetched, self.backend.snapshot(), self.backend.transactions.len()));
            return;
        };
        if committed <= self.position {
            let Fill { seeds, read, .. } = self.fills.swap_remove(at);
            let (mut fetched, snapshot, _) = read.unwrap();
            if self.log.replay(&snapshot, &mut fetched).is_some() {
                self.step().merge(&seeds, &fetched);
            }
            self.queue.extend(seeds.into_iter().filter(|seed| {
                self.index.entry(seed.0, &seed.1).is_some_and(|entry| !entry.complete)
            }));
        }
    }

    fn replace_group(&mut self) {
        let lists = random_lists(&mut self.random, self.store.len());
        let roots = [(); 3].map(|()| [(); 2].map(|()| self.random.u8(..VALUES).to_string()));
        self.migrate(lists, |_, graph| {
            let key = graph.fill_keys().next().unwrap();
            let value =
                |parts: &[String; 2]| parts[..graph[key].columns.len()].iter().cloned().collect();
            roots.iter().map(|parts| (key, value(parts))).collect()
        });
    }

    /// Takes one line out of the group or adds one, and keeps the fill values. Most answers can
    /// outlast that.
    fn amend_group(&mut self) {
        let (mut lists, kind) = (self.lists.clone(), self.random.choice([0, 1, 1, 2, 2]).unwrap());
        if self.random.bool() {
            let more = random_lists(&mut self.random, self.store.len());
            lists[kind].extend(more[kind].last().cloned());
        } else if let Some(line) = self.random.choice(0..lists[kind].len()) {
            lists[kind].remove(line);
        }
        if lists[0].is_empty() || !graph_of(&lists, self.store.len()).suspended.is_empty() {
            return;
        }
        self.migrate(lists, |old, graph| {
            let mut roots = Vec::new();
            for key in graph.fill_keys() {
                let before =
                    old.graph.fill_keys().filter(|&it| old.graph.label(it) == graph.label(key));
                let entries =
                    before.flat_map(|before| old.entries(before)).filter(|(_, it)| it.root);
                roots.extend(entries.map(|(value, _)| (key, value.clone())));
                roots.extend(graph[key].columns.is_empty().then(|| (key, Key::default())));
            }
            roots.sort();
            roots
        });
    }

    /// Migrates to another graph, and keeps the rows of the tables that both have. `roots`
    /// gives the new fill values, from the old index and the new graph.
    fn migrate(&mut self, lists: Lists, roots: impl FnOnce(&Index, &Graph) -> Vec<Value>) {
        self.commit();
        let (old, graph) = (self.graph(), Arc::new(graph_of(&lists, self.store.len())));
        self.lists = lists;
        let twin = |table: TableId| {
            let before = old.table_of(graph[table].relation.oid)?;
            if old[before].tracked == graph[table].tracked {
                return Some(Kept::as_it_is(before));
            }
            let stored = self.store[number(&graph, table)].values();
            let all = stored.map(|row| cells(&graph, table, row, None).unwrap()).collect();
            Some(Kept::with_cells(&self.index, before, &graph, table, all).unwrap())
        };
        let kept: Vec<_> = graph.table_ids().map(twin).collect();
        for (at, rows) in self.store.iter_mut().enumerate() {
            rows.retain(|_, _| kept.iter().flatten().any(|it| number(&old, it.before) == at));
        }
        let roots = roots(&self.index, &graph);
        self.index = transfer(&self.index, &graph, &kept, &roots, &mut self.batch);
        self.log.forget();
        // The answers stay, so the migration must stamp those that it no longer keeps up.
        (self.queue, self.fills, self.controls) = Default::default();
    }

    fn commit(&mut self) {
        self.step().collect();
        let graph = self.graph();
        let edits = self.batch.take_edits(&graph);
        assert!(
            edits.is_sorted_by_key(|(table, _)| std::cmp::Reverse(graph[*table].zone)),
            "zones are written bottom-up"
        );
        for (table, edit) in edits {
            write(&mut self.store[number(&graph, table)], edit);
        }
        let next = Batch::new(self.batch.number + 1);
        let batch = std::mem::replace(&mut self.batch, next);
        for value in batch.controls {
            self.controls.remove(&value);
            self.controls.extend(self.index.is_complete(value.0, &value.1).then_some(value));
        }
        self.queue.extend(batch.loads);
        self.log.prune(self.fills.iter().map(|fill| fill.mark).min());

        assert_eq!(
            self.store,
            invariant::indexed_rows(&self.index, &self.streamed),
            "the store has the index's rows, exactly"
        );
        invariant::check_no_garbage(&self.index, &self.store);
        let complete = graph.key_ids().flat_map(|key| {
            self.index
                .entries(key)
                .filter(|(_, entry)| entry.complete)
                .map(move |(value, _)| (key, value.clone()))
        });
        assert_eq!(self.controls, complete.collect(), "the store's control tables are the index's");
        self.answers
            .retain(|answer| !answer.stripes.iter().any(|stripe| batch.stripes.contains(stripe)));
        for _ in 0..2 {
            let answer = Answer::try_one(&mut self.random, &self.index, &self.store);
            self.hits += usize::from(answer.is_some());
            self.answers.extend(answer);
        }
        for answer in &self.answers {
            answer.check(&self.streamed);
        }
    }

    fn run(mut self) -> usize {
        for _ in 0..STEPS {
            self.act();
            invariant::check_constraints(
                &self.index,
                &invariant::indexed_rows(&self.index, &self.streamed),
                &self.streamed,
            );
            if self.random.bool() {
                self.commit();
            }
        }
        // Once the writes stop, everything that is pending loads.
        for xid in 0..self.backend.transactions.len() {
            self.backend.reveal(xid);
            self.stream();
        }
        self.commit();
        while !self.queue.is_empty() || !self.fills.is_empty() {
            self.start_fill();
            self.advance_fill();
            self.queue.append(&mut self.batch.loads);
        }
        self.commit();
        assert!(
            self.index.graph.key_ids().all(|key| self.index.pending(key) == 0),
            "no value stays pending"
        );
        self.hits
    }
}

/// What the store does with an edit.
fn write(rows: &mut BTreeMap<u8, Tuple>, edit: Edit) {
    let id = |key: &Key| key.to_string().parse().unwrap();
    match edit {
        Edit::Clear => rows.clear(),
        Edit::Set(states) => {
            for (key, row) in states {
                rows.remove(&id(&key));
                rows.extend(row.map(|row| (id(&key), row)));
            }
        }
        Edit::Patch(key, patch) => {
            let before = rows.remove(&id(&key)).expect("a patched row is in the store");
            let row: Tuple = patch
                .into_iter()
                .zip(before)
                .map(|(new, old)| if new == Datum::Unchanged { old } else { new })
                .collect();
            let clash = rows.insert(row[0].text().unwrap().parse().unwrap(), row);
            assert_eq!(clash, None, "a patch does not violate the primary key");
        }
    }
}

#[test]
fn the_invariant_holds_after_every_step() {
    let setting =
        |name, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, runs) = (setting("ACCACHE_TEST_SEED", 0), setting("ACCACHE_TEST_RUNS", 2000));
    let threads = std::thread::available_parallelism().unwrap().get();
    let run = |seed| {
        std::panic::catch_unwind(|| Run::new(seed).run())
            .unwrap_or_else(|_| panic!("ACCACHE_TEST_SEED={seed} fails"))
    };
    let hits: usize = std::thread::scope(|scope| {
        let share = |thread| {
            scope.spawn(move || {
                (first..first + runs).skip(thread).step_by(threads).map(run).sum::<usize>()
            })
        };
        (0..threads)
            .map(share)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    println!("{runs} interleavings of {STEPS} steps, with {hits} hits checked");
    assert!(runs < 100 || hits as u64 > runs, "the runs must reach states in which there are hits");
}
