//! From the text of a statement to its plan, through the maps that all sessions share.

use std::sync::Arc;

use super::Router;
use super::view::View;
use crate::cache::{Bound, Found, Generation, InStore, Prepared};
use crate::catalog::FIRST_USER_OID;
use crate::sql::session::Script;
use crate::sql::{self, Control, Keepable, Reason, Shape, lexer, mentions_any};
use crate::wire::request::Definition;
use crate::wire::{ServerError, reply};

/// What a statement is under one view, whatever its parameters will be.
#[derive(Clone)]
pub enum Meaning {
    Control(Control),
    Session(Arc<Script>),
    /// A query that hits whenever the rows for its values are complete, or its reply is kept.
    Query(Arc<Bound>),
    /// A statement that only the backend can answer.
    Other(Reason),
}

impl Router {
    /// Fails unless a statement may be accepted and described by the view's catalog. That reads no rows,
    /// but a migration that the proxy has acknowledged must count for it as it does for a query.
    pub async fn check_catalog(&self, view: &View) -> Result<(), Reason> {
        let freshness = &self.proxy.cache.freshness;
        let is_current = freshness.is_recent()
            && (!freshness.has_barrier() || Box::pin(freshness.pass_barrier()).await)
            && !view.generation.is_retired();
        if is_current { Ok(()) } else { Err(Reason::Behind) }
    }

    /// What a Parse message prepares. `body` is the part of the message after the statement's name.
    pub async fn understand_parse(&mut self, view: &View, body: &[u8]) -> Meaning {
        let (generation, id) = (&view.generation, view.context.id);
        let earlier = match generation.texts.get(self.key(id, body), generation.id) {
            Found::Current(known) => return known.map_or_else(Meaning::Other, Meaning::Query),
            Found::Outdated(known, _) => known.ok(),
            Found::Nothing => None,
        };
        let Ok(definition) = Definition::read(body) else {
            return Meaning::Other(Reason::Protocol);
        };
        let declared = Some(&definition.types[..]);
        let found = match self.understand(view, definition.sql, declared, earlier.as_deref()).await
        {
            // The lexer finds these again at little cost, and a store that is down may come back.
            meaning @ (Meaning::Control(_)
            | Meaning::Session(_)
            | Meaning::Other(Reason::NotSelect | Reason::NoTable | Reason::Down(_))) => {
                return meaning;
            }
            Meaning::Query(bound) => Ok(bound),
            Meaning::Other(reason) => Err(reason),
        };
        // The connections of a pool prepare a statement at the same time. They must end up with the
        // same `Bound`, since memos are kept under its id.
        let agreed = generation.texts.agree(self.key(id, body), generation.id, found, body.len());
        agreed.map_or_else(Meaning::Other, Meaning::Query)
    }

    /// Finds a statement's shape, and the plan for that. `declared` are the parameter types of a
    /// Parse message, and `None` for a simple query. `earlier` is what an earlier generation made of
    /// the same Parse message.
    pub(super) async fn understand(
        &mut self,
        view: &View,
        sql: &[u8],
        declared: Option<&[u32]>,
        earlier: Option<&Bound>,
    ) -> Meaning {
        let tokens = lexer::legible(sql, view.context.utf8, view.context.standard_strings)
            .ok_or(Reason::Encoding)
            .and_then(|text| {
                lexer::tokens(text).ok_or_else(|| Reason::Syntax("a constant or a comment".into()))
            });
        let tokens = match tokens {
            Ok(tokens) => tokens,
            Err(reason) => return Meaning::Other(reason),
        };
        let catalog = &view.generation.catalog;
        let script_or = |reason| {
            let script = Script::read(&tokens, declared, catalog);
            script.map_or(Meaning::Other(reason), |script| Meaning::Session(Arc::new(script)))
        };
        if let Err(reason) = mentions_any(&tokens, catalog) {
            let control = Control::of(&tokens).filter(|_| declared.is_none_or(<[u32]>::is_empty));
            return control.map_or_else(|| script_or(reason), Meaning::Control);
        }
        let mut shape = match Shape::of(&tokens, declared) {
            Ok(shape) => shape,
            Err(reason) => return script_or(reason),
        };
        shape.has_strings |= compares_null(&tokens);
        match self.plan(view, &shape).await {
            Ok(prepared) => Meaning::Query(Arc::new(Bound::new(prepared, shape, earlier))),
            Err(reason) => script_or(reason),
        }
    }

    async fn plan(&mut self, view: &View, shape: &Shape) -> Result<Arc<Prepared>, Reason> {
        self.key(view.context.id, shape.text.as_bytes());
        self.key.push(0);
        self.key.extend(shape.own_parameters().to_le_bytes());
        self.key.extend(shape.types.iter().flat_map(|oid| oid.to_le_bytes()));
        let generation = &view.generation;
        let earlier = match generation.plans.get(&self.key, generation.id) {
            Found::Current(known) => return known,
            Found::Outdated(Ok(earlier), made_in)
                if generation.is_unchanged(&earlier.dependencies(), made_in) =>
            {
                Some(earlier)
            }
            Found::Outdated(..) | Found::Nothing => None,
        };
        let tokens = lexer::tokens(&shape.text).unwrap_or_default();
        let in_store = prepare(view, shape).await;
        let keepable = view
            .context
            .keeps_replies
            .then(|| keepable(view, &tokens, &shape.types).ok())
            .flatten();
        let family = in_store.as_ref().ok().and_then(|_| family_key(view, shape, &tokens));
        let prepared = match in_store {
            Err(reason) if keepable.is_none() || matches!(reason, Reason::Down(_)) => Err(reason),
            _ => {
                let query = self.proxy.cache.queries.of(&tokens);
                let is_noticed = |token: &&lexer::Token<'_>| {
                    view.context.gets_notices && token.is_overlong_name()
                };
                let notices = tokens.iter().filter(is_noticed).count();
                let mut prepared =
                    Prepared::new(in_store, keepable, shape.own_parameters(), notices, query);
                if let Some(earlier) = earlier {
                    prepared.inherit(&earlier);
                }
                if let Some(sibling) =
                    family.as_ref().and_then(|family| sibling(generation, family))
                {
                    prepared.share_admission(&sibling, &generation.catalog);
                }
                Ok(Arc::new(prepared))
            }
        };
        // The plan holds the text twice, and some hundred bytes for each value and table.
        let bytes = 2 * shape.text.len() + 128 * shape.types.len() + 1024;
        let agreed = match prepared {
            Err(Reason::Down(_)) => prepared,
            _ => generation.plans.agree(&self.key, generation.id, prepared, bytes),
        }?;
        // The newest shape stands for its family. It is admitted already, or is about to be.
        if let Some(family) = family {
            generation.plans.insert(&family, generation.id, Ok(Arc::clone(&agreed)), bytes);
        }
        Ok(agreed)
    }
}

/// The key among the plans of the shapes that differ from this one only in the lengths of their lists.
/// It is no shape's own key, since those have a zero byte after the text.
fn family_key(view: &View, shape: &Shape, tokens: &[lexer::Token<'_>]) -> Option<Vec<u8>> {
    Some([&view.context.id.to_le_bytes(), sql::family(shape, tokens)?.as_bytes()].concat())
}

/// The plan that stands for a family, unless something that it depends on has changed.
fn sibling(generation: &Generation, family: &[u8]) -> Option<Arc<Prepared>> {
    match generation.plans.get(family, generation.id) {
        Found::Current(sibling) => sibling.ok(),
        Found::Outdated(sibling, made_in) => {
            sibling.ok().filter(|it| generation.is_unchanged(&it.dependencies(), made_in))
        }
        Found::Nothing => None,
    }
}

/// Whether the statement may have `= NULL`. Like a string, that gets its meaning when it is parsed,
/// from `transform_null_equals`.
fn compares_null(tokens: &[lexer::Token<'_>]) -> bool {
    tokens.windows(2).any(|pair| pair[1].is("null") && !pair[0].is_any(&["is", "not"]))
}

/// What the backend's replies to a statement depend on, if they can be kept.
fn keepable(view: &View, tokens: &[lexer::Token<'_>], types: &[u32]) -> Result<Keepable, Reason> {
    let View { generation, context, .. } = view;
    let keepable = sql::keepable(tokens, &context.asker, &generation.catalog)?;
    keepable.check_types(types)?;
    let unwatched = keepable.tables.iter().find(|&&oid| generation.graph.relation(oid).is_none());
    let Some(&unwatched) = unwatched else { return Ok(keepable) };
    let table = generation.catalog.relations.iter().find(|relation| relation.oid == unwatched);
    Err(table.map_or(Reason::NoTable, |table| Reason::NotCached(table.label().to_string())))
}

/// Why the replies to a simple query cannot be kept, if others can. The plans do not remember that.
pub fn why_unkept(view: &View, sql: &[u8]) -> Option<Reason> {
    let text = lexer::legible(sql, view.context.utf8, view.context.standard_strings);
    let tokens = lexer::tokens(text.filter(|_| view.context.keeps_replies)?)?;
    mentions_any(&tokens, &view.generation.catalog).ok()?;
    keepable(view, &tokens, &[]).err()
}

/// Analyses a new shape, and has the store resolve its types.
async fn prepare(
    View { generation, context, .. }: &View,
    shape: &Shape,
) -> Result<InStore, Reason> {
    let catalog = &generation.catalog;
    let plan = sql::plan(&shape.text, &shape.types, &context.asker, catalog, &generation.graph)?;
    // The definition of a view may bring in characters that the client's own text must not have.
    if lexer::legible(plan.sql.as_bytes(), context.utf8, context.standard_strings).is_none() {
        return Err(Reason::Encoding);
    }
    let statement = context.statement(&plan, shape, catalog);
    let description = generation.readers.describe(&statement).await.map_err(|error| {
        if error.is::<ServerError>() {
            Reason::Store(error.to_string())
        } else {
            Reason::Down(error.to_string())
        }
    })?;
    if description.parameters.len() != shape.types.len() {
        return Err(Reason::Protocol);
    }
    let on_backend = |oid: u32| {
        let original = catalog.mirrored.types.iter().find(|(_, twin)| **twin == oid);
        original.map_or(if oid < FIRST_USER_OID { oid } else { 0 }, |(original, _)| *original)
    };
    let columns = reply::columns(&description.columns).map_err(|_| Reason::Protocol)?;
    Ok(InStore {
        plan,
        statement,
        types: description.parameters.into_iter().map(on_backend).collect(),
        columns: columns.iter().map(|it| (it.name.into(), on_backend(it.type_oid))).collect(),
    })
}
