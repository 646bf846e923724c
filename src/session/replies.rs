//! The backend's replies: matching them to requests, hiding those to our own, and learning from them.

use hashbrown::HashSet;

use super::assignments::Knowledge;
use super::pipeline::{Awaited, Kind, Origin};
use super::protocol::Protocol;
use super::recording::takes_next;
use super::settings::Doubt;
use super::surroundings::Surroundings;
use super::transaction::{Isolation, State};
use crate::sql::session::{Residue, Traces};
use crate::sql::{Control, Does, Effect};
use crate::wire::frame::{self, Malformed};
use crate::wire::reply::{self, Status};
use crate::wire::{Report, ServerError, tag};

/// The replies that end a statement.
const STATEMENT_ENDS: [u8; 3] = [tag::COMMAND_COMPLETE, tag::PORTAL_SUSPENDED, tag::ERROR];

impl Protocol {
    /// Takes in the messages that `input` starts with, and leaves an incomplete one there. If that one
    /// need not be read, it is passed on as far as it has arrived, and the number of its missing bytes
    /// is returned.
    pub fn take_replies(
        &mut self,
        input: &mut &[u8],
        around: &Surroundings<'_>,
    ) -> Result<usize, Malformed> {
        loop {
            let first = self.pipeline.awaited().next();
            let origin = first.map_or(Origin::Relayed, |awaited| awaited.origin);
            // Rows go to the client unread, unless they are recorded. Of a whole query that is not
            // on trial we need nothing but the end.
            let skips_rows = origin == Origin::Relayed
                && first.and_then(Awaited::recording).is_none_or(|it| !takes_next(it, input));
            let skips_more = first.is_some_and(|it| matches!(it.kind, Kind::Query(_, None)));
            let mut size = 0;
            while skips_rows
                && let Ok(Some((next, length))) = frame::peek(input.get(size..).unwrap_or_default())
                && (matches!(next, tag::DATA_ROW | tag::COPY_DATA)
                    || (skips_more
                        && matches!(
                            next,
                            tag::BIND_COMPLETE | tag::ROW_DESCRIPTION | tag::NO_DATA
                        )))
            {
                size += length;
            }
            let (unread, rest) = input.split_at(size.min(input.len()));
            self.client.outbox.push(unread);
            *input = rest;
            match frame::peek(rest)?.and_then(|(_, size)| input.split_off(..size)) {
                Some(frame) => self.take_reply(frame, origin, around)?,
                None => return Ok(size - unread.len()),
            }
        }
    }

    fn take_reply(
        &mut self,
        frame: &[u8],
        origin: Origin,
        around: &Surroundings<'_>,
    ) -> Result<(), Malformed> {
        if frame[0] == tag::PARAMETER_STATUS {
            self.backend.condition.reports.note(frame);
            if self.is_in_step() {
                self.client.settings.tell(frame, &mut self.client.outbox.tail);
            }
            return Ok(());
        }
        if let Some(study) = &mut self.backend.study
            && self.pipeline.awaited().next().is_some_and(|it| matches!(it.kind, Kind::Study))
        {
            study.hear(frame);
        }
        let is_for_client = match frame[0] {
            tag::NOTIFICATION => true,
            tag::ERROR => origin != Origin::Hidden || ServerError::read(frame).ends_session,
            _ => origin == Origin::Relayed,
        };
        if is_for_client {
            self.client.outbox.push(frame);
        }
        match frame[0] {
            // Whoever sent the notification has committed, and the client may now ask for that.
            tag::NOTIFICATION => self.fence.recency.note_read(around.now),
            tag::COPY_IN => self.backend.start_copy(),
            tag::NOTICE => self.take_notice(frame, around.now),
            reply => {
                let Some(mut first) = self.pipeline.take_first() else { return Ok(()) };
                if let Some((query, sent)) =
                    first.timed.take_if(|_| STATEMENT_ENDS.contains(&reply))
                {
                    let time = around.now.since(sent);
                    query.misses.add(time);
                    around.proxy.cache.latencies.backend.add(time);
                }
                self.learn(&first, frame, around)?;
                if first.ends_with(reply) {
                    self.pipeline.finish(&first, &mut self.client.outbox);
                    if reply == tag::READY_FOR_QUERY {
                        self.ready(Status::read(frame)?, first.origin, around);
                    }
                } else if reply == tag::ERROR && !first.ends_with(tag::READY_FOR_QUERY) {
                    self.skip_to_sync(first);
                } else {
                    self.pipeline.resume(first);
                }
            }
        }
        Ok(())
    }

    /// Learns what one of the replies to `request` has to tell.
    fn learn(
        &mut self,
        request: &Awaited,
        frame: &[u8],
        around: &Surroundings<'_>,
    ) -> Result<(), Malformed> {
        if let Some(recording) = request.recording() {
            self.record(recording, frame);
        }
        match (&request.kind, frame[0]) {
            (Kind::Parse(statement), tag::PARSE_COMPLETE) => {
                statement.state.lock().literals = self.client.settings.certain_literals();
            }
            (
                Kind::Layout(statement),
                tag::PARAMETER_DESCRIPTION | tag::ROW_DESCRIPTION | tag::NO_DATA,
            ) => {
                statement.state.lock().describe(frame);
            }
            (Kind::Refusal, tag::ERROR) => self.refuse_outdated(frame),
            (
                Kind::Describe(Some(trial)) | Kind::Query(_, Some(trial)),
                tag::PARAMETER_DESCRIPTION | tag::ROW_DESCRIPTION,
            ) => trial.describe(frame),
            (Kind::Execute(effect, trial) | Kind::Query(effect, trial), end)
                if STATEMENT_ENDS.contains(&end) =>
            {
                self.backend.end_copy();
                if let Some(trial) = trial {
                    self.end_trial(trial, frame, around);
                }
                if request.origin == Origin::Relayed {
                    self.complete(effect, frame, matches!(request.kind, Kind::Query(..)), around);
                }
            }
            (Kind::Query(effect, _), tag::FUNCTION_RESULT) => {
                self.complete(effect, frame, true, around);
            }
            (Kind::Begin { sets }, tag::COMMAND_COMPLETE) => {
                // The end of the block, however it comes, then puts the settings in doubt.
                if *sets {
                    self.transaction.done |= Does::SET;
                }
                self.transaction.isolation = Isolation::ReadCommitted;
            }
            (Kind::Fence { covers_commits }, tag::FUNCTION_RESULT) => {
                self.take_position(frame, *covers_commits, around)?;
            }
            // The client's next statements would find those of the connection's last client.
            (Kind::Handover, tag::ERROR) => return Err(Malformed),
            (Kind::Server, tag::FUNCTION_RESULT) => self.take_start_time(frame)?,
            (Kind::Settings(generation), tag::DATA_ROW) => {
                self.take_settings(frame, generation.as_deref(), around);
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes in the end of one of the client's statements, whether it has failed or not.
    fn complete(
        &mut self,
        effect: &Effect,
        frame: &[u8],
        is_simple: bool,
        around: &Surroundings<'_>,
    ) {
        let (has_failed, mut does) = (frame[0] == tag::ERROR, effect.does);
        self.take_traces(&effect.traces, frame);
        if frame[0] == tag::COMMAND_COMPLETE {
            does |= self.take_command_tag(reply::command_tag(frame), effect);
        }
        let settings = &mut self.client.settings;
        if does.contains(Does::SET) {
            settings.note_set();
        }
        let by_default = (!settings.is_in_doubt()).then_some(settings.last.read_committed);
        self.transaction.complete(effect, does, by_default);
        if let Some(generation) = around.generation {
            self.transaction.note_generation(generation.id);
        }
        // A write that has run no code has left the settings alone, so the block's next hit need not
        // ask for them.
        let ran_no_code = does.contains(Does::WRITE)
            && self.transaction.state != State::Idle
            && around.generation.is_some_and(|it| self.bounded_writes(it).is_some());
        // The end of a transaction, a failure and a return to a savepoint all undo its `SET`s.
        let may_undo = has_failed || does.contains(Does::END);
        if may_undo {
            self.doubt_settings(self.transaction.done);
        } else if !ran_no_code {
            self.doubt_settings(does);
        }
        // An extended statement commits at the Sync, unless it does so by itself.
        let is_outside = !self.transaction.is_on_backend();
        let commits_itself =
            does.contains(Does::COMMIT) && (is_outside || does.contains(Does::END));
        let may_commit_at_end = (is_outside && effect.leaves_open != Some(true))
            || does.contains(Does::END | Does::WRITE);
        if commits_itself || (is_simple && may_commit_at_end && !has_failed) {
            self.acknowledge(around);
        }
        if does.contains(Does::READ) {
            self.fence.recency.note_read(around.now);
        }
        if !has_failed && matches!(effect.control, Some(Control::Rollback | Control::Chain)) {
            self.transaction.done = Does::empty();
        }
    }

    /// Notes what a statement that has ended with `frame` may have left on the connection.
    fn take_traces(&mut self, traces: &Traces, frame: &[u8]) {
        let condition = &mut self.backend.condition;
        condition.has_run = true;
        // A mistyped statement would otherwise keep its connection for good.
        if frame[0] == tag::ERROR && ServerError::read(frame).has_position {
            return;
        }
        condition.residue |= traces.residue;
        self.transaction.has_ddl |= traces.residue.contains(Residue::DDL);
        if traces.sets || traces.residue.intersects(Residue::LASTING) {
            self.client.assignments.knowledge = Knowledge::Unread;
        }
    }

    /// Learns from a command tag, which is the last word on what a statement was. Returns what the
    /// statement has done besides its `effect`.
    fn take_command_tag(&mut self, command: &[u8], effect: &Effect) -> Does {
        const WRITES: [&[u8]; 4] = [b"INSERT", b"UPDATE", b"DELETE", b"MERGE"];
        match command {
            b"DEALLOCATE ALL" | b"DISCARD ALL" => {
                self.forget_statements(|name| !name.is_empty());
                let residue = &mut self.backend.condition.residue;
                *residue &=
                    if command == b"DISCARD ALL" { Residue::LASTING } else { !Residue::STATEMENTS };
            }
            b"DEALLOCATE" if effect.deallocates.len() != 1 => self.lose_statements(),
            b"DEALLOCATE" => {
                self.forget_statements(|name| name == effect.deallocates[0].as_bytes());
            }
            b"DO" if !effect.deallocates.is_empty() => self.lose_statements(),
            b"PREPARE" => self.backend.condition.residue |= Residue::STATEMENTS,
            _ if WRITES.iter().any(|verb| command.starts_with(verb)) => return Does::WRITE,
            _ => {}
        }
        Does::empty()
    }

    fn doubt_settings(&mut self, does: Does) {
        if does.contains(Does::SET) {
            self.client.settings.doubt(Doubt::Full);
        } else if does.contains(Does::WRITE) {
            self.client.settings.doubt(Doubt::Slight);
        }
    }

    /// Acts on a reply in the client's outbox that may tell it of a commit.
    fn acknowledge(&mut self, around: &Surroundings<'_>) {
        if self.transaction.has_ddl {
            self.lessons.note_ddl();
        }
        if self.transaction.done.contains(Does::DEFINE) {
            around.freshness().raise_barrier();
        }
        if self.transaction.done.contains(Does::WRITE) && self.is_fenced(around) {
            self.fence.note_commit(around.now);
        }
    }

    /// Takes in a `ReadyForQuery`, whose request has left the pipeline.
    fn ready(&mut self, status: Status, origin: Origin, around: &Surroundings<'_>) {
        if status == Status::Idle {
            self.doubt_settings(self.transaction.done);
            self.acknowledge(around);
            self.pipeline.ended_before = self.pipeline.answering;
        }
        self.transaction.ready(status);
        self.client.settings.end_batch();
        self.backend.end_copy();
        self.backend.idle_since = around.now;
        if origin == Origin::Relayed {
            self.backend.cancel_due = None;
        }
        if !self.is_busy() {
            self.pipeline.settle();
            if status == Status::Idle {
                self.client.portals.clear();
            }
        }
    }

    /// After an error in the extended protocol, the backend ignores everything up to the next Sync.
    #[cold]
    fn skip_to_sync(&mut self, mut failed: Awaited) {
        let skipped = self.pipeline.skip_to_sync();
        if self.pipeline.is_empty() {
            self.backend.start_skipping();
        }
        for request in skipped.into_iter().rev() {
            self.abandon(request);
        }
        // A Parse that fails has already dropped the unnamed statement.
        if let Some(change) = failed.change.as_mut().filter(|change| change.name.is_empty()) {
            change.before = None;
        }
        self.abandon(failed);
        // After a return to a savepoint, a name that this batch bound may run the portal that it had
        // before.
        self.client.portals.retain(|_, portal| portal.batch != self.pipeline.answering);
    }

    /// Forgets the prepared statements that the backend has just dropped. A Parse that is still in the
    /// pipeline comes after that, and so stays.
    #[cold]
    fn forget_statements(&mut self, is_dropped: impl Fn(&[u8]) -> bool) {
        let mut coming = HashSet::new();
        for change in self.pipeline.changes() {
            if is_dropped(&change.name) && coming.insert(change.name.clone()) {
                change.before = None;
            }
        }
        self.client.statements.retain(|name, _| !is_dropped(name) || coming.contains(name));
        self.client.has_unmovable = None;
        self.client.console.forget(is_dropped);
    }

    /// The backend has dropped some named statements, and we do not know which.
    fn lose_statements(&mut self) {
        self.forget_statements(|name| !name.is_empty());
        self.backend.condition.residue |= Residue::STATEMENTS;
    }

    /// Gives the client the error that our failed statement stands for, unless `frame` shows that it
    /// failed for another reason, such as a failed transaction.
    #[cold]
    fn refuse_outdated(&mut self, frame: &[u8]) {
        const UNDEFINED_COLUMN: &str = "42703";
        if ServerError::read(frame).state != UNDEFINED_COLUMN {
            return self.client.outbox.push(frame);
        }
        // Drivers prepare the statement again when they see this routine's name.
        let report = Report::error("0A000", "cached plan must not change result type");
        report.in_routine("RevalidateCachedQuery").put(&mut self.client.outbox.tail);
    }
}
