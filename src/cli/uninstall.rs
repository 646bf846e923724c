//! `accache uninstall`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use tokio::time::Instant;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::check::is_proxy_running;
use crate::catalog::{CatalogReader, Publication};
use crate::config::{Config, quote};
use crate::store::{ExternalStore, Home};
use crate::upkeep::{Record, Standbys, Undoing};

/// How long the backend may take to notice that a proxy has stopped.
const LINGER: Duration = Duration::from_secs(3);

/// Removes the store and the publication, and undoes the replica identities that the proxy has set,
/// unless a proxy of this name is still running.
pub async fn run(config: &Config) -> anyhow::Result<()> {
    let dir = &config.store.dir;
    // Claiming the store's folder keeps a proxy from starting on it while it is being removed.
    let home = Home::is_in(dir).then(|| Home::claim(dir)).transpose();
    let home = home.context("nothing was removed; stop the proxy first")?;
    let reader =
        CatalogReader::connect(config, "uninstall").await.context("nothing was removed")?;
    let start = Instant::now();
    while is_proxy_running(&reader.client, &config.name).await? {
        if start.elapsed() > LINGER {
            bail!(
                "nothing was removed: a proxy named {} is running on {}\n  help: stop it first",
                config.name,
                config.backend
            );
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let catalog = reader.catalog(config).await?;
    if let Some(url) = &config.store.url {
        let given = ExternalStore::claim(url, &reader.client, &catalog.server.locale).await;
        given.context("nothing was removed")?.empty().await?;
        println!("emptied the store at {url}");
    }
    match home {
        Some(home) => remove_store(home, dir)?,
        None => println!("there is no store in {}", dir.display()),
    }
    let standbys = reader.client.query_one("SHOW synchronous_standby_names", &[]).await?;
    if Standbys::lists(standbys.try_get(0)?, &config.name) {
        println!(
            "warning: commits may wait for {} for ever\n  help: take it out of synchronous_standby_names",
            config.name
        );
    }
    undo_identities(&reader.client, &config.name).await?;
    // After a crash, the publication of a proxy that learns may have any table.
    let configured =
        |oid| config.learn.is_some() || catalog.relations.iter().any(|it| it.oid == oid);
    match &catalog.publication {
        None => println!("there is no publication {}", config.name),
        Some(publication) if is_ours(publication, configured) => {
            drop_publication(&reader.client, &config.name).await?;
        }
        Some(_) => println!(
            "kept publication {0}, which is not one that accache makes for this configuration\n  \
             help: if nothing else uses it, run: DROP PUBLICATION {1};",
            config.name,
            quote(&config.name)
        ),
    }
    Ok(())
}

/// Whether accache made this publication for this configuration. Somebody else's could have the
/// same name, so this also requires our options, which are not PostgreSQL's defaults, and a
/// configured table unless it lists none.
fn is_ours(publication: &Publication, configured: impl Fn(u32) -> bool) -> bool {
    let tables = &publication.tables;
    publication.complete
        && !publication.unlisted
        && tables.iter().all(|table| !table.filtered)
        && (tables.is_empty() || tables.iter().any(|table| configured(table.oid)))
}

/// If this fails, the publication must stay, since its comment is the record of what is left to undo.
async fn undo_identities(client: &Client, name: &str) -> anyhow::Result<()> {
    for table in Record::read(client, name).await?.map(|it| it.tables).unwrap_or_default() {
        match table.undo(client, name).await {
            Ok(Undoing::Done(sql)) => println!("ran {sql}"),
            Ok(Undoing::Needless) => {}
            Ok(Undoing::Needed(sql)) => println!(
                "kept the replica identity of {}, which another publication needs\n  \
                 help: once none has the table, run: {sql}",
                table.quoted()
            ),
            Err(error) => bail!(
                "kept publication {name}, since the replica identity of {} cannot be undone: {error:#}\n  \
                 help: run this again as the table's owner, when no long transaction is using it",
                table.quoted()
            ),
        }
    }
    Ok(())
}

async fn drop_publication(client: &Client, name: &str) -> anyhow::Result<()> {
    let sql = format!("DROP PUBLICATION {};", quote(name));
    match client.batch_execute(&sql).await {
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            bail!("publication {name} belongs to another role\n  help: as its owner, run: {sql}")
        }
        result => result.with_context(|| format!("cannot drop publication {name}"))?,
    }
    println!("removed publication {name}");
    Ok(())
}

fn remove_store(home: Home, dir: &Path) -> anyhow::Result<()> {
    let shown = dir.display();
    home.remove().with_context(|| format!("cannot remove the store in {shown}"))?;
    if dir.exists() {
        println!("removed the store's files, and kept the folder {shown}");
    } else {
        println!("removed {shown}");
    }
    Ok(())
}
