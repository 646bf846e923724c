//! A seeded property test with real servers: over random constraint graphs, data, fills and
//! changes, the store holds exactly the closure of the fill values, after every step.
//!
//! The writer's simulation does far more steps. This one also covers the SQL: the fill statements,
//! the stream's decoding, and the store's own tables.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::harness::{Backend, Client, Proxy, eventually};

const TABLES: usize = 3;
const COLUMNS: [&str; 3] = ["id", "a", "b"];

/// A table, and some of its columns. With none, it stands for the whole table.
type Column = (usize, Vec<usize>);
type Row = Vec<String>;

struct Graph {
    fill: Column,
    whole: Option<usize>,
    rccs: Vec<(Column, Column)>,
}

fn label((table, columns): &Column) -> String {
    match columns[..] {
        [] => format!("t{table}"),
        [only] => format!("t{table}.{}", COLUMNS[only]),
        _ => format!(
            "t{table}({})",
            columns.iter().map(|&at| COLUMNS[at]).collect::<Vec<_>>().join(", ")
        ),
    }
}

fn random_graph(random: &mut Rng) -> Graph {
    let whole = (random.u8(..3) == 0).then(|| random.usize(..TABLES));
    let mut graph = Graph { fill: (0, vec![random.usize(..3)]), whole, rccs: Vec::new() };
    let mut filled: Vec<_> = [0].into_iter().chain(whole).collect();
    for _ in 0..random.usize(2..5) {
        let (from, to, composite) =
            (*random.choice(&filled).unwrap(), random.usize(..TABLES), random.u8(..5) == 0);
        let [source, target] = [from, to]
            .map(|table| (table, if composite { vec![1, 2] } else { vec![random.usize(..3)] }));
        graph.rccs.extend((random.u8(..4) == 0).then(|| (target.clone(), source.clone())));
        graph.rccs.push((source, target));
        filled.push(to);
    }
    graph
}

fn random_write(random: &mut Rng) -> String {
    let (table, id) = (random.usize(..TABLES), random.u8(..12));
    let [a, b, other] = [(); 3].map(|()| random.u8(..13));
    match random.u8(..25) {
        0 => format!("TRUNCATE t{table}"),
        1..5 => format!("DELETE FROM t{table} WHERE id = {id}"),
        5..9 => format!(
            "UPDATE t{table} SET id = {other} WHERE id = {id} AND NOT EXISTS (SELECT FROM t{table} WHERE id = {other})"
        ),
        9..12 => format!("UPDATE t{table} SET body = repeat('{other}', 3000) WHERE id = {id}"),
        _ => format!(
            "INSERT INTO t{table} VALUES ({id}, nullif({a}, 12), {b} % 3, repeat('x', 3000)) ON CONFLICT (id) DO UPDATE SET a = excluded.a, b = excluded.b"
        ),
    }
}

/// The complete values and the rows that the fill values call for, as lines of text.
fn closure(graph: &Graph, values: &BTreeSet<u8>, backend: &mut Client) -> BTreeSet<String> {
    let tables: Vec<_> = (0..TABLES)
        .map(|table| backend.run(&format!("SELECT id, a, b, md5(body) FROM t{table}")))
        .collect();
    let part = |row: &Row, (_, columns): &Column| {
        columns.iter().map(|&at| row[at].clone()).collect::<Row>()
    };
    let mut open: Vec<_> =
        values.iter().map(|value| (graph.fill.clone(), vec![value.to_string()])).collect();
    open.extend(graph.whole.map(|table| ((table, vec![]), vec![])));
    let mut lines = BTreeSet::new();
    while let Some((column, value)) = open.pop() {
        let shown =
            if value.len() == 1 { value.concat() } else { format!("({})", value.join(",")) };
        // A whole table has no other control table than its own.
        let is_loaded = column.1.is_empty() || graph.whole != Some(column.0);
        if is_loaded
            && !value.contains(&"NULL".into())
            && lines.insert(format!("{} = {shown}", label(&column)))
        {
            for row in tables[column.0].iter().filter(|row| part(row, &column) == value) {
                lines.insert(format!("t{} {}", column.0, row.join(" ")));
                let outgoing = graph.rccs.iter().filter(|(source, _)| source.0 == column.0);
                open.extend(outgoing.map(|(source, target)| (target.clone(), part(row, source))));
            }
        }
    }
    lines
}

/// The same lines for what the store holds.
fn stored(proxy: &Proxy) -> Result<BTreeSet<String>, String> {
    let queries = proxy.in_store(
        "SELECT string_agg(CASE WHEN relnamespace = 'accache'::regnamespace \
           THEN format('SELECT %L || value FROM %s', obj_description(oid) || ' = ', oid::regclass) \
           ELSE format($$SELECT concat_ws(' ', %L, id, coalesce(a::text, 'NULL'), b, md5(body)) FROM %s$$, relname, oid::regclass) \
         END, ' UNION ALL ') FROM pg_class WHERE relkind = 'r' AND relpersistence = 'u' AND relname <> 'token'",
    )?;
    Ok(proxy.in_store(&queries)?.lines().map(Into::into).collect())
}

#[test]
fn the_store_holds_the_closure_of_the_fill_values_after_every_step() {
    let first: u64 = std::env::var("ACCACHE_TEST_SEED").map_or(0, |text| text.parse().unwrap());
    let backend = Backend::start("SELECT");
    let mut direct = backend.client();
    for seed in first..first + 6 {
        let mut random = Rng::with_seed(seed);
        for table in 0..TABLES {
            direct.run(&format!(
                "DROP TABLE IF EXISTS t{table}; CREATE TABLE t{table} (id int PRIMARY KEY, a bigint, b smallint, body text); \
                 ALTER TABLE t{table} ALTER body SET STORAGE EXTERNAL"
            ));
        }
        direct.run(&(0..60).map(|_| random_write(&mut random)).collect::<Vec<_>>().join("; "));
        let graph = random_graph(&mut random);
        let rccs: Vec<_> = graph
            .rccs
            .iter()
            .map(|(source, target)| format!("{} -> {}", label(source), label(target)))
            .collect();
        let (fill, whole) = (
            label(&graph.fill),
            graph.whole.iter().map(|table| format!("t{table}")).collect::<Vec<_>>(),
        );
        let config = format!(
            "[[group]]\nfill = [{fill:?}]\nrcc = {rccs:?}\nwhole = {whole:?}\nrecursive = true"
        );
        let proxy = Proxy::start(&backend.url(), &config);
        let (mut admin, mut values) = (proxy.admin(), BTreeSet::new());
        for step in 0..20 {
            let (action, value) = (random.u8(..10), random.u8(..6));
            if action < 4 {
                let (verb, load) = if action < 3 { ("LOAD", true) } else { ("EVICT", false) };
                // A TRUNCATE changes the catalog, and a statement that meets the change says so.
                eventually(|| {
                    admin
                        .query(&format!("CACHE {verb} {fill} = {value}"))
                        .error()
                        .map_or(Ok(()), Err)
                });
                if load {
                    values.insert(value)
                } else {
                    values.remove(&value)
                };
            } else {
                direct.run(&[(); 3].map(|()| random_write(&mut random)).join("; "));
            }
            let expected = closure(&graph, &values, &mut direct);
            eventually(|| {
                let differences: Vec<_> =
                    stored(&proxy)?.symmetric_difference(&expected).cloned().collect();
                differences
                    .is_empty()
                    .then_some(())
                    .ok_or_else(|| format!("seed {seed}, step {step}: {differences:#?}\n{config}"))
            });
        }
    }
}
