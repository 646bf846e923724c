//! Keys of type `citext`, whose equality depends on the database's locale.

use super::script::{run, same};
use crate::harness::backend::other_installation;
use crate::harness::extended::{bind_formats, execute, parse_typed, run_unnamed, sync};
use crate::harness::{Backend, Client, Proxy, World, assert_has};

const SCHEMA: &str = "
    CREATE EXTENSION citext;
    CREATE TABLE person (handle citext PRIMARY KEY, email citext UNIQUE, name text);
    CREATE TABLE post (id int PRIMARY KEY, author citext);
    CREATE TABLE tag (post_id int, name citext, PRIMARY KEY (post_id, name));
    INSERT INTO person VALUES ('Ann', 'Ann@example.com', 'Ann A.'), ('Bob', NULL, 'ANN A.'),
        ('Kim', NULL, NULL), ('Äsa', NULL, NULL);
    INSERT INTO post VALUES (1, 'Ann'), (2, 'ANN'), (3, 'bob'), (4, 'kim'), (5, '\u{212a}im'), (6, 'äsa'), (7, 'Äsa');
    INSERT INTO tag VALUES (1, 'News'), (3, 'news')";

const GROUP: &str = "
    [[group]]
    fill = [
      { column = 'person.handle', except = ['BOB'] },
      { column = 'person.name', only = ['Ann A.'] },
      { column = 'post.author', except = ['ann', 'bob'] },
      'tag(post_id, name)',
    ]
    rcc = ['person.handle -> post.author']";

/// A backend whose database has this locale, unless the system lacks it.
fn backend(locale: &str) -> Option<Backend> {
    let backend = other_installation().is_none().then(|| Backend::start(""))?;
    let mut admin = Client::connect(backend.port, "postgres", "postgres");
    admin.run("DROP DATABASE db WITH (FORCE)");
    let made = admin.query(&format!("CREATE DATABASE db OWNER app TEMPLATE template0 {locale}"));
    if let Some(why) = made.error() {
        eprintln!("skipped: {why}");
        return None;
    }
    backend.client().run(SCHEMA);
    Some(backend)
}

#[test]
fn every_spelling_that_the_backend_takes_for_equal_is_one_key() {
    for backend in ["LOCALE 'C'", "LOCALE 'C.UTF-8'"].into_iter().filter_map(backend) {
        let mut world = World::of(Proxy::start(&backend.url(), GROUP), backend);
        run(&mut world, include_str!("cases/citext.txt"));
        let verified = world.proxy.admin().query("CACHE VERIFY");
        assert_eq!((verified.error(), verified.rows()), (None, Vec::new()));
        world.proxy.assert_never_restarted();
    }
}

#[test]
fn a_parameter_is_compared_as_its_type_says() {
    let Some(backend) = backend("LOCALE 'C.UTF-8'") else { return };
    let mut world = World::of(Proxy::start(&backend.url(), GROUP), backend);
    let citext = world.direct.value("SELECT 'citext'::regtype::oid").parse().unwrap();
    let sql = "SELECT id FROM post WHERE author = $1 ORDER BY 1";
    for (declared, rows) in [(0, 2), (citext, 2), (25, 1), (1043, 1)] {
        for format in [0, 1] {
            let bind = bind_formats("", "", &[format], &[Some(b"ANN")], &[]);
            let messages = [parse_typed("", sql, &[declared]), bind, execute("", 0), sync()];
            assert_eq!(world.hit_with(sql, |client| client.talk(&messages)).rows().len(), rows);
        }
    }
    let sql = "SELECT id FROM post WHERE author = ANY ($1) ORDER BY 1";
    let reply =
        world.hit_with(sql, |client| client.talk(&[run_unnamed(sql, &["{ann,KIM}"]), sync()]));
    assert_eq!(reply.rows().len(), 4);

    // In LATIN1 the three bytes of the Kelvin sign are three other characters.
    world.write("INSERT INTO post VALUES (30, U&'\\00E2\\0084\\00AAim')");
    world.both("SET client_encoding = LATIN1");
    let sql = "SELECT id FROM post WHERE author = $1";
    for value in ["bob", "kim", "\u{212a}im"] {
        for _ in 0..3 {
            same(&mut world, |client| client.talk(&[run_unnamed(sql, &[value]), sync()])).unwrap();
        }
    }
}

#[test]
fn it_is_no_key_under_icu() {
    let Some(backend) = backend("LOCALE_PROVIDER icu ICU_LOCALE 'el'") else { return };
    let mut world =
        World::of(Proxy::start(&backend.url(), "[[group]]\nfill = ['person.name']"), backend);
    world.hit("SELECT * FROM person WHERE name = 'Ann A.' AND handle = 'ANN'");
    assert_has(&world.relayed("SELECT * FROM person WHERE handle = 'ANN'"), &["is not anchored"]);
}
