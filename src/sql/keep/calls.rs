//! Which functions and types the names in one text can mean, and whether those are on the lists.

use std::ops::Range;

use super::clock::Operands;
use super::findings::Findings;
use super::listed::{self, TEMPORAL_TYPES, TYPES};
use super::outline::Call;
use super::words::refuse;
use crate::catalog::{Body, Catalog, Dependency, Overload, Vocabulary, among, oid};
use crate::config::TableName;
use crate::sql::Reason;

/// What follows `reg` in the names of the types that look objects up in the catalog.
const OBJECT_KINDS: &str = "class collation namespace oper operator proc procedure role type";

/// Refuses the name of a relation or a type in the schema `home`, if one in an earlier schema of `path`
/// could hide it. That might be created and dropped between two heartbeats, and would leave no trace.
pub fn check_unhidden(name: &TableName, home: &str, path: &[String]) -> Result<(), Reason> {
    let mut earlier = path.iter().take_while(|schema| *schema != home);
    match earlier.find(|schema| *schema != "pg_catalog").filter(|_| name.schema.is_none()) {
        Some(schema) => refuse(format!("the name {name}, which one in schema {schema} could hide")),
        None => Ok(()),
    }
}

/// Checks the calls and casts of one text.
pub struct Calls<'a, 'c> {
    pub catalog: &'c Catalog,
    pub operands: Operands<'a>,
    /// The schemas in which the text's unqualified names are looked up.
    pub path: &'a [String],
    pub found: &'a mut Findings,
    /// The bodies of the SQL functions that it may call, which have yet to be examined.
    pub bodies: Vec<&'c Body>,
}

impl<'c> Calls<'_, 'c> {
    /// Returns the bodies of the SQL functions that the text may call.
    pub fn check(mut self) -> Result<Vec<&'c Body>, Reason> {
        let (outline, catalog) = (self.operands.outline, self.catalog);
        for call in &outline.calls {
            self.call(call)?;
        }
        for cast in &outline.casts {
            self.cast(&cast.to, Some(cast.operand.clone()))?;
        }
        for field in &outline.fields {
            // Of the built-in functions that take any row, only such as `pg_column_size` are unlisted.
            if field.starts_with("pg_") && catalog.built_in_calls.contains(field) {
                return refuse(format!("the function {field}"));
            }
            let name = TableName { schema: None, name: field.clone() };
            for overload in self.overloads(&name).into_iter().filter(|it| it.takes_row) {
                self.overload(field, 1, overload)?;
            }
        }
        // `(x).f` can also be a call of any function, or a cast.
        let is_callable = |name: &&String| {
            catalog.built_in_calls.contains(*name)
                || catalog.overloads.contains_key(*name)
                || catalog.active_names.contains(*name)
                || (name.starts_with("reg") && among(OBJECT_KINDS, &name[3..]))
                || among(TEMPORAL_TYPES, name.trim_start_matches('_'))
        };
        for field in outline.fields_of_values.iter().filter(is_callable) {
            let name = TableName { schema: None, name: field.clone() };
            self.call(&Call { name, arguments: 1, operand: None, is_syntax: false })?;
        }
        Ok(self.bodies)
    }

    /// Whether the backend looks for `name` in this schema.
    fn searches(&self, name: &TableName, schema: &str) -> bool {
        let schemas = name.schema.as_ref().map_or(self.path, std::slice::from_ref);
        schemas.iter().any(|searched| searched == schema)
    }

    fn overloads(&self, name: &TableName) -> Vec<&'c Overload> {
        let all = self.catalog.overloads.get(&name.name).into_iter().flatten();
        all.filter(|overload| self.searches(name, &overload.schema)).collect()
    }

    fn call(&mut self, call: &Call) -> Result<(), Reason> {
        let (name, overloads) = (call.name.name.as_str(), self.overloads(&call.name));
        for overload in &overloads {
            self.overload(name, call.arguments, overload)?;
        }
        self.found.functions.insert(name.into());
        self.found.is_zoned |= name == "timezone";
        self.found.names_setting |=
            listed::reads_setting(name, call.arguments) || name == "show_limit";
        self.found.fixes.extend(listed::is_of_text_search(name).then_some(Vocabulary::TextSearch));
        let in_catalog = self.searches(&call.name, "pg_catalog");
        let is_steady = if in_catalog && (among(TYPES, name) || among(TEMPORAL_TYPES, name)) {
            // `date(x)` is a cast, but `daterange(a, b)` converts no text.
            let operand = if call.arguments == 1 { call.operand.clone() } else { Some(0..0) };
            return self.cast(&call.name, operand);
        } else if call.is_syntax {
            true
        } else if in_catalog && self.catalog.built_in_calls.contains(name) {
            let is_immutable = self.catalog.immutable_functions.contains(name);
            listed::is_steady_function(name, call.arguments, is_immutable)
        } else {
            !overloads.is_empty()
        };
        if is_steady { Ok(()) } else { refuse(format!("the function {name}")) }
    }

    /// Checks a function that is not built in.
    fn overload(
        &mut self,
        name: &str,
        arguments: usize,
        overload: &'c Overload,
    ) -> Result<(), Reason> {
        self.found.fixes.insert(Vocabulary::Functions);
        match (overload.extension.as_deref(), &overload.body) {
            (Some(extension), _) if listed::is_steady_in(extension, name, overload.immutable) => {
                if extension == "postgis" && !listed::is_planar(name, arguments) {
                    self.found.geodetic = Some(overload.schema.clone());
                }
            }
            (None, Some(body)) => {
                self.found.dependencies.insert(Dependency::Function(name.into()));
                self.bodies.push(body);
            }
            _ => return refuse(format!("the function {name}")),
        }
        Ok(())
    }

    /// Checks a conversion of `operand`, or of an unknown value, to a type.
    fn cast(&mut self, to: &TableName, operand: Option<Range<usize>>) -> Result<(), Reason> {
        let (name, catalog) = (to.name.as_str(), self.catalog);
        if self.searches(to, "pg_catalog") && among(TYPES, name) {
            self.found
                .fixes
                .extend(listed::is_of_text_search(name).then_some(Vocabulary::TextSearch));
            self.found.functions.insert(name.into());
            return Ok(());
        } else if self.searches(to, "pg_catalog") && among(TEMPORAL_TYPES, name) {
            if !operand.is_some_and(|operand| self.operands.makes_no_text(operand)) {
                return refuse(format!("a cast to {name} of what may be the text 'now'"));
            }
            self.found.names_setting = true;
            return if name == "time" { self.found.use_type(oid::TIME, catalog) } else { Ok(()) };
        }
        let homes = catalog.type_schemas.get(name).map_or(&[][..], Vec::as_slice);
        let schemas = to.schema.as_ref().map_or(self.path, std::slice::from_ref);
        let schema = schemas.iter().find(|schema| homes.contains(schema));
        // A domain runs its constraints, and a composite type may have a date among its fields.
        let known = catalog.types.iter().find(|(_, it)| {
            it.name == name
                && Some(&it.schema) == schema
                && matches!((it.kind, it.inner), ('e' | 'b', None))
        });
        match known {
            Some((&type_oid, found)) => {
                check_unhidden(to, &found.schema, self.path)?;
                self.found.use_type(type_oid, catalog)
            }
            None => self.cast_to_extension(to),
        }
    }

    /// Checks a cast to a type that no column has, as in `location::geography`.
    fn cast_to_extension(&mut self, to: &TableName) -> Result<(), Reason> {
        let home =
            self.catalog.extension_types.get(&to.name).filter(|it| self.searches(to, &it.schema));
        let Some(extension) = home.filter(|it| listed::is_listed_extension(&it.name)) else {
            return refuse(format!("a cast to {}", to.name));
        };
        check_unhidden(to, &extension.schema, self.path)?;
        if extension.name == "postgis" {
            self.found.geodetic = Some(extension.schema.clone());
        }
        Ok(())
    }
}
