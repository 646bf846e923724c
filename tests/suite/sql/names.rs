//! Names of over 63 bytes, which the backend cuts short with a notice.

use super::{FILM_GROUPS, FILMS};
use crate::harness::extended::{close_statement, parse, run_prepared, run_unnamed, sync};
use crate::harness::{Client, Reply, World};

const LONG: &str = "director->films->parts->actor->agency->offices->address->country";

/// Has the query hit, and returns the kinds of its replies. `pg_stat_statements` scans a statement
/// again when it first meets it, and so repeats its notices. The proxy gets that very reply.
fn hit(world: &mut World, talk: impl Fn(&mut Client) -> Reply) -> String {
    talk(&mut world.cached);
    world.hit_with("SELECT", talk).tags()
}

#[test]
fn a_hit_has_the_backends_notices() {
    let mut world = World::new(FILMS, FILM_GROUPS);
    let (plain, accents) = ("W".repeat(70), "ä".repeat(40));
    // The last name has 63 bytes, once its doubled quotes are undone.
    let sql = format!(
        "SELECT \"{LONG}.more\".name AS {plain}, id AS {accents}, email AS \"{}\" \
         FROM director AS \"{LONG}\" WHERE id = #",
        "\"\"".repeat(63)
    );
    let (simple, prepared) = (sql.replace('#', "1"), sql.replace('#', "$1"));
    let unnamed = [run_unnamed(&prepared, &["2"]), sync()];
    for (level, notices) in [("notice", "NNNN"), ("warning", ""), ("info", "NNNN")] {
        world.both(&format!("SET client_min_messages = {level}"));
        assert_eq!(hit(&mut world, |client| client.query(&simple)), format!("{notices}TDCZ"));
        assert_eq!(hit(&mut world, |client| client.talk(&unnamed)), format!("{notices}12TDCZ"));
    }

    // A statement gets its notices when it is prepared, and not when the backend gets it later.
    let once = [parse("s", &prepared), sync(), close_statement("s"), sync()];
    assert_eq!(hit(&mut world, |client| client.talk(&once)), "NNNN1Z3Z");
    for messages in [parse("s", &prepared), run_prepared("s", &["1"]), run_prepared("s", &["7"])] {
        let (cached, direct, _) = world.compare(|client| client.talk(&[messages.clone(), sync()]));
        assert_eq!(cached, direct);
    }
}

#[test]
fn a_statement_that_was_prepared_in_silence_admits_no_hit_without_notices() {
    let mut world = World::new(FILMS, FILM_GROUPS);
    let sql = format!("SELECT name AS \"{LONG}\" FROM director WHERE id = $1");
    world.both("SET client_min_messages = error");
    for client in [&mut world.cached, &mut world.direct] {
        client.talk(&[parse("s", &sql), sync()]);
    }
    world.both("RESET client_min_messages");
    for _ in 0..3 {
        world.cached.talk(&[run_prepared("s", &["1"]), sync()]);
    }
    assert_eq!(
        hit(&mut world, |client| client.talk(&[run_unnamed(&sql, &["1"]), sync()])),
        "N12TDCZ"
    );
}
