//! The `FROM` clause: tables, views, CTEs, derived tables and joins.

use std::fmt::Write;

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::schemas::is_namespaces;
use super::scope::{Item, Link, Names, Output, Scope, Ty};
use super::value::Value;
use crate::catalog::{Dependency, Relation, is_exact_index, oid};
use crate::config::{TableName, quote};
use crate::sql::facts::{self, Node};
use crate::sql::syntax::{Alias, Call, Condition, From, Join, JoinKind, Path};
use crate::sql::{Reason, cache_schema};

/// The most places where one statement may read a table.
const MAX_OCCURRENCES: usize = 64;

impl Analyser<'_> {
    /// Analyses one item of a `FROM` clause, and returns the names that it brings into scope.
    /// `beside` is `outer` together with the items to the left, which only `LATERAL` and functions
    /// can see.
    pub(super) fn from(
        &mut self,
        from: &From,
        outer: &Scope<'_>,
        beside: &Scope<'_>,
    ) -> Analysed<Names> {
        self.items += 1;
        self.nested(|this| match from {
            From::Table { path, alias } => this.named(path, alias.as_ref(), outer),
            From::Derived { lateral, query, alias } => {
                Ok(item(alias, this.query(query, if *lateral { beside } else { outer })?.columns))
            }
            From::Function { call, ordinality, alias } => {
                this.function(call, *ordinality, alias.as_ref(), beside)
            }
            From::Join(join) => this.join(join, outer, beside),
        })
    }

    /// Analyses a name in `FROM`, which means a CTE, a view or a table. For the last two, it
    /// records the text that replaces the name in the store's statement.
    fn named(&mut self, path: &Path, alias: Option<&Alias>, scope: &Scope<'_>) -> Analysed<Names> {
        let name = TableName::from_path(path.names.clone());
        let name = name.ok_or_else(|| Reason::Syntax("a database name".into()))?;
        let own = Alias { name: name.name.clone(), columns: Vec::new() };
        if name.schema.is_none()
            && let Some((cte, scope)) = scope.cte(&name.name)
        {
            let columns = self.query(&cte.query, &scope)?.columns;
            return Ok(item(alias.unwrap_or(&own), item(&cte.alias, columns).columns));
        }
        if is_namespaces(path) {
            return refuse("a read of pg_namespace other than by nspname");
        }
        let uncached = || Reason::NotCached(name.to_string());
        let relation = self.catalog.resolve(&name, &self.asker.schemas).ok_or_else(uncached)?;
        let reader = Dependency::Role(self.reader.clone());
        self.uses.dependencies.extend([Dependency::Relation(relation.oid), reader]);
        // The backend checks `USAGE` on a schema only when it parses a statement. A prepared
        // statement may have been parsed under another role, so its success does not prove this
        // privilege.
        if self.views == 0 && relation.schema_closed_to.contains(&self.asker.role) {
            return Err(Reason::Privilege(format!("USAGE on schema {}", relation.schema)));
        }
        if let Some(excluded) =
            self.graph.excluded.iter().find(|it| it.relation.oid == relation.oid)
        {
            return Err(Reason::Unsafe(format!("table {}: {}", relation.label(), excluded.why)));
        }
        let (mut replacement, mut columns) = match &relation.definition {
            Some(definition) if !self.catalog.encoding().keeps(definition) => {
                return Err(Reason::Encoding);
            }
            Some(definition) => self.view(relation, definition)?,
            None => match self.table(relation) {
                Some(table) => table?,
                None if self.graph.relation(relation.oid).is_some() => {
                    return Err(Reason::Watched(name.to_string()));
                }
                None => return Err(uncached()),
            },
        };
        self.withhold_ungranted(relation, &mut columns)?;
        let mut names = item(alias.unwrap_or(&own), columns);
        if alias.is_none() && relation.definition.is_some() {
            let _ = write!(replacement, " AS {}", quote(&name.name));
        } else if alias.is_none() {
            names.items[0].schema = Some(relation.schema.clone());
        }
        self.edits.insert(path.span.start, (path.span.end, format!(" {replacement} ")));
        Ok(names)
    }

    /// Has the statement refused if it uses one of the relation's `columns` that its reader may not.
    ///
    /// The backend's admission of a shape is not proof enough of the privileges. Between two heartbeats,
    /// a role could create a table of the same name in its own schema, have the shape admitted on that,
    /// and drop it again. And the planner drops the subquery of `CASE WHEN 1 = 2 THEN (SELECT …) END`
    /// before privileges are checked, but keeps it for `1 = 1`, which has the same shape.
    fn withhold_ungranted(&self, relation: &Relation, columns: &mut [Output]) -> Analysed<()> {
        if !relation.not_granted.contains(&self.reader) {
            return Ok(());
        }
        let lacks =
            |what: String| Reason::Privilege(format!("SELECT on {what}{}", relation.label()));
        let granted =
            relation.granted_columns.get(&self.reader).ok_or_else(|| lacks(String::new()))?;
        for (column, output) in relation.columns.iter().zip(columns) {
            if !granted.contains(&column.number) {
                output.refusal = Some(lacks(format!("column {} of ", column.name)));
            }
        }
        Ok(())
    }

    /// Analyses a view's definition. Returns the subquery that replaces its name, and its columns.
    fn view(&mut self, view: &Relation, definition: &str) -> Analysed<(String, Vec<Output>)> {
        let reader = if view.security_invoker { &self.asker.role } else { &view.owner };
        let outer = std::mem::replace(&mut self.reader, reader.clone());
        self.views += 1;
        let (sql, rows) = self.statement(definition)?;
        self.views -= 1;
        self.reader = outer;
        let names = view.columns.iter().map(|column| column.name.clone()).collect();
        let alias = Alias { name: String::new(), columns: names };
        Ok((format!("({sql})"), item(&alias, rows.columns).columns))
    }

    /// Adds an occurrence of a table. Returns the name of its cache table and its columns, or
    /// `None` if it is not cached.
    fn table(&mut self, relation: &Relation) -> Option<Analysed<(String, Vec<Output>)>> {
        let table = self.graph.table_of(relation.oid)?;
        let role = &self.asker.role;
        // Inside a view, row security may apply as for the view's owner, so the asker's own
        // exemption does not count there.
        let exempt = self.views == 0
            && (self.catalog.bypass_row_security.contains(role)
                || (relation.owner == *role && !relation.forced_row_security));
        if relation.row_security && !exempt {
            return Some(Err(Reason::RowSecurity(relation.label().to_string())));
        }
        let occurrence = self.tables.len();
        if occurrence == MAX_OCCURRENCES {
            return Some(Err(Reason::TooLarge));
        }
        self.tables.push(table);
        let approximate = relation.indexes.iter().filter(|index| !is_exact_index(&index.method));
        self.uses.approximate.extend(approximate.flat_map(|index| index.orders_by.clone()));
        let mut columns = Vec::new();
        for (at, column) in relation.columns.iter().enumerate() {
            let node = Node { occurrence, column: at };
            let refusal = (!self.reproduces(column)).then(|| {
                Reason::Unsafe(format!(
                    "the type, collation or expression of column {}",
                    column.name
                ))
            });
            if refusal.is_none() {
                self.catalog.type_closure(column.type_oid, &mut self.uses.types);
            }
            columns.push(Output {
                name: Some(column.name.clone()),
                ty: Ty::Known(self.catalog.base_type(column.type_oid)),
                link: self.catalog.key_class(column).map(|class| Link {
                    class,
                    source: Some(node),
                    targets: vec![node],
                }),
                null_under: Vec::new(),
                refusal,
            });
        }
        Some(Ok((format!("{}.{}", cache_schema(&relation.schema), quote(&relation.name)), columns)))
    }

    /// Analyses a function in `FROM`. Only those whose columns we know are accepted.
    fn function(
        &mut self,
        call: &Call,
        ordinality: bool,
        alias: Option<&Alias>,
        scope: &Scope<'_>,
    ) -> Analysed<Names> {
        self.call(call, scope)?;
        let own = Alias { name: call.name.clone(), columns: Vec::new() };
        let alias = alias.unwrap_or(&own);
        // `unnest` gives a single column, except that records give their fields and a `tsvector`
        // gives three.
        let wide = |used: &u32| {
            *used == oid::TSVECTOR
                || self.catalog.types.get(used).is_some_and(|found| found.kind == 'c')
        };
        let single =
            call.arguments.len() == 1 && !self.uses.records && !self.uses.types.iter().any(wide);
        let mut names = match call.name.trim_end_matches("_text") {
            "json_each" | "jsonb_each" => vec!["key", "value"],
            "json_array_elements" | "jsonb_array_elements" => vec!["value"],
            "generate_series"
            | "generate_subscripts"
            | "json_object_keys"
            | "jsonb_object_keys"
            | "regexp_split_to_table"
            | "string_to_table" => vec![alias.name.as_str()],
            "unnest" if single => vec![alias.name.as_str()],
            _ => return Err(Reason::Syntax(format!("\"{}\" in FROM", call.name))),
        };
        names.extend(ordinality.then_some("ordinality"));
        Ok(item(alias, names.into_iter().map(|name| Output::plain(Some(name.into()))).collect()))
    }

    fn join(&mut self, join: &Join, outer: &Scope<'_>, beside: &Scope<'_>) -> Analysed<Names> {
        let first = self.tables.len();
        let mut left = self.from(&join.left, outer, beside)?;
        let middle = self.tables.len();
        let mut right = self.from(&join.right, outer, &beside.with_names(&left))?;
        // ON restricts only a side that can be padded with NULLs while the other cannot:
        // `a LEFT JOIN b ON a.id = 7` still returns every row of `a`.
        let removable = match join.kind {
            JoinKind::Inner => first..self.tables.len(),
            JoinKind::Left => middle..self.tables.len(),
            JoinKind::Right => first..middle,
            JoinKind::Full => 0..0,
        };
        let mut paddings = Vec::new();
        if matches!(join.kind, JoinKind::Left | JoinKind::Full) {
            paddings.extend(self.pad(first..middle, &mut right));
        }
        if matches!(join.kind, JoinKind::Right | JoinKind::Full) {
            paddings.extend(self.pad(middle..self.tables.len(), &mut left));
        }
        let shared = match &join.condition {
            Condition::On(_) => Vec::new(),
            Condition::Using(names) => names.clone(),
            Condition::Natural => {
                let names = |side: &Names| {
                    side.columns
                        .iter()
                        .map(|column| column.name.clone())
                        .collect::<Option<Vec<_>>>()
                };
                let (left, right) = names(&left)
                    .zip(names(&right))
                    .ok_or_else(|| Reason::Syntax("\"NATURAL\"".into()))?;
                left.into_iter().filter(|name| right.contains(name)).collect()
            }
        };
        let (mut names, mut facts) = (Names::default(), Vec::new());
        for name in shared {
            let take = |side: &mut Names| {
                let at = side.columns.iter().position(|column| column.is(&name));
                side.columns
                    .remove(at.ok_or_else(|| Reason::Syntax(format!("\"{name}\"")))?)
                    .readable()
            };
            let (a, b) = (take(&mut left)?, take(&mut right)?);
            self.note_read(a.ty);
            self.note_read(b.ty);
            facts.extend(self.compare("=", &Value::of(&a), &Value::of(&b))?);
            let class = |column: &Output| column.link.as_ref().map(|link| link.class);
            let (tied, ty) =
                (join.kind != JoinKind::Full && class(&a) == class(&b), a.ty.common(b.ty));
            let mut kept = if join.kind == JoinKind::Right { b } else { a };
            // The shared column of a full join takes its value from whichever side has one.
            kept.null_under.retain(|_| join.kind != JoinKind::Full);
            names.columns.push(Output { ty, link: kept.link.filter(|_| tied), ..kept });
        }
        names.append(left);
        names.append(right);
        if let Condition::On(condition) = &join.condition {
            let sides = [first..middle, middle..self.tables.len()];
            facts = self.expression(condition, &outer.with_names(&names))?.facts;
            // The backend refuses such a join while it plans, unless the values of this execution let
            // it become another kind of join. So its success with some values proves nothing of others.
            if join.kind == JoinKind::Full && !facts::equates(&facts, &sides) {
                return Err(Reason::Unsafe("a FULL JOIN without equal columns".into()));
            }
        }
        for padding in &paddings {
            self.withhold(padding, facts.clone());
        }
        self.record_facts(facts, &removable);
        Ok(names)
    }

    /// The columns of `*` or `t.*`.
    pub(super) fn star(&mut self, path: &Path, scope: &Scope<'_>) -> Analysed<Vec<Output>> {
        let columns = match &path.names[..] {
            [] => scope.names.map_or(&[][..], |names| &names.columns),
            qualifier => &self.qualified(path, qualifier, scope)?.columns,
        };
        for column in columns {
            self.note_read(column.ty);
        }
        columns.iter().map(Output::readable).collect()
    }

    /// The item that `qualifier`, the first part of `path`, names.
    pub(super) fn qualified<'s>(
        &mut self,
        path: &Path,
        qualifier: &[String],
        scope: &Scope<'s>,
    ) -> Analysed<&'s Item> {
        let item = scope
            .item(qualifier)
            .ok_or_else(|| Reason::Syntax(format!("\"{}\"", qualifier.join("."))))?;
        if let [schema, _] = qualifier {
            let rest: Vec<_> = path.names[1..].iter().map(|name| quote(name)).collect();
            let replacement = format!(" {}.{}", cache_schema(schema), rest.join("."));
            self.edits.insert(path.span.start, (path.span.end, replacement));
        }
        Ok(item)
    }
}

/// The names of a single `FROM` item. The alias names the item, and may rename its first columns.
fn item(alias: &Alias, mut columns: Vec<Output>) -> Names {
    columns
        .iter_mut()
        .zip(&alias.columns)
        .for_each(|(column, name)| column.name = Some(name.clone()));
    Names {
        items: vec![Item { name: alias.name.clone(), schema: None, columns: columns.clone() }],
        columns,
    }
}
