//! Checking a configuration against the backend, before the proxy starts or reloads with it.

use std::time::Duration;

use crate::catalog::{Catalog, CatalogReader};
use crate::config::{Config, Learn, Problem};
use crate::group::{self, Graph};
use crate::learner::Directory;
use crate::store::ExternalStore;
use crate::upkeep::check_server;
use crate::wire::{ServerError, Unsuitable, connect_daemon};

/// How long the start waits for a backend that may be down.
const PATIENCE: Duration = Duration::from_secs(5);

/// Reads the backend's catalog, and fails with every problem of the configuration.
pub async fn validate(config: &Config) -> anyhow::Result<(Catalog, Graph)> {
    let reader = CatalogReader::connect(config, "check").await?;
    let catalog = reader.catalog(config).await?;
    let graph = group::bind_config(config, &catalog);
    let problems = group_problems(&reader, config, &catalog, &graph).await?;
    if !problems.is_empty() {
        return Err(config.source.report(&problems));
    }
    // A proxy that learns promises to relay whatever the backend lacks. The upkeep reports it.
    if config.learn.is_none() {
        check_server(&catalog)?;
    }
    crate::web::validate(config, &catalog, &graph).await?;
    Ok((catalog, graph))
}

/// Why groups do not fit the backend: those that `graph` has suspended, or else those with a table
/// whose partition or parent is excluded. The catalog does not have the names of these.
pub async fn group_problems(
    reader: &CatalogReader,
    config: &Config,
    catalog: &Catalog,
    graph: &Graph,
) -> anyhow::Result<Vec<Problem>> {
    let mut problems: Vec<_> = graph.suspended.iter().map(|(_, problem)| problem.clone()).collect();
    let exclude = config.learn.as_ref().map(|learn| learn.exclude.clone()).unwrap_or_default();
    if !problems.is_empty() || exclude.is_empty() || config.groups.is_empty() {
        return Ok(problems);
    }
    let (directory, learn) =
        (Directory::read(reader).await?, Learn { exclude, ..Learn::default() });
    for group in &config.groups {
        let problem = |name| {
            let table = catalog.resolve(name, &catalog.search_path)?;
            let why = directory.prohibition(directory.get(table.oid)?, &learn)?;
            let message = format!("group {} names table {name}, but {why}", group.name);
            Some(Problem::at(group.place, message, "take it out of the group, or change exclude"))
        };
        problems.extend(group.tables().find_map(problem));
    }
    Ok(problems)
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
