//! Which connections are idle, who waits, and who gets what next.
//!
//! All clients wait in one queue. After every change, each in turn gets an idle connection that suits it,
//! or has one opened. So no idle connection ever suits a waiting client, and a newcomer that finds one
//! passes nobody. A client keeps its place while a connection is opened for it, and takes whichever comes
//! first.
//!
//! We learn that the backend is full, for one role or for all, only by being refused. It is then tried
//! again now and then. Meanwhile an idle connection that suits nobody is closed to make room.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use tokio::sync::oneshot;

use super::connection::{Connection, Identity};
use super::vintage::Vintage;
use crate::cache::Moment;
use crate::config;
use crate::sql::session::Assigned;

/// More logins at once would only slow each other down, and overshoot what a burst needs.
const MAX_OPENINGS: usize = 8;

/// How long after a refusal a full backend is tried again. Each try adds an error to its log.
const RETRY_AFTER: Duration = Duration::from_millis(250);

/// A connection beyond `size` stays for this long, so that a steady load does not open and close them.
const SURPLUS_STAYS: Duration = Duration::from_secs(1);

/// A client that wants a connection.
#[derive(Clone)]
pub struct Borrower {
    pub identity: Arc<Identity>,
    /// The connection that this client had last has this as its `last_client`.
    pub number: u64,
    pub assigned: Assigned,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

pub enum Grant {
    Connection(Box<Connection>),
    /// For a login, which needs a connection that is opened with its own password.
    Slot(Slot),
    /// The backend's error.
    Refusal(Bytes),
}

/// One of the openings that may be under way at once.
pub struct Slot {
    pub role: Arc<str>,
    pub ticket: Ticket,
    /// The connection that must be closed first.
    pub replaces: Option<Box<Connection>>,
}

/// Whose connections have run out.
#[derive(Clone, Copy)]
pub enum Limit {
    Role,
    Server,
}

struct Waiter {
    ticket: Ticket,
    role: Arc<str>,
    /// It is `None` for a login.
    borrower: Option<Borrower>,
    opening: Opening,
    grant: oneshot::Sender<Grant>,
}

enum Opening {
    None,
    UnderWay,
    /// The backend has refused the client's secret with this error, so it must wait for another's connection.
    Refused(Bytes),
}

#[derive(Default)]
struct Role {
    /// The last one has been idle for the shortest time.
    #[expect(clippy::vec_box, reason = "connections are large, and are handed around in boxes")]
    idle: Vec<Box<Connection>>,
    /// If the role has reached its `CONNECTION LIMIT`, when to try again.
    full_until: Option<Moment>,
    waiting: usize,
    /// That of its newest connection.
    vintage: Option<Vintage>,
}

#[derive(Default)]
pub struct Ledger {
    /// Each waiter, slot and connection holds a reference to its role's name. So the name's count tells
    /// how many of those there are, also after a session has ended without a word.
    roles: HashMap<Arc<str>, Role>,
    queue: VecDeque<Waiter>,
    idle: usize,
    openings: usize,
    /// If the server has reached `max_connections`, when to try again.
    full_until: Option<Moment>,
    last_ticket: u64,
}

impl Ledger {
    pub fn take_own(&mut self, borrower: &Borrower) -> Option<Box<Connection>> {
        let idle = &mut self.roles.get_mut(&*borrower.identity.role)?.idle;
        let at = idle.iter().rposition(|it| it.last_client == borrower.number)?;
        self.idle -= 1;
        Some(idle.remove(at))
    }

    /// The idle connection that needs the least work for this client.
    pub fn take_idle(&mut self, borrower: &Borrower) -> Option<Box<Connection>> {
        let (idle, here) =
            (&mut self.roles.get_mut(&*borrower.identity.role)?.idle, std::thread::current().id());
        let suits = |it: &Connection| {
            it.packet == borrower.identity.packet
                && it.vintage.zip(borrower.identity.role_oid).is_none_or(|(it, oid)| it.role == oid)
                && it.condition.assigned.can_become(&borrower.assigned)
        };
        let merits = |it: &Connection| {
            let (is_own, condition) = (it.last_client == borrower.number, &it.condition);
            (
                is_own,
                !condition.has_statements,
                condition.assigned == borrower.assigned,
                it.thread == here,
            )
        };
        let (at, _) =
            idle.iter().enumerate().filter(|(_, it)| suits(it)).max_by_key(|(_, it)| merits(it))?;
        self.idle -= 1;
        Some(idle.remove(at))
    }

    pub fn take_all_idle(
        &mut self,
        role: &str,
    ) -> impl IntoIterator<Item = Box<Connection>> + use<> {
        let idle =
            self.roles.get_mut(role).map(|it| std::mem::take(&mut it.idle)).unwrap_or_default();
        self.idle -= idle.len();
        idle
    }

    /// Notes the vintage of a new connection, and closes the role's idle ones that are of another.
    pub fn note_vintage(&mut self, slot: &Slot, vintage: Option<Vintage>) {
        let role = self.roles.get_mut(&slot.role).filter(|_| vintage.is_some());
        if role.is_some_and(|role| std::mem::replace(&mut role.vintage, vintage) != vintage) {
            self.take_all_idle(&slot.role).into_iter().for_each(Connection::close);
        }
    }

    pub fn add_idle(&mut self, mut connection: Box<Connection>, now: Moment) {
        // A role stays listed for as long as a connection has its name.
        match self.roles.get_mut(&connection.role) {
            Some(role) if connection.vintage.is_none() || connection.vintage == role.vintage => {
                connection.idle_since = now;
                role.idle.push(connection);
                self.idle += 1;
            }
            _ => connection.close(),
        }
    }

    pub fn add_borrower(&mut self, borrower: Borrower) -> (Ticket, oneshot::Receiver<Grant>) {
        let identity = Arc::clone(&borrower.identity);
        self.add_waiter(&identity.role, Some(borrower), self.queue.len())
    }

    /// A login that `is_again` has had its turn, and found the backend full.
    pub fn add_login(&mut self, role: &str, is_again: bool) -> (Ticket, oneshot::Receiver<Grant>) {
        self.add_waiter(role, None, if is_again { 0 } else { self.queue.len() })
    }

    fn add_waiter(
        &mut self,
        role: &str,
        borrower: Option<Borrower>,
        at: usize,
    ) -> (Ticket, oneshot::Receiver<Grant>) {
        let role = self
            .roles
            .get_key_value(role)
            .map_or_else(|| role.into(), |(name, _)| Arc::clone(name));
        self.roles.entry(Arc::clone(&role)).or_default().waiting += 1;
        self.last_ticket += 1;
        let (ticket, (grant, granted)) = (Ticket(self.last_ticket), oneshot::channel());
        self.queue.insert(at, Waiter { ticket, role, borrower, opening: Opening::None, grant });
        (ticket, granted)
    }

    fn position(&self, ticket: Ticket) -> Option<usize> {
        self.queue.iter().position(|waiter| waiter.ticket == ticket)
    }

    pub fn remove(&mut self, ticket: Ticket) {
        self.position(ticket).and_then(|at| self.take_waiter(at));
    }

    fn take_waiter(&mut self, at: usize) -> Option<Waiter> {
        let waiter = self.queue.remove(at)?;
        self.roles.get_mut(&waiter.role)?.waiting -= 1;
        Some(waiter)
    }

    fn grant(&mut self, at: usize, grant: Grant) {
        // A waiter leaves the queue before it drops its receiver, so this cannot fail.
        let _ = self.take_waiter(at).map(|waiter| waiter.grant.send(grant));
    }

    /// Serves the queue. Returns the connections that are to be opened for borrowers.
    pub fn serve(&mut self) -> Vec<(Slot, Arc<Identity>)> {
        let (mut openings, mut at) = (Vec::new(), 0);
        let now = if self.queue.is_empty() { return openings } else { Moment::now() };
        while at < self.queue.len() && (self.idle > 0 || self.may_open(now)) {
            let (borrower, role) =
                (self.queue[at].borrower.take(), Arc::clone(&self.queue[at].role));
            if let Some(connection) = borrower.as_ref().and_then(|it| self.take_idle(it)) {
                self.grant(at, Grant::Connection(connection));
                continue;
            }
            let identity = borrower.as_ref().map(|it| Arc::clone(&it.identity));
            self.queue[at].borrower = borrower;
            let needs_opening = matches!(self.queue[at].opening, Opening::None);
            match (
                needs_opening.then(|| self.find_slot(role, self.queue[at].ticket, now)).flatten(),
                identity,
            ) {
                (Some(slot), None) => {
                    self.grant(at, Grant::Slot(slot));
                    continue;
                }
                (Some(slot), Some(identity)) => {
                    self.queue[at].opening = Opening::UnderWay;
                    openings.push((slot, identity));
                }
                (None, _) => {}
            }
            at += 1;
        }
        openings
    }

    fn may_open(&self, now: Moment) -> bool {
        self.openings < MAX_OPENINGS && self.full_until.is_none_or(|until| until <= now)
    }

    fn find_slot(&mut self, name: Arc<str>, ticket: Ticket, now: Moment) -> Option<Slot> {
        let may_open = self.may_open(now);
        let role = self.roles.get_mut(&name).filter(|_| self.openings < MAX_OPENINGS)?;
        let replaces = if may_open && role.full_until.is_none_or(|until| until <= now) {
            // If it was full, this is the only try for now.
            for until in [&mut role.full_until, &mut self.full_until].into_iter().flatten() {
                *until = now + RETRY_AFTER;
            }
            None
        } else {
            let is_roles_limit = role.full_until.is_some_and(|until| until > now);
            let roles = self.roles.iter_mut().filter(|(own, _)| !is_roles_limit || **own == name);
            let idle = roles.map(|(_, it)| &mut it.idle).filter(|idle| !idle.is_empty());
            let oldest = idle.min_by_key(|idle| idle[0].idle_since)?.remove(0);
            self.idle -= 1;
            Some(oldest)
        };
        self.openings += 1;
        Some(Slot { role: name, ticket, replaces })
    }

    /// Notes that the backend has refused a connection for lack of room.
    pub fn note_full(&mut self, slot: &Slot, limit: Limit, now: Moment) {
        match (limit, self.roles.get_mut(&slot.role)) {
            (Limit::Role, Some(role)) => role.full_until = Some(now + RETRY_AFTER),
            _ => self.full_until = Some(now + RETRY_AFTER),
        }
    }

    /// Notes that the backend has let a role in without another connection being closed for it.
    pub fn note_not_full(&mut self, slot: &Slot) {
        self.full_until = None;
        self.roles.get_mut(&slot.role).into_iter().for_each(|role| role.full_until = None);
    }

    /// Notes that a connection has been closed, so that a full backend is worth the next try.
    pub fn note_room(&mut self) {
        let of_roles = self.roles.values_mut().map(|role| &mut role.full_until);
        of_roles
            .chain([&mut self.full_until])
            .flatten()
            .for_each(|until| *until = Moment::default());
    }

    /// Notes the error that an opening has ended with. With `may_wait`, its client waits for a connection
    /// that is open already.
    pub fn note_refusal(&mut self, slot: &Slot, error: Bytes, may_wait: bool) {
        match self.position(slot.ticket) {
            Some(at) if may_wait => self.queue[at].opening = Opening::Refused(error),
            Some(at) => self.grant(at, Grant::Refusal(error)),
            None => {}
        }
    }

    pub fn end_opening(&mut self, slot: &Slot) {
        self.openings -= 1;
        let waiter = self.position(slot.ticket).map(|at| &mut self.queue[at].opening);
        if let Some(opening @ Opening::UnderWay) = waiter {
            *opening = Opening::None;
        }
    }

    /// Takes out the idle connections that are to be closed, and ends the waits that have become hopeless.
    pub fn trim(
        &mut self,
        limits: &config::Pool,
        now: Moment,
    ) -> impl IntoIterator<Item = Box<Connection>> + use<> {
        let mut closed = Vec::new();
        for role in self.roles.values_mut() {
            let surplus = role.idle.len().saturating_sub(limits.size);
            let stays = |at| {
                if at < surplus {
                    SURPLUS_STAYS.min(limits.idle_timeout)
                } else {
                    limits.idle_timeout
                }
            };
            let idle_times = role.idle.iter().map(|it| now.since(it.idle_since));
            let count = idle_times.enumerate().take_while(|&(at, time)| time >= stays(at)).count();
            closed.extend(role.idle.drain(..count));
        }
        self.idle -= closed.len();
        for at in (0..self.queue.len()).rev() {
            let Waiter { role, opening: Opening::Refused(error), .. } = &self.queue[at] else {
                continue;
            };
            if self.roles.get(role).is_some_and(|it| Arc::strong_count(role) == 1 + it.waiting) {
                self.grant(at, Grant::Refusal(error.clone()));
            }
        }
        self.roles.retain(|name, _| Arc::strong_count(name) > 1);
        closed
    }

    /// For each role, how many clients wait and how many connections are idle.
    pub fn counts(&self) -> impl Iterator<Item = (&str, usize, usize)> {
        self.roles.iter().map(|(name, role)| (&**name, role.waiting, role.idle.len()))
    }
}
