//! `CACHE RELOAD` and SIGHUP: reading the configuration again.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};

use super::validation;
use crate::config::Config;
use crate::learner::Learner;
use crate::proxy::Proxy;
use crate::upkeep::{Amendments, Upkeep};
use crate::wire::connect_daemon;

/// How long the backend gets to validate the file, and then the writer to follow it.
const PATIENCE: Duration = Duration::from_secs(30);

/// Reads the file again and applies it. Nothing changes unless the whole file is good. Without a
/// file, this still picks up what the URL leaves to other files: the password and the certificates.
pub async fn reload(proxy: &Proxy, upkeep: &Upkeep, learner: &mut Learner) -> anyhow::Result<()> {
    let running = proxy.config();
    let mut config = Config::load(&running.invocation)?;
    if let Some(key) = fixed_key(&running, &config) {
        bail!("{key} has changed, which needs a restart");
    }
    config.backend.share_choice(&running.backend);
    let validated = tokio::time::timeout(PATIENCE, validate(&config)).await;
    validated.context("the backend does not answer")??;
    learner.adopt(proxy, &mut config, PATIENCE).await;
    let (config, freshness) = (Arc::new(config), &proxy.cache.freshness);
    let serving = proxy.cache.generation().is_ok();
    proxy.set_config(Arc::clone(&config));
    freshness.set_max_staleness(config.max_staleness);
    upkeep.reconfigure(config);
    if serving {
        upkeep.await_config(PATIENCE).await;
    }
    Ok(())
}

async fn validate(config: &Config) -> anyhow::Result<()> {
    let (catalog, graph) = validation::validate(config).await?;
    let client = connect_daemon(&config.backend, &config.name).await?;
    client.batch_execute("SET search_path = pg_catalog").await?;
    let amendments = Amendments::of(config, &catalog, &graph);
    if amendments.are_permitted(&client).await? { Ok(()) } else { Err(amendments.refusal()) }
}

/// The first key that differs, of those that a running proxy cannot change.
fn fixed_key(a: &Config, b: &Config) -> Option<&'static str> {
    let url = |config: &Config| {
        let url = config.store.url.as_ref()?;
        Some((url.to_string(), url.user.clone(), url.password_for(url.host()).map(String::from)))
    };
    let keys = [
        (
            "backend",
            a.backend.to_string() == b.backend.to_string() && a.backend.user == b.backend.user,
        ),
        ("listen", a.listen == b.listen),
        ("name", a.name == b.name),
        ("store.dir", a.store.dir == b.store.dir),
        ("store.url", url(a) == url(b)),
        ("store.bin_dir", a.store.bin_dir == b.store.bin_dir),
        ("[monitor]", a.monitor == b.monitor),
        ("[web]", a.web == b.web),
    ];
    keys.into_iter().find(|(_, same)| !same).map(|(key, _)| key)
}
