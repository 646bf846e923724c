//! What the texts of a statement have been found to use, and the checks that need all of it.

use std::collections::BTreeSet;

use super::listed::{
    IMPLIED_OPERATORS, STYLED_TYPES, TEMPORAL_TYPES, is_listed_extension, is_steady_type,
};
use super::words::refuse;
use crate::catalog::{
    Cast, Catalog, Dependency, FIRST_USER_OID, Overload, Type, Vocabulary, among, oid,
};
use crate::sql::{Likeness, Reason};

#[derive(Default)]
pub struct Findings {
    pub tables: BTreeSet<u32>,
    pub dependencies: BTreeSet<Dependency>,
    /// The types that its values may have, apart from built-in ones that it computes.
    types: BTreeSet<u32>,
    pub operators: BTreeSet<String>,
    /// The operators by which an index of one of its tables finds rows only approximately.
    pub approximate: BTreeSet<String>,
    /// The relations whose row types its functions take or return.
    pub row_types: BTreeSet<u32>,
    /// The names of the functions that it calls.
    pub functions: BTreeSet<String>,
    /// For each of its texts, what that leaves two replies in common.
    pub likenesses: Vec<Option<Likeness>>,
    pub fixes: BTreeSet<Vocabulary>,
    /// Whether it has a word or a call that reads a setting or the role.
    pub names_setting: bool,
    /// Whether it converts between time zones.
    pub is_zoned: bool,
    /// The schema of PostGIS, if it calls a function that may look a reference system up.
    pub geodetic: Option<String>,
}

impl Findings {
    /// Notes that the statement may have values of a type, unless what they are read from or printed
    /// as could change without our knowing.
    pub fn use_type(&mut self, type_oid: u32, catalog: &Catalog) -> Result<(), Reason> {
        let mut parts = Vec::new();
        catalog.type_closure(type_oid, &mut parts);
        for part in parts.into_iter().chain([type_oid]) {
            let found = catalog.types.get(&part);
            let is_steady = match found {
                _ if part < FIRST_USER_OID => is_steady_type(part),
                // A constant for an array of a domain is checked against the domain's constraints.
                Some(Type { kind: 'd', name, .. }) => {
                    part == type_oid || !catalog.active_names.contains(name)
                }
                // A table's row type is not among these. The table may change outside the fingerprint.
                Some(Type { kind: 'e' | 'c', .. } | Type { inner: Some(_), .. }) => true,
                Some(Type { extension: Some(extension), .. }) => {
                    is_listed_extension(&extension.name)
                }
                _ => false,
            };
            if !is_steady {
                let name = found.map_or_else(|| part.to_string(), |found| found.name.clone());
                return refuse(format!("the type {name}"));
            }
            self.types.insert(part);
            self.fixes.extend(found.filter(|it| it.kind == 'e').map(|_| Vocabulary::Labels));
            self.dependencies.extend((part >= FIRST_USER_OID).then_some(Dependency::Type(part)));
        }
        Ok(())
    }

    /// The schema of `spatial_ref_sys`, if the statement may read that table through PostGIS. All
    /// that is computed of a geography does, and so does the conversion of a geometry to JSON.
    pub fn reference_systems(&self, catalog: &Catalog) -> Option<String> {
        let makes_json = self.functions.iter().any(|name| name.contains("json"));
        let types = self.types.iter().filter_map(|used| catalog.types.get(used));
        let mut extensions = types
            .filter(|found| makes_json || found.name == "geography")
            .filter_map(|found| found.extension.as_ref());
        let of_type = extensions.find(|extension| extension.name == "postgis");
        let mut overloads =
            self.functions.iter().filter_map(|name| catalog.overloads.get(name)).flatten();
        let of_call = overloads.find(|it| makes_json && it.extension.as_deref() == Some("postgis"));
        let schema = of_type.map(|it| &it.schema).or(of_call.map(|it| &it.schema));
        schema.or(self.geodetic.as_ref()).cloned()
    }

    /// The checks that can be made only when all of the statement's types and tables are known.
    pub fn check(&self, catalog: &Catalog) -> Result<(), Reason> {
        let is_read = |oid: &u32| self.dependencies.contains(&Dependency::Relation(*oid));
        let has_time = self.types.contains(&oid::TIME) || self.functions.contains("make_time");
        if self.is_zoned && has_time {
            return refuse("today's offset of a time zone");
        } else if !self.row_types.iter().all(is_read) {
            return refuse("the row type of a table that it does not read");
        } else if let Some(operator) = self.operators.intersection(&self.approximate).next() {
            return refuse(format!("an approximate index for {operator}"));
        } else if catalog.casts.iter().any(|cast| self.may_apply(cast)) {
            return refuse("a user's cast");
        }
        let spelled = self.operators.iter().map(String::as_str);
        for operator in spelled.clone().chain(IMPLIED_OPERATORS.split(' ')) {
            let mut overloads = catalog.overloads.get(operator).into_iter().flatten();
            if overloads.any(|overload| self.may_be_chosen(overload)) {
                return refuse(format!("a user's operator {operator}"));
            }
        }
        // hstore's `#=` casts each field from text, and so can read `'now'`.
        let is_known = |operator: &str| {
            operator != "#="
                && (catalog.built_in_calls.contains(operator)
                    || catalog.overloads.contains_key(operator))
        };
        let unknown = spelled.into_iter().find(|operator| !is_known(operator));
        unknown.map_or(Ok(()), |operator| refuse(format!("the operator {operator}")))
    }

    /// Whether what was examined may depend on more than its arguments and the catalog.
    pub fn reads_rows_or_settings(&self, catalog: &Catalog) -> bool {
        let is_styled = |name: &str| among(STYLED_TYPES, name) || among(TEMPORAL_TYPES, name);
        // Only the types of columns are in the catalog, so any other that is not plain counts.
        let plain = [oid::BOOL, oid::INT2, oid::INT4, oid::INT8, oid::NUMERIC, oid::UUID];
        let texts = [oid::TEXT, oid::VARCHAR, oid::BPCHAR, oid::NAME, oid::TSVECTOR];
        let has_style = |used: &u32| match catalog.types.get(used) {
            Some(found) => is_styled(&found.name),
            None => !plain.contains(used) && !texts.contains(used),
        };
        let mut operators =
            self.operators.iter().filter_map(|it| catalog.overloads.get(it)).flatten();
        self.names_setting
            || !self.row_types.is_empty()
            || self.dependencies.iter().any(|it| matches!(it, Dependency::Relation(_)))
            || self.types.iter().any(has_style)
            || self.functions.iter().any(|name| is_styled(name) || name.starts_with("make_"))
            || operators.any(|it| it.extension.as_deref() == Some("pg_trgm"))
    }

    /// Whether an operator is on no list, and the statement could have operands for it.
    fn may_be_chosen(&self, operator: &Overload) -> bool {
        // One operand may be a constant, which takes any type.
        let has_operand = |wanted: &Option<u32>| wanted.is_none_or(|it| self.types.contains(&it));
        !operator.extension.as_deref().is_some_and(is_listed_extension)
            && operator.exclusive.iter().any(has_operand)
    }

    /// Whether a cast is on no list, and the statement could have values of both its types.
    fn may_apply(&self, cast: &Cast) -> bool {
        let is_used = |oid: u32| oid < FIRST_USER_OID || self.types.contains(&oid);
        !cast.extension.as_deref().is_some_and(is_listed_extension)
            && (cast.is_of_row || is_used(cast.source))
            && is_used(cast.target)
    }
}
