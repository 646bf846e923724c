//! Every type of key in its different spellings, and every type of column in both formats.

use super::script::{run, same, versions_differ};
use crate::harness::extended::{bind_formats, describe_portal, execute, parse, sync};
use crate::harness::{Backend, Client, Proxy, World};

/// A key's type, its value in the table, spellings of that value that hit, and some that are relayed.
type KeyCase = (&'static str, &'static str, &'static [&'static str], &'static [&'static str]);

const KEYS: [KeyCase; 16] = [
    ("smallint", "-7", &["-7", "'-07'", "- 7.00", "'-7'::bigint"], &["-7e0"]),
    ("integer", "7", &["7", "' +7 '", "007", "7.0", "7::int8"], &["0.7e1"]),
    ("bigint", "9007199254740993", &["9007199254740993", "'9007199254740993'"], &[]),
    ("numeric", "1.50", &["1.5", "1.500", "'01.5'", "'+1.50'::numeric"], &["15e-1"]),
    ("numeric(6, 2)", "100", &["100", "100.", "'100.000'", "100::int8"], &["1e2"]),
    ("text", "'it''s ä\\ '", &["'it''s ä\\ '", "'it''s ä\\ '::varchar", "text 'it''s ä\\ '"], &[]),
    ("text", "''", &["''"], &[]),
    ("varchar(5)", "'ab '", &["'ab '", "'ab '::text"], &["'ab'::bpchar"]),
    ("char(4)", "'ab'", &["'ab'", "'ab      '", "'ab'::text", "'ab '::varchar"], &[]),
    (
        "uuid",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'",
        &[
            "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'",
            "'{a0eebc999c0b4ef8bb6d6bb9bd380a11}'",
            "'a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a11'::uuid",
        ],
        &[],
    ),
    ("boolean", "true", &["true", "'t'", "'YES'", "'1'::bool"], &["'tru'"]),
    (
        "date",
        "'2024-02-29'",
        &["'2024-02-29'", "date '2024-02-29'", "'2024-02-29 23:00:00-05'"],
        &["'Feb 29 2024'", "'20240229'", "timestamp '2024-02-29'"],
    ),
    (
        "timestamp",
        "'2024-02-29 10:00:00.5'",
        &["'2024-02-29 10:00:00.500'", "'2024-02-29T10:00:00.5+09:00'::timestamp"],
        &["'2024-02-29 10:00:00.5000001'", "timestamptz '2024-02-29 10:00:00.5Z'"],
    ),
    (
        "timestamptz",
        "'2024-02-29 23:30Z'",
        &["'2024-02-29 23:30'", "'2024-03-01T05:15:00+05:45'", "'2024-02-29 18:30:00.000 -0500'"],
        &["'2024-03-01 00:30 Europe/Paris'"],
    ),
    ("mood", "'so so'", &["'so so'", "'so so'::mood", "'so so'::public.mood"], &[]),
    ("code", "'ab'", &["'ab'", "'ab'::text"], &[]),
];

/// Tables 9, 10 and 13 are those with a uuid, a boolean and a timestamptz.
const MORE_KEYS: &str = "
hit   SELECT * FROM key10 WHERE k
hit   SELECT * FROM key10 WHERE k IS TRUE
none  SELECT * FROM key10 WHERE NOT k
none  SELECT * FROM key10 WHERE k IS FALSE
relay SELECT * FROM key10 WHERE k IS NOT TRUE
   => key10 is not anchored
none  SELECT * FROM key7 WHERE k = 'ab'
hit   SELECT * FROM key0 WHERE k::int = -7
error SELECT * FROM key9 WHERE k = 'a-0eebc999c0b4ef8bb6d6bb9bd380a11'
error SELECT * FROM key14 WHERE k = 'no such mood'
both  SET TIME ZONE 'Asia/Tokyo'
hit   SELECT * FROM key13 WHERE k = '2024-02-29T23:30:00Z'
relay SELECT * FROM key13 WHERE k = '2024-03-01 08:30'
   => cannot be used as a key
";

const USER_TYPES: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'so so', 'glad');
    CREATE DOMAIN code AS varchar(3) CHECK (VALUE <> '');
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE DOMAIN moods AS mood[];
    CREATE DOMAIN lists AS text[];
    CREATE TYPE pair AS (n positive, m mood, at timestamptz);
    CREATE TYPE span AS RANGE (subtype = float8);
    CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE EXTENSION cube;";

#[test]
fn every_key_type_hits_in_its_spellings() {
    let (mut schema, mut fill, mut script) = (vec![USER_TYPES.to_owned()], vec![], vec![]);
    for (n, (name, value, hits, relayed)) in KEYS.iter().enumerate() {
        schema.push(format!(
            "CREATE TABLE key{n} (id int PRIMARY KEY, k {name}); INSERT INTO key{n} VALUES (1, {value}), (2, NULL);"
        ));
        fill.push(format!("key{n}.k"));
        let select = format!("SELECT * FROM key{n} WHERE k");
        script.extend(hits.iter().map(|spelling| format!("hit {select} = {spelling}")));
        script.push(format!("hit {select} IN ({})", [hits[0], hits[0]].join(", ")));
        script.extend(
            relayed
                .iter()
                .map(|value| format!("relay {select} = {value}  => cannot be used as a key")),
        );
    }
    let mut world = World::new(&schema.concat(), &format!("[[group]]\nfill = {fill:?}"));
    run(&mut world, &script.join("\n"));
    // The backend's own binary form of each key, as a parameter.
    for n in 0..KEYS.len() {
        let reply =
            select(&mut world.direct, &format!("SELECT k FROM key{n} WHERE id = 1"), &[], 1);
        let row = &reply.0.iter().find(|(tag, _)| *tag == b'D').unwrap().1;
        let sql = format!("SELECT * FROM key{n} WHERE k = $1");
        let reply = world.hit_with(&sql, |client| select(client, &sql, &[Some(&row[6..])], 1));
        assert_eq!(reply.rows().len(), 1, "{sql}");
    }
    run(&mut world, MORE_KEYS);
}

/// Runs `sql` with binary parameters, and results in `format`.
fn select(
    client: &mut Client,
    sql: &str,
    values: &[Option<&[u8]>],
    format: u16,
) -> crate::harness::Reply {
    let bind = bind_formats("", "", &[1], values, &[format]);
    client.talk(&[parse("", sql), bind, describe_portal(""), execute("", 0), sync()])
}

/// Each line has the formats that hit, a type and a value of it.
const COLUMNS: &str = include_str!("cases/columns.txt");

const MORE_COLUMNS: &str = "
hit   SELECT (p).m, (p).n + 1, p::text, to_json(p), tags -> 'a' FROM extra WHERE id = 1
hit*  SELECT akeys(tags), enum_range((p).m) FROM extra WHERE id = 1
relay SELECT id FROM extra WHERE id = 1 AND sizes <> '{2}'
   => the constraints of a domain inside a value
error SELECT id FROM extra WHERE id = 1 AND sizes <> '{-2}'
relay SELECT 1::positive FROM extra WHERE id = 1
   => a cast to positive
hit   SELECT id FROM nested WHERE id = 1
relay SELECT to_json(lists), (lists[1])[1] FROM nested WHERE id = 1
   => lists
hit   SELECT twice FROM computed WHERE id = 1
write UPDATE computed SET n = 4
hit   SELECT twice FROM computed WHERE id = 1
";

/// Another version may lack the backend's `citext` and `ltree`, and gives a power other digits.
const SAME_VERSION: &str = "
hit   SELECT *, nlevel(path) FROM extra WHERE id = 1 AND email = 'ANN@example.com' AND tags ? 'a' AND path <@ 'a'
hit   SELECT cubed FROM computed WHERE id = 1
";

#[test]
fn every_column_type_has_the_backends_bytes_in_text_and_binary() {
    let backend = Backend::start(USER_TYPES);
    let mut client = backend.client();
    // Some builds lack XML.
    let xml = client.query("SELECT xml '<a/>'").error().is_none();
    let columns: Vec<[&str; 3]> = COLUMNS
        .lines()
        .filter(|line| !line.starts_with('#') && (xml || !line.contains("| xml")))
        .filter(|line| {
            !(["citext", "ltree", "lquery"].iter().any(|name| line.contains(name))
                && versions_differ())
        })
        .map(|line| line.splitn(3, " | ").map(str::trim).collect::<Vec<_>>().try_into().unwrap())
        .collect();
    // A type that a later release adds must get its line.
    let built_in = "SELECT typname FROM pg_type t WHERE typnamespace = 'pg_catalog'::regnamespace \
        AND typtype IN ('b', 'r', 'm') AND typname !~ '^(_|reg|pg_(?!lsn|snapshot)|gtsvector|xml)'";
    for name in client.run(built_in).concat() {
        let has_line =
            |[_, own, _]: &[&str; 3]| own.trim_matches('"').split('(').next() == Some(&name);
        assert!(columns.iter().any(has_line), "no value of type {name} is tested");
    }
    let list = |each: &dyn Fn(usize, &[&str; 3]) -> String| {
        columns.iter().enumerate().map(|(n, column)| each(n, column)).collect::<Vec<_>>().join(", ")
    };
    client.run(&format!(
        "CREATE TABLE wide (id int PRIMARY KEY, {}); INSERT INTO wide VALUES (1, {}); INSERT INTO wide VALUES (2);
         CREATE TABLE extra (id int PRIMARY KEY, email citext, tags hstore, path ltree, p pair, sizes positive[]);
         INSERT INTO extra VALUES (1, 'ann@example.com', 'a=>1', 'a.b', '(1,sad,2024-01-01)', '{{1}}');
         CREATE TABLE nested (id int PRIMARY KEY, lists lists[]);
         INSERT INTO nested VALUES (1, ARRAY['{{a,b}}'::lists]);
         CREATE TABLE computed (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (abs(n) * 2) STORED,
           cubed numeric GENERATED ALWAYS AS (1.5 ^ n) STORED);
         INSERT INTO computed VALUES (1, 3)",
        list(&|n, [_, name, _]| format!("c{n} {name}")),
        list(&|_, [_, _, value]| format!("$v${value}$v$")),
    ));
    let config = "[[group]]\nfill = ['wide.id', 'extra.id', 'nested.id', 'computed.id']";
    let mut world = World::of(Proxy::start(&backend.url(), config), backend);
    let lookup =
        |outputs: &str| format!("SELECT {outputs} FROM wide WHERE id IN (1, 2, 3) ORDER BY id");
    let hitting = |formats: &[&str]| {
        lookup(&list(&|n, [hits, ..]| {
            if formats.contains(hits) { format!("c{n}") } else { "0".into() }
        }))
    };
    let (text, binary) = (hitting(&["both", "text"]), hitting(&["both"]));
    // Rows 1 and 2 come by a fill, and row 3 by the change stream.
    assert_eq!(world.hit(&text).rows().len(), 2);
    world.write(&format!(
        "INSERT INTO wide SELECT 3, {} FROM wide WHERE id = 1",
        list(&|n, _| format!("c{n}"))
    ));
    for settings in [
        "RESET ALL",
        "SET TIME ZONE 'Asia/Kolkata'; SET DateStyle = German; SET IntervalStyle = sql_standard; \
         SET extra_float_digits = 0; SET bytea_output = escape; SET client_encoding = GB18030",
    ] {
        world.both(settings);
        assert_eq!(world.hit(&text).rows().len(), 3);
        world.hit_with(&binary, |client| select(client, &binary, &[], 1));
    }
    world.both("RESET ALL");
    for (n, [hits, name, _]) in columns.iter().enumerate().filter(|(_, [hits, ..])| *hits != "both")
    {
        let sql = lookup(&format!("c{n}"));
        if *hits == "none" {
            run(
                &mut world,
                &format!("relay {sql}  => the type, collation or expression of column"),
            );
        } else {
            world.hit(&sql);
        }
        let (_, spared) = same(&mut world, |client| select(client, &sql, &[], 1)).unwrap();
        assert!(!spared, "{name} in binary");
    }
    run(&mut world, MORE_COLUMNS);
    let relayed = "relay SELECT cubed FROM computed WHERE id = 1  => expression of column cubed";
    // From 18 on, the stream has the backend's own value.
    let streamed = "hit SELECT cubed FROM computed WHERE id = 1";
    let other_version = if world.backend.major() >= 18 { streamed } else { relayed };
    run(&mut world, if versions_differ() { other_version } else { SAME_VERSION });
}
