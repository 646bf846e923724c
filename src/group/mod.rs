//! The constraint graph: all cache groups together, resolved against the backend's catalog. No I/O.
//!
//! ```text
//! fill = ["director.id"]      director.id ──► film.director_id      zone 1: director
//! rcc  = [ … ]                film.id     ──► role.film_id          zone 2: film
//!                             role.actor_id ──► actor.id            zone 3: role   zone 4: actor
//! ```
//!
//! Everything hangs on [`KeyColumn`](graph::KeyColumn)s: tuples of columns that are a fill column, one end of an RCC,
//! or unique. A whole table is the key column with no columns at all. Every row has the empty tuple
//! as its value there, so "the empty tuple is complete" says that the store has every row. Its other
//! keys load nothing, and only let a write end fewer answers.

mod bind;
mod binder;
mod eligibility;
mod estimate;
pub mod fill;
mod forbidden;
mod graph;
mod misfit;
mod retreat;
mod zones;

pub use bind::bind;
pub use eligibility::{can_watch, obstacle};
pub use estimate::{ColumnStatistics, Statistics, TableStatistics};
pub use forbidden::bind_config;
#[cfg(test)]
pub use graph::KeyColumn;
pub use graph::{AtomicZone, CacheTable, Cycle, Graph, KeyId, TableId};
pub use retreat::{Cause, Setback, retreat};

#[cfg(test)]
fn config_of(groups: &str) -> crate::config::Config {
    use crate::config::{Config, Source};
    let source = Source { path: "test.toml".into(), text: groups.into() };
    let backend = Some("postgres://u@localhost/d?sslmode=disable".into());
    Config::from_source(&source, backend).unwrap()
}

#[cfg(test)]
pub fn bind_text(groups: &str, catalog: &crate::catalog::Catalog) -> Graph {
    bind_config(&config_of(groups), catalog)
}
