//! One walk over a query that resolves its names, checks that the store would compute what the
//! backend does, collects the facts of its conditions, and replaces its table names by those of the
//! cache tables.

mod analyser;
mod calls;
mod casts;
mod certainty;
mod dependencies;
mod determinism;
mod expression;
mod from;
mod overloads;
mod padding;
mod query;
mod refusal;
mod safety;
mod schemas;
mod scope;
mod uses;
mod value;
mod versions;

use std::collections::{BTreeMap, BTreeSet};

pub use certainty::{Certainty, Likeness};
pub use versions::is_version_stable;

use analyser::Analyser;
use refusal::Analysed;

use super::facts::{self, Fact};
use super::{Asker, Reason};
use crate::catalog::{Catalog, Dependency};
use crate::group::{Graph, TableId};

const MAX_FACTS: usize = 1000;
/// A bound on the work of anchoring, which goes through all facts for each arm of an `OR` and each
/// occurrence.
const MAX_STEPS: usize = 2_000_000;

/// What the walk has found. [`super::Plan`] describes the fields that are passed on to it.
pub struct Analysis {
    pub sql: String,
    /// The table of each occurrence.
    pub tables: Vec<TableId>,
    pub facts: Vec<Fact>,
    pub casts_to_time: bool,
    pub uses_locale: bool,
    pub zones: Option<Vec<String>>,
    pub text_as_time: bool,
    pub schema_names: Vec<usize>,
    pub certainty: Certainty,
    pub dependencies: BTreeSet<Dependency>,
}

/// Analyses a shape whose parameters have these `types`, or gives the reason for relaying it.
pub fn analyse(
    shape: &str,
    types: &[u32],
    asker: &Asker,
    catalog: &Catalog,
    graph: &Graph,
) -> Analysed<Analysis> {
    let mut analyser = Analyser {
        catalog,
        graph,
        asker,
        types,
        tables: Vec::new(),
        facts: Vec::new(),
        withheld: Vec::new(),
        edits: BTreeMap::new(),
        uses: uses::Uses::default(),
        row_order: certainty::RowOrder::default(),
        queries: 0,
        items: 0,
        nodes: 0,
        depth: 0,
        views: 0,
        reader: asker.role.clone(),
        windowed: false,
    };
    let (sql, _) = analyser.statement(shape)?;
    if analyser.tables.is_empty() && !analyser.uses.schemas {
        return Err(Reason::NoTable);
    }
    let (count, arms) = (analyser.facts.len(), facts::arms(&analyser.facts));
    if count > MAX_FACTS || count * arms * analyser.tables.len() > MAX_STEPS {
        return Err(Reason::TooLarge);
    }
    analyser.check_overloads()?;
    analyser.uses.check_indexes()?;
    let (certainty, dependencies) = (analyser.certainty(&sql), analyser.dependencies());
    let Analyser { tables, facts, uses, .. } = analyser;
    Ok(Analysis {
        sql,
        tables,
        facts,
        casts_to_time: uses.casts_to_time,
        uses_locale: uses.needs_locale(),
        zones: uses.zones(),
        text_as_time: uses.casts_to_time || uses.names_zone,
        schema_names: uses.schema_names,
        certainty,
        dependencies,
    })
}
