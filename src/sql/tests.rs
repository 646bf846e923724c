//! Seeded fuzzing of all that reads a client's text, and the limits that bound its work.

use super::*;
use crate::catalog::{KeyClass, fake};
use crate::group::bind_text;
use crate::wire::request::Argument;

/// Half the stack of a session's thread.
const STACK: usize = 4 << 20;

const SEEDS: [&str; 8] = [
    "SELECT d . name , count ( * ) FILTER ( WHERE f . id > 1 ) FROM public . director d \
     LEFT JOIN film f ON f . director_id = d . id WHERE d . id IN ( 1 , $1 ) GROUP BY 1 HAVING true LIMIT 5",
    "WITH c ( k ) AS ( SELECT id FROM director WHERE id BETWEEN - 1 AND 9 ) \
     SELECT * FROM c , LATERAL ( SELECT * FROM film WHERE director_id = c . k ) s ORDER BY 1 DESC",
    "( SELECT id FROM director WHERE id = ANY ( '{1,2}' :: int [ ] ) ) UNION ALL VALUES ( 1 ) , ( 2 )",
    "SELECT CASE id WHEN 1 THEN 'a' ELSE lower ( name ) END , ARRAY [ 1 , 2 ] , ( d ) . name \
     FROM director d WHERE ( id , 1 ) IN ( ( 1 , 1 ) , ( 2 , 1 ) ) OR NOT EXISTS ( SELECT 1 )",
    "SELECT row_number ( ) OVER ( PARTITION BY id ORDER BY 1 ROWS 1 PRECEDING ) , f . * \
     FROM film f NATURAL JOIN director WHERE day >= date '2024-01-01' AND day < $2 AND id = 7",
    "SELECT extract ( year FROM day ) , CAST ( id AS numeric ( 3 , 1 ) ) , public . film . id \
     FROM film , generate_series ( 1 , 2 ) WITH ORDINALITY g WHERE director_id IN ( SELECT 1 ) AND id = 1",
    "SELECT * FROM ( director d JOIN film USING ( id ) ) WHERE d . id = 1 FETCH FIRST ROW ONLY ;",
    "BEGIN ISOLATION LEVEL READ COMMITTED , READ ONLY ; DEALLOCATE x ; COMMIT AND CHAIN",
];

const FRAGMENTS: [&str; 36] = [
    "'",
    "\"",
    "\"\"",
    "''",
    "\\",
    "E'",
    "U&",
    "$",
    "$$",
    "$a$",
    "$0",
    "$1",
    "$99999999999999999999",
    "/*",
    "*/",
    "--",
    "\n",
    " ",
    "\0",
    "ä",
    "𝄞",
    ".",
    "1",
    "1e",
    "-",
    "+",
    "=>",
    "::",
    ":",
    "(",
    ")",
    "[",
    "]",
    ",",
    ";",
    "*",
];

struct Fixture {
    catalog: Catalog,
    graph: Graph,
    asker: Asker,
}

impl Fixture {
    fn new() -> Self {
        let catalog = fake::catalog("director: id, name text\nfilm: id, director_id, day date");
        let group = "[[group]]\nfill = ['director.id', 'film.day']\nrcc = ['director.id -> film.director_id']";
        let schemas = vec!["pg_catalog".into(), "public".into()];
        Self {
            graph: bind_text(group, &catalog),
            catalog,
            asker: Asker { schemas, ..Asker::default() },
        }
    }

    /// Takes a text through all that a session does with it.
    fn read(&self, sql: &str) -> Result<Plan, Reason> {
        let tokens = lexer::tokens(sql).ok_or(Reason::Syntax(String::new()))?;
        let mut end = 0;
        for token in &tokens {
            assert!(token.start >= end && sql[token.start..token.end()] == *token.text, "{sql}");
            end = token.end();
        }
        Effect::of(&tokens, Some(&self.catalog));
        Control::of(&tokens);
        mentions_any(&tokens, &self.catalog)?;
        let shape = Shape::of(&tokens, Some(&[]))?;
        plan(&shape.text, &shape.types, &self.asker, &self.catalog, &self.graph)
    }
}

fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(STACK).spawn(test).unwrap().join().unwrap();
}

fn runs(default: u64) -> u64 {
    std::env::var("ACCACHE_TEST_RUNS").map_or(default, |runs| runs.parse().unwrap())
}

#[test]
fn any_text_is_read_without_a_panic() {
    let fixture = Fixture::new();
    for seed in 0..runs(20_000) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let text: String = (0..rng.usize(..12)).map(|_| rng.choice(FRAGMENTS).unwrap()).collect();
        let long = "ä".repeat(rng.usize(..40));
        let start = rng.choice(["", "SELECT film ", "SELECT 1 FROM film WHERE id ="]).unwrap();
        let _ = fixture.read(&[start, &text, &long].concat());
    }
}

#[test]
fn a_mutated_query_is_refused_or_reads_only_cache_tables() {
    let fixture = Fixture::new();
    let words: Vec<_> = SEEDS.iter().flat_map(|sql| sql.split(' ')).chain(FRAGMENTS).collect();
    let mut planned = 0;
    for seed in 0..runs(20_000) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut query: Vec<_> = rng.choice(SEEDS).unwrap().split(' ').collect();
        for _ in 0..rng.usize(1..4) {
            let start = rng.usize(..=query.len());
            let end = query.len().min(start + rng.usize(..3));
            let from = rng.usize(..words.len());
            query.splice(start..end, words[from..].iter().copied().take(rng.usize(..4)));
        }
        let sql = query.join(" ");
        let Ok(plan) = fixture.read(&sql) else { continue };
        planned += 1;
        let rewritten = lexer::tokens(&plan.sql).unwrap();
        assert!(lower::read(&rewritten).is_ok(), "{sql}\n{}", plan.sql);
        assert!(plan.sql.contains("\"cache.public\"."), "{sql}\n{}", plan.sql);
    }
    assert!(planned > runs(20_000) / 50, "only {planned} were planned");
}

#[test]
fn any_value_is_a_key_or_is_refused() {
    use KeyClass::*;
    let classes = [Integer, Numeric, Text, Padded, Uuid, Boolean, Date, Timestamp, Timestamptz];
    let parts = [
        "2024-02-29",
        "9999-12-31",
        "0001-01-01",
        " 23:59",
        ":59",
        ".5",
        "+15",
        "-",
        "Z",
        "0",
        "ä",
        "{",
    ];
    for seed in 0..runs(20_000) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (class, binary) = (rng.choice(classes).unwrap(), rng.bool());
        let bytes: Vec<u8> = if binary {
            let length = rng.choice([0, 1, 2, 4, 8, 10, 12, 16]).unwrap();
            (0..length).map(|_| rng.choice([0, 0, 0, 1, 0x40, 0x7f, 0x80, 0xff]).unwrap()).collect()
        } else {
            (0..rng.usize(..5)).flat_map(|_| rng.choice(parts).unwrap().bytes()).collect()
        };
        if let Some(key) = class.read(class, Argument { binary, bytes: Some(&bytes) }, true) {
            let again = class.normalise(&key, true);
            assert!(again.is_none_or(|again| again == key), "{class:?} {bytes:?}");
        }
    }
}

#[test]
fn depth_is_limited_before_the_stack_is() {
    // What goes before and after the innermost part, for each level.
    const EXPRESSIONS: [(&str, &str); 13] = [
        ("(", ")"),
        ("NOT ", ""),
        ("- ", ""),
        ("", " + 1"),
        ("", "::int"),
        ("", "[1]"),
        ("", " IS NULL"),
        ("lower(", ")"),
        ("ARRAY[", "]"),
        ("(SELECT ", ")"),
        ("(true AND (false OR ", "))"),
        ("CASE WHEN true THEN ", " END"),
        ("sum(1) OVER (ORDER BY ", ")"),
    ];
    const QUERIES: [(&str, &str); 7] = [
        ("(", ")"),
        ("SELECT * FROM (", ") s"),
        ("WITH c AS (", ") SELECT * FROM c"),
        ("WITH unused AS (", ") SELECT 1"),
        ("", " UNION SELECT 1"),
        ("SELECT 1 WHERE 1 IN (", ")"),
        ("SELECT 1 FROM (SELECT 1) a JOIN (", ") b ON true"),
    ];
    on_small_stack(|| {
        let fixture = Fixture::new();
        let lookup = "SELECT id FROM director WHERE id = 1";
        let expressions = EXPRESSIONS.map(|form| (form, "SELECT ", "id", &lookup[9..]));
        let queries = QUERIES.map(|form| (form, "", lookup, ""));
        for ((before, after), start, inner, end) in expressions.into_iter().chain(queries) {
            let read = |depth| {
                let sql = [start, &before.repeat(depth), inner, &after.repeat(depth), end].concat();
                fixture.read(&sql).err()
            };
            assert_eq!(read(10), None, "{before}{after}");
            for depth in (11..130).step_by(3) {
                assert!(matches!(read(depth), None | Some(Reason::TooLarge)), "{before}{after}");
            }
            assert_eq!(read(130), Some(Reason::TooLarge), "{before}{after}");
            // sqlparser builds the tree of the first, and is not given the second.
            for depth in [9_900, 20_000] {
                assert_eq!(read(depth), Some(Reason::TooLarge), "{before}{after}");
            }
        }
    });
}

#[test]
fn a_statement_that_stands_for_too_much_is_refused() {
    let list = |count, separator, item: &dyn Fn(usize) -> String| {
        (1..=count).map(item).collect::<Vec<_>>().join(separator)
    };
    // Each CTE is made of the one before.
    let chain = |count, body: &str| {
        let ctes = list(count, ", ", &|n| {
            format!("c{n} AS ({})", body.replace('#', &format!("c{}", n - 1)))
        });
        format!("WITH c0 AS (SELECT * FROM director WHERE id = 1), {ctes} SELECT 1 FROM c{count}")
    };
    let filtered = |condition: String| format!("SELECT 1 FROM director WHERE {condition}");
    let statements = [
        chain(30, "SELECT 1 FROM # a, # b"),
        chain(20, "SELECT *, * FROM #"),
        chain(5000, "SELECT * FROM #"),
        format!("SELECT 1 FROM {}", list(65, ", ", &|n| format!("director d{n}"))),
        format!(
            "SELECT 1 FROM director {}",
            list(5000, " ", &|n| format!("JOIN film f{n} ON true"))
        ),
        format!("SELECT {} FROM director", list(1665, ", ", &|_| "id".into())),
        format!("SELECT ARRAY[{}] FROM director", list(25_000, ",", &|_| "1".into())),
        filtered(format!("id IN ({})", list(10_001, ",", &|n| n.to_string()))),
        filtered(list(1001, " AND ", &|n| format!("id = {n}"))),
        filtered(list(400, " AND ", &|_| "id IN (1, 2, 3, 4, 5, 6, 7, 8, 9)".into())),
        filtered("id = $10001".into()),
    ];
    on_small_stack(move || {
        let fixture = Fixture::new();
        for sql in statements {
            assert_eq!(fixture.read(&sql).err(), Some(Reason::TooLarge), "{sql:.200}");
        }
    });
}

#[test]
fn a_store_that_differs_is_given_only_what_it_computes_alike() {
    let mut fixture = Fixture::new();
    fixture.catalog.mirrored.default_collation = false;
    fixture.catalog.mirrored.other_version = true;
    for (outputs, refused) in [
        ("name || 'x', name = 'a', count(name), max(id)", None),
        ("lower(name)", Some("the backend's default collation")),
        ("max(name)", Some("the backend's default collation")),
        ("name < 'a'", Some("the backend's default collation")),
        ("row_number() OVER (ORDER BY name)", Some("the backend's default collation")),
        ("id ^ 2", Some("the operator ^ of another major version")),
        ("to_char(id, '9')", Some("the function to_char of another major version")),
        ("name::int", Some("a cast to int4 of another major version")),
    ] {
        let reason = fixture.read(&format!("SELECT {outputs} FROM director WHERE id = 1")).err();
        assert_eq!(reason, refused.map(|what| Reason::Unsafe(what.into())), "{outputs}");
    }
}
