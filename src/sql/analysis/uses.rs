//! What a statement uses, collected during the walk for the checks that need the whole statement.

use std::collections::BTreeSet;

use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use crate::catalog::{Dependency, oid};

/// `timestamptz`, `timetz`, and the range and multirange of the first.
const ZONED_TYPES: [u32; 4] = [oid::TIMESTAMPTZ, oid::TIMETZ, 3910, 4534];

/// What a statement uses, as far as it can only be judged once all of it is known.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct Uses {
    /// The relations that it reads, and the roles with whose privileges it reads them.
    pub dependencies: BTreeSet<Dependency>,
    /// The types of its tables' columns and of its casts, and those inside them.
    pub types: Vec<u32>,
    /// The types of the values that it really uses. Unlike `types`, this leaves out the columns
    /// that it does not name.
    pub read: Vec<u32>,
    /// Whether it makes a value of a whole row.
    pub records: bool,
    /// Whether it casts a string or an untyped parameter to a type that reads `'now'` as the clock.
    pub casts_to_time: bool,
    /// Whether it names a time zone by a parameter or a string.
    pub names_zone: bool,
    /// The operators by which an approximate index of one of its tables can order rows.
    pub approximate: Vec<String>,
    /// Whether it calls a function that reads `lc_monetary`, `lc_numeric` or `lc_time`.
    pub locale: bool,
    /// Whether it calls a function that may go by a time zone.
    pub zoned: bool,
    /// The time zones that its strings may name.
    pub zones: Vec<String>,
    /// Whether it turns values into JSON.
    pub json: bool,
    /// Whether it asks about schemas.
    pub schemas: bool,
    /// The parameters by which it looks a schema up.
    pub schema_names: Vec<usize>,
    pub operators: Vec<String>,
    /// Functions and operators that are looked up on the `search_path`, with their operands.
    pub calls: Vec<(String, Vec<Ty>)>,
}

impl Uses {
    /// Refuses a statement with an operator that an approximate index serves, such as pgvector's
    /// `<->`. The backend's answer then depends on how its index was built, while the store's is
    /// exact.
    pub fn check_indexes(&self) -> Analysed<()> {
        match self.operators.iter().find(|operator| self.approximate.contains(operator)) {
            Some(operator) => refuse(format!("what an approximate index finds for {operator}")),
            None => Ok(()),
        }
    }

    /// The time zones that the statement's own text names, or `None` if it does not depend on the
    /// rules of any zone.
    pub fn zones(&self) -> Option<Vec<String>> {
        (self.zoned || self.read.iter().any(|oid| ZONED_TYPES.contains(oid)))
            .then(|| self.zones.clone())
    }

    /// Whether the result may depend on `lc_monetary`, `lc_numeric` or `lc_time`.
    pub fn needs_locale(&self) -> bool {
        self.locale || self.types.iter().any(|used| [oid::MONEY, oid::MONEY_ARRAY].contains(used))
    }
}
