//! Lists of every length share one admission, and are typed as the backend types them.

use crate::harness::extended::{describe_statement, parse_typed, run_prepared, sync};
use crate::harness::{Client, Reply, World, assert_has};

const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('m1', 'm2', 'm3', 'm4', 'm5');
    CREATE DOMAIN code AS varchar(3);
    CREATE TABLE t (id int PRIMARY KEY, small int2, v varchar(5), c char(3), m mood, d code, f float4, secret text);
    INSERT INTO t SELECT i, i, 'm' || i, 'm' || i, ('m' || i)::mood, 'm' || i, i + 0.1 FROM generate_series(1, 5) i";

/// The queries wait for nothing, so that the very first execution can be required to hit.
const CONFIG: &str =
    "consistency = 'eventual'\nmax_staleness = '10min'\nsample_rate = 0\n[[group]]\nwhole = ['t']";

const LENGTHS: [usize; 5] = [1, 2, 5, 40, 3];

fn list(length: usize, item: &str) -> String {
    let item = |at: usize| {
        item.replace('#', &(1 + at % 5).to_string()).replace('@', &(at + 2).to_string())
    };
    (0..length).map(item).collect::<Vec<_>>().join(", ")
}

/// Has the backend admit the first of `lengths`. Each of the others must then hit at once.
fn assert_one_admission(
    world: &mut World,
    what: &str,
    lengths: [usize; 5],
    talk: impl Fn(&mut Client, usize) -> Reply,
) {
    world.hit_with(what, |client| talk(client, lengths[0]));
    for &length in &lengths[1..] {
        let (cached, direct, spared) = world.compare(|client| talk(client, length));
        assert_eq!(cached, direct, "{what} with {length} items");
        assert!(spared, "no hit for {what} with {length} items");
    }
}

#[test]
fn a_new_length_of_constants_hits_at_once() {
    let mut world = World::new(SCHEMA, CONFIG);
    for (condition, item) in [
        ("id IN (…)", "#"),
        ("id NOT IN (…)", "#"),
        ("small IN (…, 3000000000, 2.0)", "#"),
        ("id NOT IN (NULL, …)", "#"),
        // One item is compared as a `float8`, and several as `float4`.
        ("f IN (…)", "#.1"),
        ("v IN (…)", "'m# '"),
        ("c IN (…)", "'m# '"),
        ("m IN (…)", "'m#'"),
        ("d IN (…)", "'m#'::text"),
        ("(id, v) IN (…)", "(#, 'm#')"),
        ("id = ANY (ARRAY[…])", "#"),
    ] {
        assert_one_admission(&mut world, condition, LENGTHS, |client, length| {
            let condition = condition.replace('…', &list(length, item));
            client.query(&format!("SELECT id, d FROM t WHERE {condition} ORDER BY 1 LIMIT 4"))
        });
    }
}

#[test]
fn a_new_length_of_parameters_is_described_as_the_backend_would() {
    let mut world = World::new(SCHEMA, CONFIG);
    let columns = [("id", 0), ("small", 20), ("v", 0), ("c", 0), ("c", 1043), ("m", 0), ("d", 0)];
    for (column, declared) in columns {
        for (operator, lengths) in [("IN", LENGTHS), ("NOT IN", [3, 1, 2, 5, 40])] {
            let value = if ["id", "small"].contains(&column) { "#" } else { "m#" };
            assert_one_admission(&mut world, column, lengths, |client, length| {
                let (items, last) = (list(length, "$@"), length + 2);
                let sql = format!(
                    "SELECT id FROM t WHERE id > $1 AND {column} {operator} ({items}) ORDER BY 1 LIMIT ${last}"
                );
                let values = format!("0, {}, 4", list(length, value));
                let values: Vec<_> = values.split(", ").collect();
                let parse = parse_typed("", &sql, &[vec![0], vec![declared; length]].concat());
                client.talk(&[parse, describe_statement(""), run_prepared("", &values), sync()])
            });
        }
    }
}

#[test]
fn no_length_is_admitted_by_another_role_or_across_a_change_of_privileges() {
    let mut world = World::new(SCHEMA, CONFIG);
    let is_admitted = |world: &mut World, items: &str| {
        world.explain(&format!("SELECT id FROM t WHERE id IN ({items})"))[0] == "route: store"
    };
    world.hit("SELECT id FROM t WHERE id IN (1)");
    assert!(is_admitted(&mut world, "1, 2"));
    assert!(!is_admitted(&mut world, "1, length(secret)"));

    world.backend.superuser().run("CREATE ROLE other; GRANT other TO app");
    world.write("GRANT SELECT ON t TO other");
    let explained = world.explain("SELECT id FROM t WHERE id IN (1, 2, 3)");
    assert_has(&explained.join("\n"), &["has not yet run"]);
    world.hit("SELECT id FROM t WHERE id IN (1)");
    world.both("SET ROLE other");
    assert!(!is_admitted(&mut world, "1, 2, 3, 4"));
}
