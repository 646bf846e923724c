//! Text is ordered and folded as on the backend, or the query is relayed.

use super::script::run;
use crate::harness::backend::other_installation;
use crate::harness::{Backend, Proxy, World};

const GROUP: &str = "[[group]]\nfill = ['word.list']";

const WORDS: &str = r#"
    CREATE COLLATION own FROM "C";
    CREATE TABLE word (id serial PRIMARY KEY, list int, plain text, bytes text COLLATE "C", own text COLLATE own);
    INSERT INTO word (list, plain, bytes, own) SELECT 1, w, w, w FROM unnest('{a,B,ä,z,Å,_c}'::text[]) w;"#;

const ANYWHERE: &str = "
hit   SELECT id, plain FROM word WHERE list = 1 AND plain <> 'a' ORDER BY id
relay SELECT id FROM word WHERE list = 1 ORDER BY own
   => the type, collation or expression of column own
relay SELECT id FROM word WHERE list = 1 ORDER BY plain COLLATE own
   => the collation own
";

const ORDERED: &str = r#"
hit   SELECT plain, upper(plain), plain < 'b', plain ILIKE 'Ä' FROM word WHERE list = 1 ORDER BY plain
hit   SELECT bytes, upper(bytes) FROM word WHERE list = 1 ORDER BY bytes
hit   SELECT max(plain), string_agg(plain, '' ORDER BY plain COLLATE "C") FROM word WHERE list = 1
"#;

const ICU_COLUMNS: &str = r#"
    CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    ALTER TABLE word ADD german text COLLATE "de-x-icu", ADD blind text COLLATE blind;
    UPDATE word SET german = plain, blind = plain"#;

const ICU: &str = r#"
hit   SELECT german FROM word WHERE list = 1 ORDER BY german
hit   SELECT plain FROM word WHERE list = 1 ORDER BY plain COLLATE "de-x-icu"
relay SELECT id FROM word WHERE list = 1 AND blind = 'A' ORDER BY id
   => the type, collation or expression of column blind
"#;

const OTHER_ICU: &str = "
relay SELECT german FROM word WHERE list = 1 ORDER BY german
   => the type, collation or expression of column german
relay SELECT plain FROM word WHERE list = 1 ORDER BY plain
   => the backend's default collation
relay SELECT upper(plain) FROM word WHERE list = 1 ORDER BY id
   => the backend's default collation
";

/// The database is Swedish if the backend has ICU, and has the C locale otherwise.
#[test]
fn the_store_uses_the_backends_collations_or_relays() {
    let backend = Backend::start("");
    let icu = backend.ask(
        "SELECT count(*) > 0 AND current_setting('server_version_num')::int >= 150000 \
         FROM pg_collation WHERE collname = 'de-x-icu'",
    ) == "t";
    if icu {
        let mut admin = crate::harness::Client::connect(backend.port, "postgres", "postgres");
        admin.run("DROP DATABASE db WITH (FORCE)");
        admin.run(
            "CREATE DATABASE db OWNER app TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'sv'",
        );
    }
    backend.client().run(&[WORDS, if icu { ICU_COLUMNS } else { "" }].concat());
    let mut world = World::of(Proxy::start(&backend.url(), GROUP), backend);
    run(&mut world, ANYWHERE);
    // The other installation of tests/versions.sh has another version of ICU.
    match (icu, other_installation().is_some()) {
        (false, _) => run(&mut world, ORDERED),
        (true, false) => run(&mut world, &[ORDERED, ICU].concat()),
        (true, true) => run(&mut world, OTHER_ICU),
    }
}
