//! Parameters of the extended protocol as entry points, by their declared types and formats.

use super::script::{same, versions_differ};
use super::{FILM_GROUPS, FILMS};
use crate::harness::extended::{bind_formats, describe_portal, execute, parse_typed, sync};
use crate::harness::{Client, Reply, World};

#[derive(Debug, Clone, Copy)]
enum Value {
    Text(&'static str),
    Binary(&'static [u8]),
    Null,
}
use Value::{Binary, Null, Text};

/// A statement, and the declared type and the value of each parameter.
type Case = (&'static str, &'static [(u32, Value)]);

const BY_ID: &str = "SELECT * FROM director WHERE id = $1";
const BY_IDS: &str = "SELECT * FROM director WHERE id = ANY ($1) ORDER BY id";
const BY_EMAIL: &str = "SELECT * FROM director WHERE email = $1";

/// `{1,NULL,2}` as an `int2[]`.
const ARRAY: &[u8] =
    b"\0\0\0\x01\0\0\0\x01\0\0\0\x15\0\0\0\x03\0\0\0\x01\0\0\0\x02\0\x01\xff\xff\xff\xff\0\0\0\x02\0\x02";

const HITS: [Case; 14] = [
    (BY_ID, &[(0, Text("1"))]),
    (BY_ID, &[(0, Null)]),
    (BY_ID, &[(21, Binary(&[0, 2]))]),
    (BY_ID, &[(20, Text("3"))]),
    (BY_ID, &[(1700, Text("4.00"))]),
    (BY_IDS, &[(0, Text("{1,2}"))]),
    (BY_IDS, &[(1005, Binary(ARRAY))]),
    (BY_EMAIL, &[(1043, Text("d1@example.com"))]),
    (BY_EMAIL, &[(25, Binary(b"d2@example.com"))]),
    ("SELECT id FROM director WHERE id IN ($2, 3, $1) ORDER BY 1 LIMIT $3", &[(0, Text("1")); 3]),
    ("SELECT id FROM director WHERE id BETWEEN $1::int AND $1 + 0 AND id = $1", &[(23, Text("1"))]),
    ("SELECT id FROM film WHERE released = $1 ORDER BY 1", &[(1082, Binary(&[0, 0, 0x22, 0x76]))]),
    ("SELECT id FROM film WHERE director_id = 1 AND rating = $1::rating", &[(0, Text("PG"))]),
    ("SELECT date_trunc($1, shown) FROM film WHERE id = $2", &[(0, Text("day")), (0, Text("11"))]),
];

const RELAYED: [Case; 10] = [
    (BY_ID, &[(0, Text("5"))]),
    (BY_ID, &[(0, Text("one"))]),
    (BY_ID, &[(0, Binary(&[0, 1]))]),
    (BY_ID, &[(701, Text("1"))]),
    (BY_IDS, &[(0, Text("{1,5}"))]),
    (BY_IDS, &[(0, Text("[0:1]={1,5}"))]),
    // Beside a `char(n)`, trailing spaces do not count.
    (BY_EMAIL, &[(1042, Text("d1@example.com "))]),
    ("SELECT released < $1 FROM film WHERE id = 11", &[(0, Text("today"))]),
    ("SELECT $1::text, $1::date > released FROM film WHERE id = 11", &[(0, Text("now"))]),
    // A `regclass` is looked up in the server's own catalog.
    ("SELECT $1::text FROM film WHERE id = 11", &[(2205, Text("16384"))]),
];

fn ask(client: &mut Client, (sql, parameters): &Case) -> Reply {
    let (types, values): (Vec<_>, Vec<_>) = parameters.iter().copied().unzip();
    let (formats, values): (Vec<u16>, Vec<_>) = values
        .into_iter()
        .map(|value| match value {
            Text(text) => (0, Some(text.as_bytes())),
            Binary(bytes) => (1, Some(bytes)),
            Null => (0, None),
        })
        .unzip();
    let bind = bind_formats("", "", &formats, &values, &[]);
    client.talk(&[parse_typed("", sql, &types), bind, describe_portal(""), execute("", 0), sync()])
}

#[test]
fn parameters_hit_where_their_type_compares_as_the_key_does() {
    let mut world = World::new(FILMS, FILM_GROUPS);
    for case in &HITS {
        world.hit_with(&format!("{case:?}"), |client| ask(client, case));
    }
    // This is an integer from PostgreSQL 16 on, and an error before.
    let filter = "SELECT id FROM film WHERE id = 11 AND year < $1";
    let (plain, grouped): (Case, Case) =
        ((filter, &[(0, Text("2000"))]), (filter, &[(0, Text("2_000"))]));
    world.hit_with(filter, |client| ask(client, &plain));
    for case in RELAYED.iter().chain(versions_differ().then_some(&grouped)) {
        for _ in 0..3 {
            let (_, spared) = same(&mut world, |client| ask(client, case)).unwrap();
            assert!(!spared, "a hit for {case:?}");
        }
    }
}
