//! The part of an [`Attempt`] that answers statements about the session: from lessons, or for custom
//! settings, which are plain strings, by itself.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::assignments::{Assignments, Scope};
use super::attempt::{Attempt, MAX_DEFERRED_CLOSES};
use super::lessons::{Lesson, Reply, State, Topic};
use super::study::Wish;
use crate::catalog::oid;
use crate::config::Consistency;
use crate::sql::Keepable;
use crate::sql::session::{
    Assigned, Call, Lookup, MAX_CUSTOMS, Operand, Residue, Script, Set, Step, is_custom, is_listed,
    is_plain_custom,
};
use crate::wire::request::{Arguments, Formats, NO_ARGUMENTS};
use crate::wire::{frame, reply, tag};

/// A ping is relayed, and so fails, once the backend has not been heard of for this long.
const MAX_SILENCE: Duration = Duration::from_secs(3);

/// The limits on what a deferred transaction block remembers: its statements, and a value's bytes.
const MAX_BLOCK_STATEMENTS: usize = 64;
const MAX_VALUE: usize = 16 << 10;

/// What the batch has done to the session's settings.
pub struct Changes {
    pub assignments: Assignments,
    /// It is there if a setting has changed that is not a custom one. The batch's view is then outdated.
    pub state: Option<Arc<State>>,
}

/// How a prepared statement is described: its `ParameterDescription`, and `RowDescription` or `NoData`.
pub type Description = (Bytes, Bytes);

impl Attempt<'_> {
    /// Fails unless statements about the session may be answered at this point of the batch.
    pub(super) async fn admit_script(&mut self) -> Option<()> {
        self.check_catalog().await;
        let is_backend_there =
            self.router.proxy.cache.freshness.fresh_as_of().elapsed() < MAX_SILENCE;
        let may_answer =
            self.protocol.may_use_lessons(&self.view.generation.catalog, &self.router.proxy.cache);
        (may_answer && is_backend_there && !self.has_missed).then_some(())
    }

    /// Answers all statements of a simple query.
    pub(super) fn run_script(&mut self, Script(steps): &Script) -> Option<()> {
        if steps.is_empty() {
            self.run_step(None, NO_ARGUMENTS, 0)?;
        }
        for step in steps {
            let description = self.describe_portal(Some(step), NO_ARGUMENTS)?;
            self.say(if description[0] == tag::ROW_DESCRIPTION { &description } else { &[] });
            self.run_step(Some(step), NO_ARGUMENTS, 0)?;
        }
        Some(())
    }

    /// Describes a statement, if it is known that the backend would accept it. `None` is the empty one.
    pub(super) fn describe_step(&mut self, step: Option<&Step>) -> Option<Description> {
        match step {
            Some(Step::Lookup(lookup)) => {
                let reply = self.look_up(lookup, None)?;
                return Some((reply.parameters.clone(), reply.description.clone()));
            }
            Some(Step::Calls(calls, count)) => {
                return Some((
                    reply::parameter_description(&vec![oid::TEXT; *count]),
                    columns(calls, &Formats::default()),
                ));
            }
            Some(Step::Set(set)) if !is_custom(&set.name) => {
                _ = self.state_after(&set.name, &set.words)?;
            }
            _ => {}
        }
        Some((Bytes::from_static(reply::NO_PARAMETERS), Bytes::from_static(reply::NO_DATA)))
    }

    /// Describes a statement that is bound to these arguments, if it is known that they fit.
    pub(super) fn describe_portal(
        &mut self,
        step: Option<&Step>,
        arguments: &[u8],
    ) -> Option<Bytes> {
        let given = Arguments::read(arguments).ok()?;
        match step {
            Some(Step::Lookup(lookup)) => {
                Keepable::check_values(given.values.iter().filter_map(|it| it.bytes)).ok()?;
                let description = &self.look_up(lookup, Some(arguments))?.description;
                self.snapshot |= lookup.is_query;
                if description[0] == tag::NO_DATA {
                    return Some(description.clone());
                }
                reply::with_formats(description, &given.results).ok().map(BytesMut::freeze)
            }
            Some(Step::Calls(calls, count)) => {
                self.snapshot = true;
                (given.values.len() == *count && given.results.fit(calls.len()))
                    .then(|| columns(calls, &given.results))
            }
            _ => given.values.is_empty().then_some(Bytes::from_static(reply::NO_DATA)),
        }
    }

    /// Runs a statement that [`Self::describe_portal`] has accepted, for at most `limit` rows.
    pub(super) fn run_step(
        &mut self,
        step: Option<&Step>,
        arguments: &[u8],
        limit: usize,
    ) -> Option<()> {
        let is_first = self.scripted == 0 && !self.snapshot && !self.has_controlled;
        self.scripted += 1;
        let command = match step {
            None => {
                self.say(reply::EMPTY_QUERY);
                return Some(());
            }
            Some(Step::Lookup(lookup)) => {
                let reply = self.look_up(lookup, Some(arguments))?;
                return self.say_limited(&reply.rows, limit);
            }
            Some(Step::Calls(calls, _)) => {
                let arguments = Arguments::read(arguments).ok()?;
                let values = calls.iter().map(|call| self.call(call, &arguments).map(Some));
                let (values, mut rows) = (values.collect::<Option<Vec<_>>>()?, BytesMut::new());
                reply::data_row(&mut rows, &values);
                reply::complete(&mut rows, "SELECT 1");
                return self.say_limited(&rows, limit);
            }
            Some(Step::Set(set)) => {
                self.set(set).map(|()| if set.is_reset { "RESET" } else { "SET" })?
            }
            Some(Step::ResetAll) => self.reset_all(false).map(|()| "RESET")?,
            Some(Step::DiscardAll) => {
                // PostgreSQL refuses it in a transaction that has done anything else.
                if !is_first || !self.protocol.backend.condition.residue.is_empty() {
                    return None;
                }
                self.deallocate(None)?;
                self.reset_all(true).map(|()| "DISCARD ALL")?
            }
            Some(Step::Deallocate(name)) => {
                self.deallocate(name.as_deref())?;
                if name.is_some() { "DEALLOCATE" } else { "DEALLOCATE ALL" }
            }
        };
        reply::complete(&mut self.protocol.client.outbox.tail, command);
        Some(())
    }

    /// Undoes or keeps what the deferred block has done to the settings.
    pub(super) fn end_block(&mut self, commits: bool) -> Option<()> {
        if self.assignments().block.is_none() {
            return Some(());
        }
        let mut after = self.assignments().clone();
        after.end_block(commits);
        self.move_to(after)
    }

    pub(super) fn assignments(&self) -> &Assignments {
        self.changes.as_ref().map_or(&self.protocol.client.assignments, |it| &it.assignments)
    }

    fn changes(&mut self) -> &mut Changes {
        let assignments = &self.protocol.client.assignments;
        self.changes
            .get_or_insert_with(|| Changes { assignments: assignments.clone(), state: None })
    }

    /// The lesson on a topic in a state. If there is none, the session is asked to learn it.
    fn recall(&mut self, assigned: &Assigned, topic: Topic<'_>) -> Option<Lesson> {
        let (proxy, client) = (&self.router.proxy, &self.protocol.client);
        let lesson = self.protocol.lessons.recall(
            &client.origin,
            assigned,
            topic,
            self.view.generation.id,
            &proxy.cache,
        );
        // The batch may yet be relayed, and must then not find that its custom settings exist already.
        if lesson.is_none() && assigned.can_become(&client.assignments.base) {
            self.notes.wish = Some(Box::new(Wish::new(assigned.clone(), topic)));
        } else if lesson.is_none()
            && !matches!(topic, Topic::Lookup(lookup, _) if lookup.asks_for_custom())
        {
            self.notes.wish = Some(Box::new(Wish::new(
                assigned.with_customs_of(&client.assignments.base),
                topic,
            )));
        }
        lesson
    }

    fn look_up(&mut self, lookup: &Lookup, arguments: Option<&[u8]>) -> Option<Arc<Reply>> {
        let (residue, catalog) =
            (self.protocol.backend.condition.residue, &self.view.generation.catalog);
        // Code may have set a custom setting whose name we have never seen.
        let is_followed = |name: &String| {
            !is_custom(name)
                || (is_plain_custom(name, catalog) && !residue.intersects(Residue::LASTING))
        };
        if !lookup.settings.iter().all(is_followed)
            || (lookup.reads_catalog() && self.view.level == Consistency::Strong)
            || (lookup.drops_residue() && !residue.is_empty())
            || ((lookup.asks_about_transaction() || lookup.drops_residue()) && self.is_in_block())
            || (lookup.asks_about_transaction() && self.changes.is_some())
        {
            return None;
        }
        match self
            .recall(&self.assignments().current().clone(), Topic::Lookup(lookup, arguments))?
        {
            Lesson::Reply(reply) => Some(reply),
            _ => None,
        }
    }

    /// Says the rows of a reply, and the message that ends them.
    fn say_limited(&mut self, rows: &[u8], limit: usize) -> Option<()> {
        if limit == 0 || frame::split(rows).count() <= limit {
            self.say(rows);
            return Some(());
        }
        self.say(&rows[..frame::split(rows).take(limit).map(<[u8]>::len).sum()]);
        self.say(reply::PORTAL_SUSPENDED);
        // In a block, the client may come back for the rest.
        (!self.is_in_block()).then_some(())
    }

    fn state_after(&mut self, setting: &str, sql: &str) -> Option<Arc<State>> {
        match self.recall(&self.assignments().current().clone(), Topic::Change { setting, sql })? {
            Lesson::State(state) => Some(state),
            _ => None,
        }
    }

    fn set(&mut self, set: &Set) -> Option<()> {
        let scope = self.scope(&set.name, set.is_local, || set.sql())?;
        if is_custom(&set.name) {
            self.set_custom(&set.name, set.value.as_deref(), scope)
        } else {
            self.set_listed(&set.name, &set.words, scope).map(drop)
        }
    }

    /// Makes one call of `set_config`, and returns its result.
    fn call(&mut self, call: &Call, arguments: &Arguments<'_>) -> Option<String> {
        let text = |operand: &Operand| match operand {
            Operand::Constant(text) => Some(text.clone()),
            Operand::Parameter(index) => {
                let is_plain =
                    |it: &&[u8]| it.is_ascii() && !it.contains(&0) && it.len() <= MAX_VALUE;
                arguments
                    .values
                    .get(*index)?
                    .bytes
                    .filter(is_plain)
                    .map(|it| String::from_utf8_lossy(it).into())
            }
        };
        let (name, value) = (text(&call.name)?, text(&call.value)?);
        let scope = self.scope(&name, call.is_local, || Call::sql(&name, &value, call.is_local))?;
        if is_plain_custom(&name, &self.view.generation.catalog) {
            return self.set_custom(&name, Some(&value), scope).map(|()| value);
        }
        let name = Some(name.to_ascii_lowercase()).filter(|name| is_listed(name))?;
        let state = self.set_listed(&name, &Call::sql(&name, &value, false), scope)?;
        // Only the role can be set, and yet be missing from the settings that a session has made.
        Some(state.assigned.get(&name).unwrap_or("none").into())
    }

    /// The scope of a change that `sql` makes at this point, unless it must be relayed.
    fn scope(&self, name: &str, is_local: bool, sql: impl FnOnce() -> String) -> Option<Scope> {
        let is_full = self
            .assignments()
            .block
            .as_ref()
            .is_some_and(|it| it.statements.len() >= MAX_BLOCK_STATEMENTS);
        match (self.is_in_block(), is_local) {
            (false, false) => Some(Scope::Session),
            // Outside a block it draws a warning, or holds for the rest of the batch.
            (false, true) => None,
            // Which fence follows a commit is decided before we see that an earlier block has ended.
            _ if is_full || name.eq_ignore_ascii_case("synchronous_commit") => None,
            (true, false) => Some(Scope::Block(sql())),
            (true, true) => Some(Scope::Local(sql())),
        }
    }

    fn set_custom(&mut self, name: &str, value: Option<&str>, scope: Scope) -> Option<()> {
        let assignments = &mut self.changes().assignments;
        assignments.set(name, value, scope);
        (assignments.base.customs().count() <= MAX_CUSTOMS).then_some(())
    }

    fn set_listed(&mut self, name: &str, sql: &str, scope: Scope) -> Option<Arc<State>> {
        let state = self.state_after(name, sql)?;
        self.enter(&state)?;
        self.changes().assignments.set(name, state.assigned.get(name), scope);
        Some(state)
    }

    fn reset_all(&mut self, with_role: bool) -> Option<()> {
        let has_default_role = self.protocol.client.origin.sets_role
            || self.view.generation.catalog.server.has_default_role;
        // This would change the level, under which the batch has been admitted.
        let has_level =
            self.assignments().base.get("accache.consistency").is_some_and(|it| !it.is_empty());
        if self.is_in_block() || has_level || (with_role && has_default_role) {
            return None;
        }
        let mut after = self.assignments().clone();
        after.base.reset_all();
        if with_role {
            after.base.set("role", None);
        }
        self.move_to(after)
    }

    fn move_to(&mut self, after: Assignments) -> Option<()> {
        if !after.current().has_listed_of(self.assignments().current()) {
            let Lesson::State(state) = self.recall(after.current(), Topic::State)? else {
                return None;
            };
            self.enter(&state)?;
        }
        self.changes().assignments = after;
        Some(())
    }

    /// Stages a new state, unless a statement that the backend has yet to parse might then mean something
    /// else than it did when the client prepared it.
    fn enter(&mut self, state: &Arc<State>) -> Option<()> {
        let (client, backend) = (&self.protocol.client, &self.protocol.backend);
        let staged = || self.statements.iter().filter_map(|(name, it)| Some((name, it.as_ref()?)));
        let is_pending = client.deferred.parses_due.is_some()
            || staged().any(|(name, it)| !name.is_empty() && it.state.lock().is_query());
        // A simple query, or a Parse in its place, has dropped the unnamed statement.
        let is_replaced = |name: &[u8]| self.statements.iter().any(|(own, _)| **own == *name);
        let mut kept =
            client.statements.iter().filter(|(name, _)| !is_replaced(name)).map(|(_, it)| it);
        let may_be_parsed_later = |it: &Arc<super::statement::Statement>| {
            (backend.is_pooled || it.is_missing_on(backend.number))
                && it.reads_settings_when_parsed()
        };
        let changes_literals = !client.settings.has_literals_of(state);
        if is_pending
            || (changes_literals
                && (kept.any(may_be_parsed_later)
                    || staged().any(|(_, it)| may_be_parsed_later(it))))
        {
            return None;
        }
        self.changes().state = Some(Arc::clone(state));
        Some(())
    }

    /// Drops the prepared statement of this name, or all.
    fn deallocate(&mut self, name: Option<&str>) -> Option<()> {
        let (client, backend) = (&self.protocol.client, &self.protocol.backend);
        let names: Vec<Box<[u8]>> = if let Some(name) = name {
            self.statement(name.as_bytes()).map(|_| vec![name.as_bytes().into()])?
        } else {
            let all = client
                .statements
                .keys()
                .map(|name| &**name)
                .chain(self.statements.iter().map(|(name, _)| &**name));
            all.filter(|name| !name.is_empty() && self.statement(name).is_some())
                .map(Into::into)
                .collect()
        };
        let is_on_backend = |name: &[u8]| {
            client.statements.get(name).is_some_and(|it| !it.is_missing_on(backend.number))
        };
        let closes =
            client.deferred.closes.len() + names.iter().filter(|name| is_on_backend(name)).count();
        if closes > MAX_DEFERRED_CLOSES
            || !client.console.is_empty()
            || backend.condition.residue.intersects(Residue::STATEMENTS | Residue::LASTING)
        {
            return None;
        }
        self.statements.extend(names.into_iter().map(|name| (Vec::from(name).into(), None)));
        Some(())
    }
}

fn columns(calls: &[Call], formats: &Formats) -> Bytes {
    let (names, mut out) =
        (calls.iter().map(|call| &*call.column).collect::<Vec<_>>(), BytesMut::new());
    reply::text_description(&mut out, &names, formats);
    out.freeze()
}
