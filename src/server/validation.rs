//! Checking a configuration against the backend, before the proxy starts or reloads with it.

use std::time::Duration;

use crate::catalog::{Catalog, CatalogReader};
use crate::config::Config;
use crate::group::{self, Graph};
use crate::store::ExternalStore;
use crate::upkeep::check_server;
use crate::wire::{ServerError, Unsuitable, connect_daemon};

/// How long the start waits for a backend that may be down.
const PATIENCE: Duration = Duration::from_secs(5);

/// Reads the backend's catalog, and fails with every problem of the configuration.
pub async fn validate(config: &Config) -> anyhow::Result<(Catalog, Graph)> {
    let catalog = CatalogReader::connect(config, "check").await?.catalog(config).await?;
    let graph = group::bind(&config.groups, &catalog);
    if !graph.suspended.is_empty() {
        return Err(config
            .source
            .report(&graph.suspended.into_iter().map(|(_, problem)| problem).collect::<Vec<_>>()));
    }
    check_server(&catalog)?;
    crate::web::validate(config, &catalog, &graph).await?;
    Ok((catalog, graph))
}

/// Fails if the backend answers and the configuration does not fit it. A backend that is down or slow
/// is no error, since it may come up while the proxy runs.
pub async fn validate_start(config: &Config) -> anyhow::Result<()> {
    match tokio::time::timeout(PATIENCE, validate_with_store(config)).await {
        Ok(Err(error)) if !is_unavailable(&error) => Err(error),
        _ => Ok(()),
    }
}

async fn validate_with_store(config: &Config) -> anyhow::Result<()> {
    let (catalog, _) = validate(config).await?;
    if let Some(url) = &config.store.url {
        let backend = connect_daemon(&config.backend, &config.name).await?;
        ExternalStore::claim(url, &backend, &catalog.server.locale).await?.release().await?;
    }
    Ok(())
}

fn is_unavailable(error: &anyhow::Error) -> bool {
    let is_passing = |state: &str| ["53", "55", "57"].iter().any(|class| state.starts_with(class));
    let starting_or_busy = |error: &tokio_postgres::Error| {
        error.is_closed() || error.code().is_some_and(|state| is_passing(state.code()))
    };
    let unreachable = |error: &std::io::Error| {
        !matches!(error.kind(), std::io::ErrorKind::InvalidData | std::io::ErrorKind::Other)
    };
    error.chain().any(|cause| {
        cause.downcast_ref().is_some_and(unreachable)
            || cause.downcast_ref().is_some_and(starting_or_busy)
            || cause.downcast_ref().is_some_and(|error: &ServerError| is_passing(&error.state))
            || cause.is::<Unsuitable>()
    })
}
