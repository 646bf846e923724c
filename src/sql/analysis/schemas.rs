//! Questions about schemas, which applications ask on each new connection or for each tenant.
//!
//! ```sql
//! SELECT current_schema, current_schemas(false)
//! SELECT 1 FROM pg_namespace WHERE nspname = $1
//! ```
//!
//! The store has other schemas than the backend, but we know the answers: the session's settings have
//! the first, and our catalog has the second. They are written into the store's statement as
//! constants. When they change, the shape gets another statement, which ends its memos.

use std::ops::Range;

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::{Item, Names, Output, Scope, Ty};
use crate::catalog::{Dependency, oid};
use crate::config::quote_literal;
use crate::sql::Reason;
use crate::sql::syntax::{Alias, Expr, From, Path, Select};

/// The OID of `pg_namespace`.
const NAMESPACES: u32 = 2615;

/// With more schemas than this, the statement would be too large to be worth it.
const MAX_SCHEMAS: usize = 2000;

/// Whether the name in a `FROM` clause is that of `pg_namespace`.
pub fn is_namespaces(path: &Path) -> bool {
    path.names == ["pg_namespace"] || path.names == ["pg_catalog", "pg_namespace"]
}

impl Analyser<'_> {
    /// Replaces `current_schemas(false)`, or with `first_only` `current_schema`, and returns its type.
    pub(super) fn search_path(&mut self, first_only: bool, span: &Range<usize>) -> Analysed<Ty> {
        let Some(listed) = &self.asker.listed_schemas else {
            return refuse("the name of a temporary schema");
        };
        let array = self.name_array(listed.iter())?;
        // The subquery keeps the column's name. The cast keeps `ANY (…)` from taking it for a set.
        let (replacement, type_oid) = if first_only {
            (format!(" (SELECT ({array})[1] AS \"current_schema\")::pg_catalog.name "), oid::NAME)
        } else {
            (format!(" (SELECT {array} AS current_schemas)::pg_catalog.name[] "), oid::NAME_ARRAY)
        };
        self.edits.insert(span.start, (span.end, replacement));
        self.uses.schemas = true;
        Ok(Ty::Known(type_oid))
    }

    /// The names of a `FROM` clause that has only `pg_namespace`, if the query looks one schema up by
    /// its name. Our catalog lacks the temporary schemas, so it must not read any other row.
    pub(super) fn look_up_schema(
        &mut self,
        select: &Select,
        scope: &Scope<'_>,
    ) -> Analysed<Option<Names>> {
        let [From::Table { path, alias }] = &select.from[..] else { return Ok(None) };
        if !is_namespaces(path) || scope.cte("pg_namespace").is_some() {
            return Ok(None);
        }
        let Alias { name, columns } =
            alias.clone().unwrap_or(Alias { name: "pg_namespace".into(), columns: Vec::new() });
        let wanted = select.filter.as_ref().and_then(|filter| wanted_name(filter, &name));
        let Some(parameter) = wanted.filter(|_| columns.is_empty()) else {
            return Ok(None);
        };
        if !self.catalog.server.schemas_visible {
            return Err(Reason::Privilege("SELECT on pg_namespace".into()));
        }
        let mut schemas: Vec<_> = self.catalog.versions.schemas().take(MAX_SCHEMAS + 1).collect();
        if schemas.len() > MAX_SCHEMAS {
            return Err(Reason::TooLarge);
        }
        schemas.sort_unstable();
        let array = self.name_array(schemas.into_iter())?;
        let own_name = if alias.is_none() { "AS pg_namespace" } else { "" };
        let replacement = format!(" (SELECT pg_catalog.unnest({array}) AS nspname) {own_name} ");
        self.edits.insert(path.span.start, (path.span.end, replacement));
        self.uses.dependencies.insert(Dependency::Relation(NAMESPACES));
        self.uses.schema_names.push(parameter);
        self.uses.schemas = true;
        let column = |name: &str| Output {
            ty: Ty::Known(oid::NAME),
            refusal: (name != "nspname").then(|| Reason::Unsafe(format!("pg_namespace.{name}"))),
            ..Output::plain(Some(name.into()))
        };
        let columns = Vec::from(["oid", "nspname", "nspowner", "nspacl"].map(column));
        Ok(Some(Names {
            items: vec![Item { name, schema: None, columns: columns.clone() }],
            columns,
        }))
    }

    /// The names as an array, in SQL.
    fn name_array<'n>(&self, names: impl Iterator<Item = &'n String>) -> Analysed<String> {
        let encoding = self.catalog.encoding();
        let literal =
            |name: &String| encoding.is_as_written(name.as_bytes()).then(|| quote_literal(name));
        let literals = names.map(literal).collect::<Option<Vec<_>>>().ok_or(Reason::Encoding)?;
        Ok(format!("ARRAY[{}]::pg_catalog.name[]", literals.join(", ")))
    }
}

/// The parameter that `nspname` must equal if the condition is to hold.
fn wanted_name(condition: &Expr, table: &str) -> Option<usize> {
    match condition {
        Expr::And(parts) => parts.iter().find_map(|part| wanted_name(part, table)),
        Expr::Operator(operator, operands) if operator == "=" => match &operands[..] {
            [Expr::Column(Path { names, .. }), Expr::Parameter(number)]
            | [Expr::Parameter(number), Expr::Column(Path { names, .. })] => {
                (*names == ["nspname"] || *names == [table, "nspname"]).then_some(*number)
            }
            _ => None,
        },
        _ => None,
    }
}
