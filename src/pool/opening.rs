//! Logging in to the backend, for a client that logs in itself or for one that wants a connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::Permit;
use super::connection::{Condition, Connection, Identity, Server};
use super::ledger::Limit;
use super::vintage::Vintage;
use crate::cache::{Defaults, Moment};
use crate::wire::{
    Evidence, Greeting, Peer, Report, Secret, ServerError, Started, Verdict, prove, start_client,
};

/// PostgreSQL's own limit on the time to log in.
const TIME_LIMIT: Duration = Duration::from_mins(1);

/// How long an opening waits for the process of the connection that it replaces to end.
const EXIT_WAIT: Duration = Duration::from_secs(1);

const TOO_MANY_CONNECTIONS: &str = "53300";

/// A login that the backend has accepted.
pub struct Opened {
    /// A moment before the backend has judged it.
    pub at: Moment,
    pub greeting: Greeting,
    pub secret: Option<Secret>,
    pub role_oid: Option<u32>,
}

pub enum Failure {
    Full(Limit),
    /// It was full for all of `wait_timeout`.
    Timeout,
    /// The backend's error, or ours if it cannot be reached.
    Refused(Bytes),
    /// The same, after it has sent `AuthenticationOk`. It checks the role and the database only then.
    RefusedLate(Bytes),
    WantsPassword,
    /// It asks for a kind of proof that we could not give again.
    WantsOther,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Refused(fatal("08006", &format!("accache cannot reach the backend: {error}")))
    }
}

impl Failure {
    fn of(error: BytesMut) -> Self {
        match ServerError::read(&error) {
            ServerError { state, .. } if state != TOO_MANY_CONNECTIONS => {
                Self::Refused(error.freeze())
            }
            ServerError { routine, .. } if routine == "InitializeSessionUserId" => {
                Self::Full(Limit::Role)
            }
            _ => Self::Full(Limit::Server),
        }
    }
}

fn fatal(state: &str, message: &str) -> Bytes {
    let mut error = BytesMut::new();
    Report::fatal(state, message).put(&mut error);
    error.freeze()
}

impl Permit {
    /// Opens a connection and adds it to the pool, from where the first client that it suits gets it.
    pub(super) async fn open(
        &mut self,
        identity: &Identity,
        evidence: Evidence<'_>,
    ) -> Result<Opened, Failure> {
        let is_replacement = self.slot.replaces.is_some();
        if let Some(mut old) = self.slot.replaces.take() {
            old.peer.terminate();
            let _ = tokio::time::timeout(EXIT_WAIT, old.peer.closed()).await;
        }
        let result = tokio::time::timeout(TIME_LIMIT, self.connect(identity, evidence)).await;
        let mut ledger = self.pool.ledger.lock();
        match result.map_err(io::Error::from)? {
            Ok((connection, opened)) => {
                if !is_replacement {
                    ledger.note_not_full(&self.slot);
                }
                ledger.note_vintage(&self.slot, connection.vintage);
                ledger.add_idle(connection, Moment::now());
                Ok(opened)
            }
            Err(failure) => {
                if let Failure::Full(limit) = failure {
                    ledger.note_full(&self.slot, limit, Moment::now());
                }
                Err(failure)
            }
        }
    }

    async fn connect(
        &self,
        identity: &Identity,
        evidence: Evidence<'_>,
    ) -> Result<(Box<Connection>, Opened), Failure> {
        let (at, config) = (Moment::now(), self.pool.config.load_full());
        let mut defaults = Defaults::presume(&self.pool.cache).await;
        let mut server = start_client(&config.backend, &identity.packet).await?;
        let secret = match prove(&mut server, &identity.role, evidence).await? {
            Verdict::Accepted(secret) => secret,
            Verdict::Refused(error) => return Err(Failure::of(error)),
            Verdict::WantsPassword => return Err(Failure::WantsPassword),
            Verdict::WantsOther => return Err(Failure::WantsOther),
        };
        let Started { mut socket, mut input, .. } = server;
        let greeting = Greeting::read(&mut socket, &mut input).await?;
        let greeting = greeting.map_err(|error| match Failure::of(error) {
            Failure::Refused(error) => Failure::RefusedLate(error),
            other => other,
        })?;
        let (vintage, mut server) = (Vintage::ask(&mut socket, &mut input).await?, Server::Unknown);
        if let Some(vintage) = vintage {
            self.compare_with_cache(vintage);
            defaults.confirm(vintage.defaults);
            server = Server::Started(vintage.started);
        }
        let connection = Connection {
            peer: Peer::new(socket, input),
            key: greeting.key.clone(),
            condition: Condition {
                reports: greeting.reports.clone(),
                defaults,
                server,
                ..Condition::default()
            },
            last_client: 0,
            vintage,
            role: Arc::clone(&self.slot.role),
            packet: identity.packet.clone(),
            idle_since: at,
            thread: std::thread::current().id(),
        };
        Ok((
            Box::new(connection),
            Opened { at, greeting, secret, role_oid: vintage.map(|it| it.role) },
        ))
    }

    /// Keeps clients that hold no connection from being served while the cache is of another vintage.
    fn compare_with_cache(&self, Vintage { started, defaults, .. }: Vintage) {
        let cache = &self.pool.cache;
        let Ok(generation) = cache.generation() else { return };
        let server = &generation.catalog.server;
        if (started, Some(defaults)) != (server.started, server.defaults) {
            generation.bypass();
        }
        if started != server.started {
            cache.suspects_switchover.notify_one();
        }
    }

    pub(super) async fn open_for_borrower(mut self, identity: Arc<Identity>) {
        let evidence = identity.secret.as_ref().map_or(Evidence::Nothing, Evidence::Secret);
        let error = match self.open(&identity, evidence).await {
            Ok(Opened { role_oid: Some(oid), .. })
                if identity.role_oid.is_some_and(|own| own != oid) =>
            {
                let error = fatal("28000", "this client's role has been dropped or renamed");
                return self.pool.ledger.lock().note_refusal(&self.slot, error, false);
            }
            Ok(_) | Err(Failure::Full(_) | Failure::Timeout) => return,
            Err(Failure::Refused(error) | Failure::RefusedLate(error)) => error,
            Err(Failure::WantsPassword | Failure::WantsOther) => fatal(
                "28P01",
                "the backend no longer accepts what this client logged in with; connect again",
            ),
        };
        // A session outlives a change of its password or of `pg_hba.conf`, so it may use others' connections.
        let may_wait = ServerError::read(&error).state.starts_with("28");
        self.pool.ledger.lock().note_refusal(&self.slot, error, may_wait);
    }
}
