//! Which SQL is answered by the store, which is relayed, and that nobody can tell the difference.

mod collations;
mod differential;
mod extensions;
mod generated;
mod limits;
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
fn functions_hit_unless_they_depend_on_more_than_rows_and_settings() {
    run(&mut World::new(FILMS, FILM_GROUPS), include_str!("cases/functions.txt"));
}

#[test]
fn users_overloads_and_casts_are_relayed() {
    run(&mut World::new(FILMS, FILM_GROUPS), include_str!("cases/overloads.txt"));
}
