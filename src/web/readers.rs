//! Anonymous reads: a pool of sessions that have taken on `web.role`.

use std::time::Duration;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Tier;
use super::reply::Refusal;
use super::sql::{Connection, Failure, Rows, Statement};
use crate::config::{Consistency, quote};
use crate::wire::Address;

/// How long a read may take, with its wait for a connection.
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Readers {
    idle: Mutex<Vec<(Connection, Consistency)>>,
    permits: Semaphore,
    /// A search may scan a table, so searches get only half of the connections.
    searches: Semaphore,
}

/// Logs in as `address` says, and takes on `role`.
pub async fn log_in(
    address: &Address,
    role: &str,
    settings: &[(&str, &str)],
) -> Result<Connection, Failure> {
    let fixed = [
        // Should row security be enabled before we hear of it, a read fails instead of filtering.
        ("row_security", "off"),
        ("default_transaction_read_only", "on"),
        ("default_transaction_isolation", "read committed"),
        ("statement_timeout", "10s"),
    ];
    let mut connection = Connection::open(address, &[&fixed, settings].concat()).await?;
    let set = Statement::plain(format!("SET ROLE {}", quote(role)));
    let answers = connection.run(&[set, Statement::plain("SELECT current_user")]).await?;
    // `SET ROLE "none"` succeeds, and leaves us with all our own privileges.
    if answers[1].values != [[Some(role.to_owned())]] {
        let message = format!("role {} does not exist", quote(role));
        return Err(Failure::Refused { state: "42704".into(), message });
    }
    Ok(connection)
}

impl Readers {
    pub fn new(connections: u32) -> Self {
        let count = connections as usize;
        let (permits, searches) = (Semaphore::new(count), Semaphore::new(count / 2));
        Self { idle: Mutex::default(), permits, searches }
    }
}

impl Tier {
    pub async fn search(&self, statement: Statement) -> Result<Rows, Refusal> {
        let permit = tokio::time::timeout(TIMEOUT, self.readers.searches.acquire()).await;
        let _permit = permit.map_err(|_| Refusal::unavailable("too many searches are running"))?;
        self.read(statement).await
    }

    pub async fn read(&self, statement: Statement) -> Result<Rows, Refusal> {
        let read = tokio::time::timeout(TIMEOUT, self.read_pooled(statement)).await;
        read.map_err(|_| Refusal::unavailable("the database is too slow to answer"))?
    }

    async fn read_pooled(&self, statement: Statement) -> Result<Rows, Refusal> {
        let _permit = self.readers.permits.acquire().await;
        let level = match self.proxy.config().consistency {
            _ if self.changes.is_behind() => Consistency::Off,
            // A commit must be visible to the next read, whichever connection that gets.
            Consistency::Eventual => Consistency::Session,
            level => level,
        };
        loop {
            let idle = self.readers.idle.lock().pop().filter(|(_, known)| *known == level);
            let reused = idle.is_some();
            let mut connection = match idle {
                Some((connection, _)) => connection,
                None => self.connect(level).await.map_err(|why| Refusal::internal(&why))?,
            };
            let result = connection.run(std::slice::from_ref(&statement)).await;
            match result {
                // The backend may have restarted, or ended an idle session.
                Err(Failure::Broken(_)) if reused => continue,
                Err(Failure::Broken(_)) => {}
                _ => self.readers.idle.lock().push((connection, level)),
            }
            return result.map(|mut answers| answers.remove(0)).map_err(refusal);
        }
    }

    async fn connect(&self, level: Consistency) -> Result<Connection, Failure> {
        let config = self.proxy.config();
        let backend = &config.backend;
        let address =
            self.port.address(&config, &backend.user, backend.password_for(backend.host()))?;
        let mut settings = vec![("accache.consistency", level.name())];
        settings.extend(backend.options.as_deref().map(|options| ("options", options)));
        log_in(&address, &self.web.role.0, &settings).await
    }
}

fn refusal(failure: Failure) -> Refusal {
    match failure {
        // A value that is not of its column's type, or a type that has no equality.
        Failure::Refused { state, message } if state.starts_with("22") || state == "42883" => {
            Refusal::malformed(message)
        }
        Failure::Refused { state, message } if state == "42501" => {
            Refusal::new(StatusCode::FORBIDDEN, message)
        }
        other => Refusal::internal(&other),
    }
}
