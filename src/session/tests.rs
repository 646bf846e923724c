//! Conversations with the protocol's state, in which the test plays both client and backend.
//!
//! Messages are written as their tags. From a client: `Q`uery, `P`arse, `B`ind, `D`escribe,
//! `E`xecute, `C`lose, `S`ync and `F`unction call. From a backend: `1`, `2` and `3` complete a Parse, a
//! Bind and a Close, `C` a command, `V` a function call and `Z` a batch; `E` is an error, and `t`, `T`
//! and `n` describe a statement.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

use super::batch::Notes;
use super::lessons::Origin;
use super::protocol::Protocol;
use super::settings::Settings;
use super::statement::Statement;
use super::surroundings::Surroundings;
use super::transaction::State;
use crate::cache::{Generation, Index, Moment};
use crate::catalog::{Lsn, fake};
use crate::group::bind_text;
use crate::pool::{Condition, Server};
use crate::proxy::Proxy;
use crate::sql::Begin;
use crate::store::Readers;
use crate::wire::reply::{self, Status};
use crate::wire::request::{self, Arguments, Request, Target};
use crate::wire::{Outbox, Report, Reports, ServerError, frame, tag};

/// The WAL position that the backend gives to every fence.
const POSITION: u64 = 500;

struct Conversation {
    protocol: Protocol,
    proxy: Proxy,
    generation: Arc<Generation>,
    now: Moment,
}

impl Conversation {
    /// A session at the `session` level, under a recent cache that knows the table `t`.
    fn new() -> Self {
        let proxy = Proxy::without_upkeep("", "postgres://u@127.0.0.1:1/db".into());
        let (config, now) = (proxy.config(), Moment::now());
        let mut catalog = fake::catalog("t: id");
        catalog.server.fences_allowed = true;
        let readers = Readers::at(config.backend.clone(), String::new()).unwrap();
        let index = Index::new(bind_text("[[group]]\nfill = ['t.id']", &catalog).into());
        let generation = Generation::empty(readers.into()).next(catalog.into(), index, 0).into();
        proxy.cache.freshness.set_fresh_as_of(now);
        let settings = Settings::new("app".into(), config.consistency, Reports::default());
        let mut protocol = Protocol::new(settings, Origin::default(), Arc::default());
        protocol.backend.attach(Condition::default(), false, now);
        Self { protocol, proxy, generation, now }
    }

    /// As [`Self::new`], but so long after the last hit that reads get no fences.
    fn without_hits() -> Self {
        let mut it = Self::new();
        while it.protocol.fence.expects_hits() {
            it.protocol.fence.note_relayed_batch();
        }
        it
    }

    /// Has the client send messages. Returns the tags of what the backend gets for them.
    fn client_sends(&mut self, write: impl FnOnce(&mut BytesMut)) -> String {
        let Self { protocol, proxy, generation, now } = self;
        let around = Surroundings { proxy, generation: Some(generation), now: *now };
        for frame in frame::split(&written(write)) {
            let request = Request::read(frame).unwrap();
            if protocol.is_for_console(request) {
                assert!(protocol.pipeline.is_empty() || protocol.can_queue_reply(request));
                protocol.answer_for_console(request, None).unwrap();
            } else {
                protocol.relay(request, frame, &Notes::new(false), 0, &around);
            }
        }
        take_tags(&mut protocol.backend.outbox)
    }

    /// Has the backend send messages, and end its batches with `status`. Returns the tags of what the
    /// client gets.
    fn backend_sends(&mut self, tags: &str, status: Status) -> String {
        let replies = written(|out| {
            for reply in tags.bytes().filter(|byte| *byte != b' ') {
                match reply {
                    tag::READY_FOR_QUERY => reply::ready(out, status),
                    tag::COMMAND_COMPLETE => reply::complete(out, "DONE"),
                    tag::ERROR => Report::error("XX000", "it failed").put(out),
                    tag::FUNCTION_RESULT => {
                        frame::put(out, reply, |out| {
                            frame::put_value(out, Some(&POSITION.to_be_bytes()));
                        });
                    }
                    _ => frame::put(out, reply, |_| {}),
                }
            }
        });
        let Self { protocol, proxy, generation, now } = self;
        let around = Surroundings { proxy, generation: Some(generation), now: *now };
        assert_eq!(protocol.take_replies(&mut &replies[..], &around), Ok(0));
        take_tags(&mut protocol.client.outbox)
    }

    /// Gives the client a statement that the backend does not have, as a hit on its Parse does.
    fn prepare_here(&mut self, name: &[u8]) {
        let frame = written(|out| request::parse(out, name, "SELECT id FROM t", &[]));
        self.protocol.client.statements.insert(name.into(), Statement::new(&frame, 0));
        self.protocol.client.deferred.statements = true;
        self.protocol.client.deferred.parses_due = Some(self.now + Duration::from_millis(100));
    }

    fn has_statement(&self, name: &[u8]) -> bool {
        self.protocol.client.statements.contains_key(name)
    }
}

fn written(write: impl FnOnce(&mut BytesMut)) -> BytesMut {
    let mut out = BytesMut::new();
    write(&mut out);
    out
}

fn take_tags(outbox: &mut Outbox) -> String {
    frame::split(&outbox.tail.split()).map(|frame| char::from(frame[0])).collect()
}

fn prepare(out: &mut BytesMut, name: &[u8], sql: &str) {
    request::parse(out, name, sql, &[]);
    request::sync(out);
}

fn run(out: &mut BytesMut, name: &[u8]) {
    request::bind(out, b"", name, &Arguments::default());
    request::execute(out, b"");
    request::sync(out);
}

#[test]
fn a_commit_is_held_until_its_fence_has_given_a_position() {
    let mut it = Conversation::new();
    it.protocol.backend.condition.server = Server::Started(0);
    // The fence is followed by the query for the settings, since the session's level is not known.
    assert_eq!(it.client_sends(|out| request::query(out, "DELETE FROM t")), "QFCPBECCS");
    assert_eq!(it.backend_sends("C Z", Status::Idle), "CZ");
    assert!(it.protocol.fence.holds_replies() && it.protocol.awaits_fence(it.now));
    assert!(!it.protocol.awaits_fence(it.now + Duration::from_secs(1)));
    assert_eq!(it.backend_sends("V Z", Status::Idle), "");
    assert_eq!(it.protocol.fence.take_commit_position(), Some(Lsn(POSITION)));
    assert!(!it.protocol.fence.holds_replies());
}

#[test]
fn a_position_from_another_server_is_not_waited_for() {
    let mut it = Conversation::new();
    assert_eq!(it.client_sends(|out| request::query(out, "DELETE FROM t")), "QFFCPBECCS");
    // The first call gives another start time than the catalog has.
    assert_eq!(it.backend_sends("C Z  V Z  V Z", Status::Idle), "CZ");
    assert!(!it.protocol.fence.holds_replies());
}

#[test]
fn no_fence_follows_a_begin_since_it_would_take_the_snapshot() {
    let mut it = Conversation::new();
    assert_eq!(it.client_sends(|out| request::query(out, "BEGIN")), "Q");
    assert_eq!(it.backend_sends("C Z", Status::InBlock), "CZ");
    assert_eq!(it.protocol.transaction.state, State::Open);
}

#[test]
fn a_parse_that_fails_is_taken_back_with_the_rest_of_its_batch() {
    let mut it = Conversation::without_hits();
    let sent = it.client_sends(|out| {
        request::parse(out, b"bad", "SELEC", &[]);
        prepare(out, b"skipped", "SELECT 1");
        prepare(out, b"next", "SELECT 1");
    });
    assert_eq!(sent, "PPSPS");
    let bind = Request::Bind { portal: b"", statement: b"bad", arguments: &[] };
    assert!(it.protocol.unsettled_by(bind).is_some());
    assert_eq!(it.backend_sends("E Z  1 Z", Status::Idle), "EZ1Z");
    assert_eq!(
        [&b"bad"[..], b"skipped", b"next"].map(|name| it.has_statement(name)),
        [false, false, true]
    );
    assert!(it.protocol.is_idle() && it.protocol.unsettled_by(bind).is_none());
}

#[test]
fn after_an_error_nothing_is_expected_of_the_backend_until_a_sync() {
    let mut it = Conversation::without_hits();
    it.client_sends(|out| request::parse(out, b"bad", "SELEC", &[]));
    assert_eq!(it.backend_sends("E", Status::Idle), "E");
    assert!(it.protocol.ignores_requests());
    assert_eq!(it.client_sends(|out| prepare(out, b"ignored", "SELECT 1")), "PS");
    assert_eq!(it.backend_sends("Z", Status::Idle), "Z");
    assert!(it.protocol.is_idle() && !it.has_statement(b"ignored"));
}

#[test]
fn what_was_answered_here_goes_ahead_of_the_next_relay_unseen() {
    let mut it = Conversation::without_hits();
    it.prepare_here(b"s");
    it.protocol.transaction.set_deferred(Some(Begin::default()));
    let sent = it.client_sends(|out| request::query(out, "SHOW TimeZone"));
    assert_eq!(sent, ["PS", "CPBECCS", "Q"].concat());
    assert_eq!(it.backend_sends("1 Z", Status::Idle), "");
    assert_eq!(it.backend_sends("3 1 2 C 3 3 Z  T D C Z", Status::InBlock), "TDCZ");
    assert_eq!(it.protocol.transaction.state, State::Open);
    assert!(it.protocol.client.deferred.is_empty());
}

#[test]
fn a_statement_that_lasts_is_sent_by_its_timer() {
    let mut it = Conversation::without_hits();
    it.prepare_here(b"s");
    let due = it.protocol.deadline().unwrap();
    for (now, sent) in [(it.now, ""), (due, "PS"), (due, "")] {
        it.protocol.tick(now);
        assert_eq!(take_tags(&mut it.protocol.backend.outbox), sent);
    }
    assert!(!it.protocol.is_busy() && it.protocol.deadline().is_none());
}

#[test]
fn a_session_keeps_its_statements_without_a_backend_and_gives_them_to_the_next() {
    let mut it = Conversation::without_hits();
    it.client_sends(|out| prepare(out, b"s", "SHOW TimeZone"));
    it.backend_sends("1 Z", Status::Idle);
    assert_eq!(it.client_sends(|out| run(out, b"s")), "BES");
    it.backend_sends("2 D C Z", Status::Idle);

    it.protocol.backend.detach();
    assert!(it.protocol.is_idle() && it.has_statement(b"s"));
    it.protocol.attach_pooled(Condition::default(), false, it.now);
    assert_eq!(it.client_sends(|out| run(out, b"s")), "PBES");
    assert_eq!(it.backend_sends("1 2 D C Z", Status::Idle), "2DCZ");
}

#[test]
fn a_pipeline_mixes_our_replies_with_the_backends_in_order() {
    for (replies, received) in [("1 1 Z", "1tT1Z"), ("E Z", "EZ")] {
        let mut it = Conversation::without_hits();
        assert_eq!(it.client_sends(|out| prepare(out, b"admin", "SHOW CACHE STATUS")), "");
        assert_eq!(take_tags(&mut it.protocol.client.outbox), "1Z");
        let sent = it.client_sends(|out| {
            request::parse(out, b"a", "SELECT 1", &[]);
            request::describe(out, Target::Statement, b"admin");
            prepare(out, b"b", "SELECT 2");
        });
        assert_eq!(sent, "PPS");
        assert_eq!(it.backend_sends(replies, Status::Idle), received);
    }
}

#[test]
fn an_admin_statement_that_was_dropped_after_its_bind_arrived_is_an_error() {
    let mut it = Conversation::without_hits();
    it.client_sends(|out| prepare(out, b"admin", "SHOW CACHE STATUS"));
    take_tags(&mut it.protocol.client.outbox);
    let frame = written(|out| request::bind(out, b"", b"admin", &Arguments::default()));
    let bind = Request::read(&frame).unwrap();
    assert!(it.protocol.is_for_console(bind));
    it.protocol.client.console.forget(|_| true);
    it.protocol.answer_for_console(bind, None).unwrap();
    assert_eq!(ServerError::read(&it.protocol.client.outbox.tail).state, "26000");
    assert!(it.protocol.ignores_requests());
}
