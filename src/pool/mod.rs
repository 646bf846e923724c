//! The backend connections that clients share. `docs/pool.md` describes it for users.
//!
//! A client borrows a connection when it has something to relay, and its session gives that back as soon
//! as it could go on with another (`session/borrowing.rs`). Unlike in a transaction pooler, a connection
//! that has anything of its client's which cannot be made again is never given back.
//!
//! | File | Job |
//! |---|---|
//! | `connection.rs` | A connection, and what is known of it. |
//! | `ledger.rs` | Which connections are idle, who waits, and who gets what next. |
//! | `opening.rs` | Logging in to the backend. |
//! | `vintage.rs` | Telling connections from before a switchover or an `ALTER ROLE` from newer ones. |
//! | `logins.rs` | The logins that the backend has lately accepted. |
//! | `report.rs` | The figures for `SHOW CACHE POOLS`, the metrics and the dashboard. |

mod connection;
mod ledger;
mod logins;
mod opening;
mod report;
mod vintage;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use connection::{Condition, Connection, Identity, Server};
pub use ledger::Borrower;
pub use logins::{Accepted, Logins, Method};
pub use opening::Failure;
pub use report::RoleReport;

use crate::cache::{Cache, Counter, Moment};
use crate::config::{self, Config};
use crate::roster::Roster;
use crate::wire::Evidence;
use ledger::{Grant, Ledger, Slot, Ticket};
use opening::Opened;

/// How often idle connections are looked at, and a backend that was full is tried again.
const TICK: Duration = Duration::from_millis(100);

pub struct Pool {
    ledger: Mutex<Ledger>,
    config: ArcSwap<Config>,
    cache: Arc<Cache>,
    pub logins: Logins,
    /// How often a client has waited for a connection in vain.
    pub timeouts: Counter,
}

/// Why a client gets no connection.
#[derive(Clone)]
pub enum Denial {
    Timeout,
    /// The backend has refused to open one with this error, and there is none to wait for.
    Refused(Bytes),
}

/// A place in the queue. Dropping it gives up the place, and whatever was granted meanwhile.
struct Place<'a> {
    pool: &'a Arc<Pool>,
    ticket: Ticket,
    grant: oneshot::Receiver<Grant>,
}

/// Leave to open one connection. Dropping it lets the next opening begin.
struct Permit {
    pool: Arc<Pool>,
    slot: Slot,
}

impl Pool {
    pub fn new(config: Arc<Config>, cache: Arc<Cache>) -> Arc<Self> {
        let (ledger, logins, timeouts) = Default::default();
        Arc::new(Self { ledger, config: ArcSwap::new(config), cache, logins, timeouts })
    }

    pub fn set_config(&self, config: Arc<Config>) {
        self.config.store(config);
    }

    /// The settings of `[pool]`. Its clients go on under the defaults if a reload removes it.
    pub fn limits(&self) -> config::Pool {
        self.config.load().pool.unwrap_or_default()
    }

    /// The connection that this client had last, if that is idle and nobody has had it since.
    pub fn take_own(&self, borrower: &Borrower) -> Option<Box<Connection>> {
        let connection = self.ledger.lock().take_own(borrower)?;
        connection.revive()
    }

    /// A connection for this client, which may be a new one. It waits for at most `wait_timeout`.
    pub async fn borrow(self: &Arc<Self>, borrower: &Borrower) -> Result<Box<Connection>, Denial> {
        let mut deadline = None;
        loop {
            let idle = self.ledger.lock().take_idle(borrower);
            let connection = if let Some(connection) = idle {
                connection
            } else {
                let deadline = *deadline.get_or_insert_with(|| self.deadline());
                let mut place = self.line_up(|ledger| ledger.add_borrower(borrower.clone()));
                match place.granted_by(deadline).await {
                    Some(Grant::Connection(connection)) => connection,
                    Some(Grant::Refusal(error)) => return Err(Denial::Refused(error)),
                    Some(Grant::Slot(_)) | None => return Err(Denial::Timeout),
                }
            };
            if let Some(connection) = connection.revive() {
                return Ok(connection);
            }
        }
    }

    pub fn give_back(self: &Arc<Self>, connection: Box<Connection>) {
        self.change(|ledger| ledger.add_idle(connection, Moment::now()));
    }

    /// Closes an idle connection that no other client may have.
    pub fn discard(&self, mut connection: Box<Connection>) {
        connection.peer.terminate();
        self.abandon(connection);
    }

    /// Closes a connection without a word, which might be read as the rest of an unfinished message.
    pub fn abandon(&self, connection: Box<Connection>) {
        drop(connection);
        self.ledger.lock().note_room();
    }

    /// When a wait that begins now must end.
    pub fn deadline(&self) -> Moment {
        Moment::now() + self.limits().wait_timeout
    }

    /// The error for a client whose wait has ended without a connection.
    pub fn timeout_message(&self) -> String {
        let time = humantime::format_duration(self.limits().wait_timeout);
        format!(
            "the backend had no free connection for {time}; SHOW CACHE POOLS tells who holds them"
        )
    }

    /// Has the backend judge a login, as soon as it has room. The connection joins the pool.
    pub async fn log_in(
        self: &Arc<Self>,
        identity: &Identity,
        evidence: Evidence<'_>,
        deadline: Moment,
    ) -> Result<Opened, Failure> {
        let mut is_again = false;
        loop {
            let mut place = self.line_up(|ledger| ledger.add_login(&identity.role, is_again));
            let Some(Grant::Slot(slot)) = place.granted_by(deadline).await else {
                return Err(Failure::Timeout);
            };
            let mut permit = Permit { pool: Arc::clone(self), slot };
            match permit.open(identity, evidence).await {
                Err(Failure::Full(_)) => is_again = true,
                result => return result,
            }
        }
    }

    fn line_up(
        self: &Arc<Self>,
        add: impl FnOnce(&mut Ledger) -> (Ticket, oneshot::Receiver<Grant>),
    ) -> Place<'_> {
        let (ticket, grant) = self.change(add);
        Place { pool: self, ticket, grant }
    }

    /// Changes the ledger, serves the clients that can now be served, and opens connections for others.
    fn change<T>(self: &Arc<Self>, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = self.ledger.lock();
        let (result, openings) = (change(&mut ledger), ledger.serve());
        drop(ledger);
        for (slot, identity) in openings {
            tokio::spawn(Permit { pool: Arc::clone(self), slot }.open_for_borrower(identity));
        }
        result
    }

    /// Closes surplus connections, and ends the clients whose role may no longer connect, for as long as
    /// it is polled.
    pub async fn tend(self: &Arc<Self>, roster: &Roster) {
        for tick in 0_u64.. {
            tokio::time::sleep(TICK).await;
            let limits = self.limits();
            let surplus = self.change(|ledger| ledger.trim(&limits, Moment::now()));
            surplus.into_iter().for_each(Connection::close);
            if tick % 4 == 0 {
                self.end_barred(roster);
            }
        }
    }

    /// `pg_terminate_backend` cannot reach a client that holds no connection, so we act in its place.
    fn end_barred(&self, roster: &Roster) {
        // A catalog from before a client's login may lack its role only because the role is new.
        let as_of = self.cache.freshness.fresh_as_of();
        let Ok(generation) = self.cache.generation() else { return };
        let logins = &generation.catalog.server.logins;
        for member in roster.all().iter().filter(|it| it.is_pooled && it.since < as_of) {
            // A role that has taken over the name is another, whose connections this client must not get.
            let may_stay = match logins.get(&member.role) {
                Some(oid) => member.role_oid.is_none_or(|own| own == *oid),
                None => {
                    generation.catalog.server.locale.encoding != "UTF8" && !member.role.is_ascii()
                }
            };
            if !may_stay {
                self.bar(&member.role);
                member.kill();
            }
        }
    }

    /// Closes a role's idle connections, and leaves its next login to the backend.
    pub fn bar(&self, role: &str) {
        self.logins.forget_all();
        let idle = self.ledger.lock().take_all_idle(role);
        idle.into_iter().for_each(Connection::close);
    }
}

impl Place<'_> {
    async fn granted_by(&mut self, deadline: Moment) -> Option<Grant> {
        let grant = tokio::time::timeout_at(deadline.into(), &mut self.grant).await;
        self.pool.timeouts.add(grant.is_err().into());
        grant.ok()?.ok()
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.pool.ledger.lock().remove(self.ticket);
        match self.grant.try_recv() {
            Ok(Grant::Connection(connection)) => self.pool.give_back(connection),
            Ok(Grant::Slot(slot)) => drop(Permit { pool: Arc::clone(self.pool), slot }),
            Ok(Grant::Refusal(_)) | Err(_) => {}
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.pool.change(|ledger| ledger.end_opening(&self.slot));
    }
}
