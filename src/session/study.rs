//! Changing the backend's settings behind the client's back: to those that the client has made here, or
//! in order to learn a lesson.
//!
//! ```text
//! client                        backend
//! SET datestyle = 'German'      answered from a lesson
//! SET timezone = 'GMT'          SELECT set_config('DateStyle', 'German, DMY', false)    the state
//!                               SET timezone = 'GMT'; the query for the settings        the lesson
//!                               then answered from that lesson
//! ```
//!
//! We know which settings the connection has, apart from which the client believes in. So a study needs
//! no undoing: the next relay first has the one made equal to the other.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::assignments::Knowledge;
use super::lessons::{Lesson, Reply, State, Topic};
use super::pipeline::{Kind, Origin};
use super::protocol::Protocol;
use super::settings::{Answer, Snapshot};
use super::surroundings::Surroundings;
use crate::cache::{Cache, Generation, GenerationId, Moment};
use crate::catalog::Catalog;
use crate::config::Consistency;
use crate::sql::session::{Assigned, Lookup, Residue};
use crate::wire::request::{self, Target};
use crate::wire::{ServerError, tag};

/// The name of our own statement and portal, which leaves the client's unnamed ones alone.
const NAME: &[u8] = b"accache.study";

/// A larger reply is not remembered.
const MAX_REPLY: usize = 512 << 10;

/// A lesson that a batch needs.
pub struct Wish {
    pub assigned: Assigned,
    pub subject: Subject,
}

/// A [`Topic`] that owns its parts.
pub enum Subject {
    State,
    Change { setting: String, sql: String },
    Lookup(Lookup, Option<Vec<u8>>),
}

/// What the backend has replied to our own statement that is under way, or was last.
#[derive(Default)]
pub struct Study {
    asked: Moment,
    generation: GenerationId,
    pub outcome: Outcome,
    parameters: Bytes,
    description: Bytes,
    rows: BytesMut,
    /// The state that the query for the settings has found afterwards, if others can be in it too.
    state: Option<Arc<State>>,
}

#[derive(Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    #[default]
    Plain,
    /// It has drawn a notice, or its reply is too large.
    Remarkable,
    Refused,
    /// It was cancelled, or met a lack of resources. That says nothing about the next time.
    Disturbed,
}

impl Wish {
    pub fn new(assigned: Assigned, topic: Topic<'_>) -> Self {
        let subject = match topic {
            Topic::State => Subject::State,
            Topic::Change { setting, sql } => {
                Subject::Change { setting: setting.into(), sql: sql.into() }
            }
            Topic::Lookup(lookup, arguments) => {
                Subject::Lookup(lookup.clone(), arguments.map(Into::into))
            }
        };
        Self { assigned, subject }
    }

    fn topic(&self) -> Topic<'_> {
        match &self.subject {
            Subject::State => Topic::State,
            Subject::Change { setting, sql } => Topic::Change { setting, sql },
            Subject::Lookup(lookup, arguments) => Topic::Lookup(lookup, arguments.as_deref()),
        }
    }
}

impl Study {
    /// Takes in one of the replies.
    pub fn hear(&mut self, frame: &[u8]) {
        let outcome = match frame[0] {
            tag::PARAMETER_DESCRIPTION => return self.parameters = Bytes::copy_from_slice(frame),
            tag::ROW_DESCRIPTION | tag::NO_DATA => {
                return self.description = Bytes::copy_from_slice(frame);
            }
            tag::DATA_ROW | tag::COMMAND_COMPLETE if self.rows.len() + frame.len() <= MAX_REPLY => {
                return self.rows.extend_from_slice(frame);
            }
            tag::DATA_ROW | tag::COMMAND_COMPLETE | tag::NOTICE => Outcome::Remarkable,
            tag::ERROR if ServerError::read(frame).state.starts_with(['5', 'X']) => {
                Outcome::Disturbed
            }
            tag::ERROR => Outcome::Refused,
            _ => return,
        };
        self.outcome = self.outcome.max(outcome);
    }
}

impl Protocol {
    /// Whether what the backend has done for other sessions holds for this one.
    pub fn may_use_lessons(&self, catalog: &Catalog, cache: &Cache) -> bool {
        let starts_alike = if self.backend.is_attached() {
            self.backend.condition.defaults.seem_current(catalog, cache)
        } else {
            catalog.server.defaults.is_some()
        };
        starts_alike && self.client.assignments.is_known() && !self.transaction.is_on_backend()
    }

    /// Takes the settings from a lesson in place of reading them. Returns whether it could.
    ///
    /// A connection that has run statements is asked all the same, since a trigger that our catalog lacked
    /// may have changed a setting. A pooled one is asked only under each new generation, which has it.
    pub fn recall_settings(&mut self, around: &Surroundings<'_>) -> bool {
        let Self { client, backend, .. } = &*self;
        let is_known = |it: &&Arc<Generation>| {
            let condition = &backend.condition;
            self.may_use_lessons(&it.catalog, &around.proxy.cache)
                && (!condition.has_run
                    || (backend.is_pooled && condition.inspected_under == Some(it.id)))
                && self.server(it).is_some()
        };
        let Some(generation) = around.generation.filter(is_known) else { return false };
        let (proxy, assigned) = (around.proxy, client.assignments.current());
        let lesson = self.lessons.recall(
            &client.origin,
            assigned,
            Topic::State,
            generation.id,
            &proxy.cache,
        );
        let Some(Lesson::State(state)) = lesson else { return false };
        self.client.enter(&state, generation.id);
        true
    }

    /// Sends the statement that gives the connection these settings, unless it has them. Returns whether
    /// it has sent one. [`Self::end_assignment`] must then follow its replies.
    pub fn start_assignment(&mut self, wanted: &Assigned) -> bool {
        let Some(sql) = self.backend.condition.assigned.change_to(wanted) else { return false };
        self.client.deferred.settings = true;
        // Even if it fails, it may have created some of these.
        for name in wanted
            .customs()
            .filter(|name| !self.backend.condition.assigned.has(name))
            .collect::<Vec<_>>()
        {
            self.backend.condition.assigned.set(name, None);
        }
        self.send_own(&sql, &[], Some(request::NO_ARGUMENTS));
        true
    }

    /// Returns whether the connection has the settings now.
    pub fn end_assignment(&mut self, wanted: &Assigned) -> bool {
        let is_done = self.backend.study.take().is_some_and(|it| it.outcome <= Outcome::Remarkable);
        if is_done {
            self.backend.condition.assigned = wanted.clone();
        }
        is_done
    }

    /// Runs a statement in a batch of its own, or without `arguments` only has it described.
    fn send_own(&mut self, sql: &str, types: &[u32], arguments: Option<&[u8]>) {
        let out = self.backend_output();
        request::parse(out, NAME, sql, types);
        request::describe(out, Target::Statement, NAME);
        if let Some(arguments) = arguments {
            request::raw(out, tag::BIND, &[NAME, NAME], arguments);
            request::execute(out, NAME);
        }
        request::sync(out);
        // After an error the backend would skip this, if it were in the same batch.
        request::close(out, Target::Statement, NAME);
        request::sync(out);
        self.expect_own(Kind::Study, Origin::Hidden);
        self.expect_own(Kind::Study, Origin::Hidden);
        self.backend.study = Some(Box::new(Study { asked: Moment::now(), ..Study::default() }));
    }

    /// Asks what is wished for. The connection must have the wish's settings.
    pub fn start_study(&mut self, wish: &Wish, around: &Surroundings<'_>) {
        match &wish.subject {
            Subject::State => self.backend.study = Some(Box::default()),
            Subject::Change { setting, sql } => {
                self.client.deferred.settings = true;
                self.backend.condition.assigned.blur(setting);
                self.send_own(sql, &[], Some(request::NO_ARGUMENTS));
            }
            Subject::Lookup(lookup, arguments) => {
                self.send_own(&lookup.words, &lookup.types, arguments.as_deref());
            }
        }
        if let (Some(study), Some(generation)) = (&mut self.backend.study, around.generation) {
            study.generation = generation.id;
        }
        let condition = &self.backend.condition;
        let is_vouched_for = !condition.has_run
            && around.generation.is_some_and(|it| condition.inspected_under == Some(it.id));
        if !(matches!(wish.subject, Subject::Lookup(..)) && is_vouched_for) {
            self.ask_for_all_settings(around);
        }
    }

    /// Remembers what the replies to [`Self::start_study`] have taught. Returns whether they have.
    pub fn end_study(&mut self, wish: &Wish, around: &Surroundings<'_>) -> bool {
        let Some(study) = self.backend.study.take() else { return false };
        let Study { asked, generation, outcome, parameters, description, rows, state } = *study;
        if !around
            .generation
            .is_some_and(|it| it.id == generation && self.may_teach(it, &around.proxy.cache))
        {
            return false;
        }
        let (lessons, origin) = (&self.lessons, &self.client.origin);
        let lesson = match (&wish.subject, outcome, state) {
            (Subject::State, _, state) => return state.is_some(),
            (_, Outcome::Disturbed, _) => return false,
            (Subject::Change { .. }, Outcome::Plain, Some(state))
                if !state.snapshot.terms.is_verbose =>
            {
                Lesson::State(state)
            }
            (Subject::Lookup(lookup, _), Outcome::Plain, _)
                if self.backend.condition.assigned == wish.assigned =>
            {
                let lesson = Lesson::Reply(Arc::new(Reply {
                    asked,
                    parameters,
                    description,
                    rows: rows.freeze(),
                }));
                lessons.teach(
                    origin,
                    &wish.assigned,
                    Topic::Lookup(lookup, None),
                    generation,
                    lesson.clone(),
                );
                lesson
            }
            _ => Lesson::Relay(asked),
        };
        lessons.teach(origin, &wish.assigned, wish.topic(), generation, lesson);
        true
    }

    /// Whether what the connection does holds for all sessions with this one's login.
    fn may_teach(&self, generation: &Generation, cache: &Cache) -> bool {
        self.backend.condition.defaults.are_current(&generation.catalog, cache)
            && self.server(generation) == Some(generation.catalog.server.started)
    }

    /// Takes in a reading of all settings from outside any transaction block.
    pub fn take_assigned(
        &mut self,
        answer: &Answer,
        snapshot: &Arc<Snapshot>,
        generation: Option<&Generation>,
        around: &Surroundings<'_>,
    ) {
        let catalog = around.proxy.cache.last_catalog.load();
        let has_default_role = self.client.origin.sets_role
            || catalog.as_ref().is_none_or(|it| it.server.has_default_role);
        let assigned = answer.assigned(&self.client.settings.user, has_default_role);
        let assigned = assigned.filter(|_| !snapshot.has_temporary_schema);
        if self.is_in_step() {
            self.client.assignments.knowledge =
                if assigned.is_some() { Knowledge::Known } else { Knowledge::Opaque };
        }
        let condition = &mut self.backend.condition;
        condition.inspected_under = Some(generation.map_or(0, |it| it.id));
        condition.residue.set(Residue::SETTINGS, assigned.is_none());
        let has_run = std::mem::take(&mut condition.has_run);
        let Some(assigned) = assigned else { return };
        // A statement that is still under way may create one again that has not been found.
        if self.pipeline.is_empty() {
            condition.new_customs.clear();
        }
        let believed = std::mem::replace(&mut condition.assigned, assigned.clone());
        if self.is_in_step() {
            self.client.assignments.base = assigned.clone();
        }
        // A session that has the cache off is to be left alone, and must find no lesson.
        let is_served = snapshot.terms.level != Consistency::Off;
        let Some(generation) =
            generation.filter(|it| is_served && self.may_teach(it, &around.proxy.cache))
        else {
            return;
        };
        let reports = self.backend.condition.reports.clone();
        let state = Arc::new(State { assigned, snapshot: Arc::clone(snapshot), reports });
        let teach = |assigned| {
            let lesson = Lesson::State(Arc::clone(&state));
            self.lessons.teach(&self.client.origin, assigned, Topic::State, generation.id, lesson);
        };
        teach(&state.assigned);
        // A session that has not set its role is in this state too, if the role is its default.
        let mut without_role = state.assigned.clone();
        without_role.set("role", None);
        if !has_run && believed == without_role {
            teach(&without_role);
        }
        if let Some(study) = &mut self.backend.study {
            study.state = Some(state);
        }
    }
}
