//! Which SQL is answered by the store, which is relayed, and that nobody can tell the difference.

mod citext;
mod collations;
mod differential;
mod extensions;
mod generated;
mod limits;
mod lists;
mod names;
mod order;
mod parameters;
mod script;
mod settings;
mod types;
mod zones;

use script::run;

use crate::harness::World;

const FILMS: &str = include_str!("cases/films.sql");
const FILM_GROUPS: &str = include_str!("cases/films.toml");

#[test]
fn anchored_forms_hit_and_their_look_alikes_are_relayed() {
    let mut world = World::new(FILMS, FILM_GROUPS);
    run(&mut world, include_str!("cases/entry_points.txt"));
    run(&mut world, include_str!("cases/forms.txt"));
    run(&mut world, include_str!("cases/look_alikes.txt"));
}

#[test]
fn an_outer_join_anchors_both_sides_once_its_padded_rows_are_filtered_out() {
    run(&mut World::new(FILMS, FILM_GROUPS), include_str!("cases/outer_joins.txt"));
}

#[test]
fn functions_hit_unless_they_depend_on_more_than_rows_and_settings() {
    run(&mut World::new(FILMS, FILM_GROUPS), include_str!("cases/functions.txt"));
}

#[test]
fn users_overloads_and_casts_are_relayed() {
    run(&mut World::new(FILMS, FILM_GROUPS), include_str!("cases/overloads.txt"));
}

#[test]
fn the_usual_reads_of_orms_hit() {
    let whole = "[[group]]\nwhole = ['users', 'posts', 'comments']";
    run(&mut World::new(include_str!("cases/blog.sql"), whole), include_str!("cases/orms.txt"));
}

#[test]
fn questions_about_schemas_hit_and_follow_their_changes() {
    let mut world = World::new(FILMS, FILM_GROUPS);
    // A session sees its own new schema at once, also before it has committed.
    let count = "SELECT count(*) FROM pg_namespace WHERE nspname = 'own'";
    for (change, expected) in [
        ("BEGIN; CREATE SCHEMA own", "1"),
        ("ROLLBACK", "0"),
        ("CREATE SCHEMA own", "1"),
        ("DROP SCHEMA own", "0"),
    ] {
        if change != "ROLLBACK" {
            world.hit(count);
        }
        world.cached.run(change);
        assert_eq!(world.cached.value(count), expected, "after {change}");
    }
    run(&mut world, include_str!("cases/schemas.txt"));
}
