//! Keeping a daemon's connection between its uses.

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;

use super::Address;
use super::daemon::connect_with_task;

/// One tokio-postgres connection, which is opened when it is first needed and again if it has closed.
#[derive(Clone)]
pub struct DaemonPool(Pool<Connector>);

/// It stands in for deadpool-postgres's own manager, which would log in by tokio-postgres's rules and
/// not by ours.
pub struct Connector {
    address: Address,
    name: &'static str,
}

impl DaemonPool {
    /// `name` is shown in `pg_stat_activity`.
    pub fn new(address: Address, name: &'static str) -> anyhow::Result<Self> {
        Ok(Self(Pool::builder(Connector { address, name }).max_size(1).build()?))
    }

    pub async fn get(&self) -> anyhow::Result<Object<Connector>> {
        self.0.get().await.map_err(|error| match error {
            PoolError::Backend(error) => error,
            other => anyhow::anyhow!("{other}"),
        })
    }
}

impl Manager for Connector {
    type Type = ClientWrapper;
    type Error = anyhow::Error;

    async fn create(&self) -> anyhow::Result<ClientWrapper> {
        let (client, task) = connect_with_task(&self.address, self.name).await?;
        Ok(ClientWrapper::new(client, task))
    }

    async fn recycle(
        &self,
        client: &mut ClientWrapper,
        _: &Metrics,
    ) -> RecycleResult<anyhow::Error> {
        if client.is_closed() { Err(RecycleError::message("it has closed")) } else { Ok(()) }
    }
}
