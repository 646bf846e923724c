//! Anonymous reads: a pool of sessions that have taken on `web.role`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use deadpool::managed::{
    Manager, Metrics, Object, Pool, PoolError, QueueMode, RecycleError, RecycleResult,
};
use hyper::StatusCode;
use tokio::sync::Semaphore;

use super::changes::Changes;
use super::reply::Refusal;
use super::sql::{Connection, Failure, Port, Rows, Statement};
use crate::config::web::Web;
use crate::config::{Consistency, quote};
use crate::proxy::Proxy;
use crate::wire::Address;

/// How long a read may take, with its wait for a connection.
const TIMEOUT: Duration = Duration::from_secs(20);

pub struct Readers {
    pool: Pool<Connector>,
    /// A search may scan a table, so searches get only half of the connections.
    searches: Semaphore,
}

/// Opens sessions on the proxy's own SQL port for the pool.
struct Connector {
    proxy: Arc<Proxy>,
    port: Port,
    changes: Arc<Changes>,
    role: String,
}

struct Reader {
    /// A read takes the connection out, and puts it back only if it is still usable. A read that is
    /// cancelled half-way therefore closes it.
    connection: Option<Connection>,
    /// The consistency level with which the session was opened.
    level: Consistency,
}

/// Logs in as `address` says, and takes on `role`.
pub async fn log_in(
    address: &Address,
    role: &str,
    settings: &[(&str, &str)],
) -> Result<Connection, Failure> {
    let fixed = [
        // If row security is enabled on a table before we notice, this makes a read fail. It would
        // otherwise return filtered rows, which shared caches would keep.
        ("row_security", "off"),
        ("default_transaction_read_only", "on"),
        ("default_transaction_isolation", "read committed"),
        ("statement_timeout", "10s"),
    ];
    let mut connection = Connection::open(address, &[&fixed, settings].concat()).await?;
    let set = Statement::plain(format!("SET ROLE {}", quote(role)));
    let answers = connection.run(&[set, Statement::plain("SELECT current_user")]).await?;
    // `SET ROLE "none"` succeeds without changing the role, which would leave anonymous readers
    // with the proxy's own privileges.
    if answers[1].values != [[Some(role.to_owned())]] {
        let message = format!("role {} does not exist", quote(role));
        return Err(Failure::Refused { state: "42704".into(), message });
    }
    Ok(connection)
}

impl Readers {
    pub fn new(
        web: &Web,
        proxy: &Arc<Proxy>,
        port: Port,
        changes: &Arc<Changes>,
    ) -> anyhow::Result<Self> {
        let (proxy, changes, count) =
            (Arc::clone(proxy), Arc::clone(changes), web.connections as usize);
        let pool = Pool::builder(Connector { proxy, port, changes, role: web.role.0.clone() });
        let pool = pool
            .max_size(count)
            .queue_mode(QueueMode::Lifo)
            .build()
            .context("cannot set up [web]")?;
        Ok(Self { pool, searches: Semaphore::new(count / 2) })
    }

    pub async fn search(&self, statement: Statement) -> Result<Rows, Refusal> {
        let permit = tokio::time::timeout(TIMEOUT, self.searches.acquire()).await;
        let _permit = permit.map_err(|_| Refusal::unavailable("too many searches are running"))?;
        self.read(statement).await
    }

    pub async fn read(&self, statement: Statement) -> Result<Rows, Refusal> {
        let read = tokio::time::timeout(TIMEOUT, self.read_pooled(statement)).await;
        read.map_err(|_| Refusal::unavailable("the database is too slow to answer"))?
    }

    async fn read_pooled(&self, statement: Statement) -> Result<Rows, Refusal> {
        loop {
            let mut reader = self.pool.get().await.map_err(|error| match error {
                PoolError::Backend(failure) => Refusal::internal(&failure),
                _ => Refusal::unavailable("the pool of readers is closed"),
            })?;
            let Some(mut connection) = reader.connection.take() else { continue };
            let result = connection.run(std::slice::from_ref(&statement)).await;
            match result {
                // The backend may have restarted, or ended an idle session.
                Err(Failure::Broken(_)) if Object::metrics(&reader).recycle_count > 0 => continue,
                Err(Failure::Broken(_)) => {}
                _ => reader.connection = Some(connection),
            }
            return result.map(|mut answers| answers.remove(0)).map_err(refusal);
        }
    }
}

impl Connector {
    /// The consistency level that a read needs now.
    fn level(&self) -> Consistency {
        match self.proxy.config().consistency {
            _ if self.changes.is_behind() => Consistency::Off,
            // A commit must be visible to the next read, whichever connection that gets.
            Consistency::Eventual => Consistency::Session,
            level => level,
        }
    }
}

impl Manager for Connector {
    type Type = Reader;
    type Error = Failure;

    async fn create(&self) -> Result<Reader, Failure> {
        let (config, level) = (self.proxy.config(), self.level());
        let backend = &config.backend;
        let address =
            self.port.address(&config, &backend.user, backend.password_for(backend.host()))?;
        let mut settings = vec![("accache.consistency", level.name())];
        settings.extend(backend.options.as_deref().map(|options| ("options", options)));
        Ok(Reader { connection: Some(log_in(&address, &self.role, &settings).await?), level })
    }

    async fn recycle(&self, reader: &mut Reader, _: &Metrics) -> RecycleResult<Failure> {
        let is_usable = reader.connection.is_some() && reader.level == self.level();
        if is_usable {
            Ok(())
        } else {
            Err(RecycleError::message("it is closed, or at another level"))
        }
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
