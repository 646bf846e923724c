//! `accache serve`.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::config::Config;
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
