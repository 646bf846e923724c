//! Following a statement's names through views and SQL functions to its tables.
//!
//! Each of those is a text, and is examined as the statement itself is. The backend prints a
//! view for us with every name qualified. The body of a function may be a mere string, whose names
//! mean what they do in the session that calls it.

use std::collections::HashSet;

use super::calls::{Calls, check_unhidden};
use super::clock::Operands;
use super::findings::Findings;
use super::likeness;
use super::outline::Outline;
use super::words::{Words, refuse};
use crate::catalog::{Body, Catalog, Dependency, Relation, among, is_exact_index};
use crate::config::TableName;
use crate::sql::lexer::{self, Kind, Token};
use crate::sql::values::string_names_the_clock;
use crate::sql::{Asker, Reason};

/// The most views and functions that one statement may lead to.
const MAX_TEXTS: usize = 200;

/// Where a text comes from.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Client,
    /// A view that reads its tables with this role's privileges.
    View(&'a str),
    /// A function's body or the default of an argument, as the backend prints it.
    ParsedFunction,
    /// A function's body, as its author wrote it.
    WrittenFunction,
}

impl Origin<'_> {
    /// Whether the session's `search_path` decides what the text's names mean.
    fn is_resolved_by_session(self) -> bool {
        matches!(self, Self::Client | Self::WrittenFunction)
    }
}

pub struct Examiner<'a> {
    asker: &'a Asker,
    catalog: &'a Catalog,
    found: Findings,
    /// The texts that have been met, in order.
    texts: Vec<(&'a str, Origin<'a>)>,
    /// The address of each, with its reader. A text is examined once for a reader, so that recursive
    /// functions end.
    met: HashSet<(*const u8, &'a str)>,
    /// The `IMMUTABLE` functions that have been met.
    immutable: Vec<&'a Body>,
}

impl<'a> Examiner<'a> {
    pub fn examine(
        tokens: &[Token<'_>],
        asker: &'a Asker,
        catalog: &'a Catalog,
    ) -> Result<Findings, Reason> {
        // The allow-lists go by name, so a built-in type must not be hidden by a user's.
        if asker.schemas.first().is_none_or(|first| first != "pg_catalog") {
            return refuse("a search_path in which pg_catalog is not first");
        }
        let mut this = Self::new(asker, catalog);
        this.found.dependencies.extend([Dependency::Server, Dependency::Role(asker.role.clone())]);
        // Any unqualified name means something else once another schema is called like one of these.
        let schemas = asker.schemas.iter().cloned().map(Dependency::Schema);
        this.found.dependencies.extend(schemas.filter(|it| catalog.versions.of(it).is_some()));
        this.text(query(tokens)?, Origin::Client)?;
        let mut done = 0;
        this.examine_met(&mut done)?;
        if let Some(schema) = this.found.reference_systems(catalog) {
            let table = TableName { schema: Some(schema), name: "spatial_ref_sys".into() };
            this.relation(&table, Origin::ParsedFunction)?;
            this.examine_met(&mut done)?;
        }
        this.found.check(catalog)?;
        this.check_immutable()?;
        Ok(this.found)
    }

    fn new(asker: &'a Asker, catalog: &'a Catalog) -> Self {
        let (found, texts, met, immutable) = Default::default();
        Self { asker, catalog, found, texts, met, immutable }
    }

    /// A plan holds the result of an `IMMUTABLE` function for as long as its statement lives. If the label
    /// is wrong, that session would give its old result to all others.
    fn check_immutable(&self) -> Result<(), Reason> {
        let mut inner = Self::new(self.asker, self.catalog);
        self.immutable.iter().try_for_each(|body| inner.function(body))?;
        inner.examine_met(&mut 0)?;
        if inner.found.reads_rows_or_settings(self.catalog) {
            return refuse("an IMMUTABLE function that may read a table or a setting");
        }
        Ok(())
    }

    /// Examines the texts that have been met, from `done` on, and all that those lead to.
    fn examine_met(&mut self, done: &mut usize) -> Result<(), Reason> {
        while let Some(&(text, origin)) = self.texts.get(*done) {
            *done += 1;
            if *done > MAX_TEXTS {
                return Err(Reason::TooLarge);
            }
            // What a backslash means in a written body depends on the session that calls it.
            let is_legible = self.catalog.encoding().keeps(text)
                && !(origin.is_resolved_by_session() && text.contains('\\'));
            let tokens = lexer::tokens(text).filter(|_| is_legible).ok_or(Reason::Encoding)?;
            let tokens = match (origin, &tokens[..]) {
                (Origin::ParsedFunction, [first, _, body @ .., _]) if first.is("begin") => {
                    query(body)?
                }
                (Origin::ParsedFunction, [first, value @ ..]) if first.is("return") => value,
                (Origin::ParsedFunction, expression) => expression,
                (_, statement) => query(statement)?,
            };
            let before = std::mem::take(&mut self.found.fixes);
            self.text(tokens, origin)?;
            // From 18 on a session keeps the plans of functions too, and we cannot tell how old those are.
            let keeps_plan = self.catalog.server.major >= 18 && !matches!(origin, Origin::View(_));
            if keeps_plan && !self.found.fixes.is_empty() {
                return refuse("a function whose plan the backend may not renew");
            }
            self.found.fixes.extend(before);
        }
        Ok(())
    }

    fn meet(&mut self, text: &'a str, origin: Origin<'a>) {
        if self.met.insert((text.as_ptr(), self.reader(origin))) {
            self.texts.push((text, origin));
        }
    }

    fn text(&mut self, tokens: &[Token<'_>], origin: Origin<'a>) -> Result<(), Reason> {
        let words = Words::new(tokens)?;
        let outline = Outline::of(&words)?;
        self.check_tokens(&words, origin)?;
        self.found.likenesses.push(likeness::of(&words, matches!(origin, Origin::Client)));
        let mut relations = Vec::new();
        for name in &outline.relations {
            relations.push(self.relation(name, origin)?);
        }
        self.found.operators.extend(outline.operators.iter().cloned());
        let is_function = matches!(origin, Origin::ParsedFunction | Origin::WrittenFunction);
        let (catalog, relations) = (self.catalog, (!is_function).then_some(&relations[..]));
        let calls = Calls {
            catalog,
            operands: Operands { words: &words, outline: &outline, catalog, relations },
            path: self.path(origin),
            found: &mut self.found,
            bodies: Vec::new(),
        };
        calls.check()?.into_iter().try_for_each(|body| self.function(body))
    }

    /// The role with whose privileges a text reads its relations.
    fn reader(&self, origin: Origin<'a>) -> &'a str {
        match origin {
            Origin::View(role) => role,
            _ => &self.asker.role,
        }
    }

    /// The schemas in which a text's unqualified names are looked up.
    fn path(&self, origin: Origin<'_>) -> &'a [String] {
        let schemas = &self.asker.schemas[..];
        if origin.is_resolved_by_session() { schemas } else { &schemas[..1] }
    }

    /// The checks that do not depend on where a token stands.
    fn check_tokens(&mut self, words: &Words<'_>, origin: Origin<'_>) -> Result<(), Reason> {
        for (at, token) in words.tokens.iter().enumerate() {
            // Two strings with a line break between them are one.
            let is_escaped = token.kind == Kind::OtherString && token.text.starts_with(['e', 'E']);
            if words.is_string(at)
                && (words.is_string(at + 1) || string_names_the_clock(token.text, is_escaped))
            {
                return refuse("a string that may name the current time");
            }
            self.found.names_setting |= among("user current_user current_role", words.keyword(at));
            self.found.is_zoned |=
                words.keyword(at) == "zone" || words.follows(at + 1, &["at", "local"]);
            let Some(name) = token.name().filter(|_| origin.is_resolved_by_session()) else {
                continue;
            };
            if self.asker.temporary.iter().any(|temporary| *temporary == name) {
                return refuse(format!("the temporary table or type {name}"));
            }
            // A qualified name takes `USAGE` on its schema, and any name before a dot may be one.
            if words.is(at + 1, ".") {
                let schema = Dependency::Schema(name.into());
                if self.catalog.versions.of(&schema).is_some() {
                    self.found.dependencies.insert(schema);
                }
            }
        }
        Ok(())
    }

    fn resolve(&self, name: &TableName, origin: Origin<'a>) -> Result<&'a Relation, Reason> {
        let path = self.path(origin);
        let first = name.schema.as_ref().unwrap_or(&name.name);
        let Some(relation) = self.catalog.resolve(name, path) else {
            return if first.starts_with("pg_") || first == "information_schema" {
                refuse(format!("the system's relation {name}"))
            } else {
                Err(Reason::NotCached(name.to_string()))
            };
        };
        // A statement that was prepared before the first of two such tables was created still reads
        // the second, so the text does not tell which one a reply came from.
        let homes = self.catalog.namesakes.get(&name.name).into_iter().flatten();
        if name.schema.is_none() && homes.filter(|home| path.contains(home)).count() > 1 {
            return refuse(format!("which of the relations called {name} is meant"));
        }
        check_unhidden(name, &relation.schema, path)?;
        // The backend checks `USAGE` on a schema only when it parses a statement, which it may have
        // done under another role.
        if origin.is_resolved_by_session() && relation.schema_closed_to.contains(&self.asker.role) {
            return Err(Reason::Privilege(format!("USAGE on schema {}", relation.schema)));
        }
        // That the backend has answered is no proof of the privilege. The role may have had it through a
        // membership that began and ended between two heartbeats, and that no version shows.
        if relation.not_granted.iter().any(|role| role == self.reader(origin)) {
            return Err(Reason::Privilege(format!("SELECT on {}", relation.label())));
        }
        Ok(relation)
    }

    fn relation(&mut self, name: &TableName, origin: Origin<'a>) -> Result<&'a Relation, Reason> {
        let relation = self.resolve(name, origin)?;
        if self.found.dependencies.insert(Dependency::Relation(relation.oid)) {
            for column in &relation.columns {
                self.found.use_type(column.type_oid, self.catalog)?;
            }
        }
        if !relation.locked_by.is_empty() && relation.kind == 'v' {
            return refuse(format!("the definition of {name}, which is locked"));
        }
        match (relation.kind, &relation.definition) {
            ('v', Some(definition)) => {
                let reader =
                    if relation.security_invoker { &self.asker.role } else { &relation.owner };
                self.found.dependencies.insert(Dependency::Role(reader.clone()));
                self.meet(definition, Origin::View(reader));
            }
            ('r' | 'p', _) if relation.logged && !relation.inherited => {
                self.table(relation, origin)?;
            }
            _ => return refuse(format!("{name}, whose changes are not streamed")),
        }
        Ok(relation)
    }

    fn table(&mut self, table: &'a Relation, origin: Origin<'a>) -> Result<(), Reason> {
        self.found.tables.insert(table.oid);
        let approximate = table.indexes.iter().filter(|index| !is_exact_index(&index.method));
        self.found.approximate.extend(approximate.flat_map(|index| index.orders_by.clone()));
        // Which rows any other role gets depends on its memberships and its `BYPASSRLS`. Those can change
        // and change back between two heartbeats, and leave no trace that we may read.
        let is_exempt = table.owner == self.reader(origin) && !table.forced_row_security;
        if table.row_security && !is_exempt {
            return refuse(format!("the row security of {}", table.label()));
        }
        Ok(())
    }

    fn function(&mut self, body: &'a Body) -> Result<(), Reason> {
        if body.not_granted.contains(&self.asker.role) {
            return Err(Reason::Privilege("EXECUTE on a function that it calls".into()));
        }
        for &type_oid in &body.types {
            // An argument or a result of a domain is checked against the domain's constraints.
            if let Some(domain) = self.catalog.types.get(&type_oid).filter(|it| it.kind == 'd') {
                return refuse(format!("the constraints of the domain {}", domain.name));
            }
            self.found.use_type(type_oid, self.catalog)?;
        }
        self.found.row_types.extend(&body.row_types);
        self.immutable.extend(body.is_immutable.then_some(body));
        self.meet(
            &body.text,
            if body.is_parsed { Origin::ParsedFunction } else { Origin::WrittenFunction },
        );
        if let Some(defaults) = &body.defaults {
            self.meet(defaults, Origin::ParsedFunction);
        }
        Ok(())
    }
}

/// The tokens of a query without its final semicolons, or a refusal of any other statement.
fn query<'t>(tokens: &'t [Token<'t>]) -> Result<&'t [Token<'t>], Reason> {
    let tokens = &tokens[..tokens.iter().rposition(|token| !token.is(";")).map_or(0, |at| at + 1)];
    let is_query = tokens
        .first()
        .is_some_and(|first| first.is_any(&["select", "with", "(", "table", "values"]));
    if is_query && !tokens.iter().any(|token| token.is(";")) {
        Ok(tokens)
    } else {
        Err(Reason::NotSelect)
    }
}
