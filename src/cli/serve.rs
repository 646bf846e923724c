//! `accache serve`.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Config, Learn};
use crate::server::{self, Server};

/// How long open transactions get to end. Container platforms usually kill after 30 seconds.
const DRAIN: Duration = Duration::from_secs(20);

pub async fn run(config: Config) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate, mut hangup) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    );
    server::validate_start(&config).await?;
    if let Some(learn) = &config.learn {
        tracing::info!("{}", announcement(&config, learn));
    }
    let server = Server::start(config)?;
    tracing::info!("listening on {}", server.address()?);
    let hangups = async {
        while hangup.recv().await.is_some() {
            let _ = server.proxy.reloads.try_send(tokio::sync::oneshot::channel().0);
        }
    };
    let grace = tokio::select! {
        () = server.accept() => Duration::ZERO,
        () = hangups => Duration::ZERO,
        _ = interrupt.recv() => Duration::ZERO,
        _ = terminate.recv() => DRAIN,
    };
    tracing::info!("shutting down");
    let grace = async {
        let _ = tokio::time::timeout(grace, interrupt.recv()).await;
    };
    server.stop_after(grace).await;
    Ok(())
}

/// What a proxy that learns will do to the backend, and how to undo it.
fn announcement(config: &Config, learn: &Learn) -> String {
    let identities = if learn.set_replica_identity {
        "A table without a primary key may be given a replica identity by ALTER TABLE."
    } else {
        "No table is altered, so those without a primary key stay out; --set-replica-identity changes that."
    };
    let target = match config.invocation.url() {
        Some(_) => "URL".into(),
        None => config.source.path.display().to_string(),
    };
    format!(
        "learning what to cache. Tables will join the publication {} on {} as they are read, and their \
         rows may be copied to this host: {}. They leave it when they are no longer read, and when the \
         proxy stops. {identities} To undo everything, run: accache uninstall {target}",
        config.name,
        config.backend,
        learn.scope(),
    )
}
