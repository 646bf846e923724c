//! From the text of a statement to a [`Plan`] for answering it from the store. No I/O.
//!
//! ```text
//! SELECT name FROM film WHERE id = 7            the client's text
//! SELECT name FROM film WHERE id = $1           its shape, by the lexer alone
//! SELECT name FROM "cache.public"."film" …      its plan: film is anchored if film.id = $1 probes true
//! ```
//!
//! Only a new shape is parsed ([`lower`]), and no SQL is printed from its tree: the store gets the
//! client's own tokens, with the table names replaced.

mod analysis;
mod anchor;
mod asker;
mod ddl;
mod effect;
mod facts;
mod family;
mod footprint;
mod keep;
pub mod lexer;
mod lower;
mod reason;
mod schema;
pub mod session;
mod shape;
mod skim;
mod syntax;
mod targets;
#[cfg(test)]
mod tests;
mod unseen;
mod values;
mod zones;

pub use analysis::{Certainty, Likeness, is_version_stable};
pub use anchor::{Lookup, Narrowing, Occurrence, Way};
pub use asker::Asker;
pub use ddl::Alteration;
pub use effect::{Begin, Control, Does, Effect, mentions_any};
pub use family::family;
pub use footprint::{Footprint, Join, Read};
pub use keep::{Keepable, keepable};
pub use reason::Reason;
pub use schema::cache_schema;
pub use shape::Shape;
pub use skim::Skimmer;
pub use targets::Targets;
pub use values::{MAX_VALUES, Parameters};

use crate::catalog::{Catalog, Dependency};
use crate::group::Graph;

/// A longer statement is relayed without being looked at.
pub const MAX_STATEMENT: usize = 1 << 20;

/// The stack that a thread needs in order to analyse the deepest statement that is analysed at all.
pub const STACK_SIZE: usize = 8 << 20;

/// How to answer one shape from the store, and what must be checked before each execution.
pub struct Plan {
    /// The statement for the store.
    pub sql: String,
    /// Every place where a table is read. Each must be anchored in one of its ways.
    pub occurrences: Vec<Occurrence>,
    /// Whether a parameter is cast to a type that reads `'now'` as the clock.
    pub casts_to_time: bool,
    /// Whether it depends on `lc_monetary`, `lc_numeric` or `lc_time`.
    pub uses_locale: bool,
    /// The time zones that the statement's own text names, or `None` if it does not depend on the
    /// rules of any zone. If it does, the session's zone and those in its parameters matter too.
    pub zones: Option<Vec<String>>,
    /// Whether a parameter of any type may be read as a time or a zone.
    pub text_as_time: bool,
    /// The parameters by which it looks a schema up.
    pub schema_names: Vec<usize>,
    /// How much of the answer a sample can compare with the backend's.
    pub certainty: Certainty,
    /// The parts of the catalog whose change ends its admission and its memos.
    pub dependencies: Vec<Dependency>,
}

/// Analyses a shape. `types` has one entry per parameter, zero where the server infers the type.
pub fn plan(
    shape: &str,
    types: &[u32],
    asker: &Asker,
    catalog: &Catalog,
    graph: &Graph,
) -> Result<Plan, Reason> {
    let analysed = analysis::analyse(shape, types, asker, catalog, graph)?;
    Ok(Plan {
        occurrences: anchor::anchor(graph, &analysed.tables, &analysed.facts)?,
        sql: analysed.sql,
        casts_to_time: analysed.casts_to_time,
        uses_locale: analysed.uses_locale,
        zones: analysed.zones,
        text_as_time: analysed.text_as_time,
        schema_names: analysed.schema_names,
        certainty: analysed.certainty,
        dependencies: analysed.dependencies.into_iter().collect(),
    })
}
