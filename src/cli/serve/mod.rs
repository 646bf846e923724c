//! `accache serve`.

mod reload;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, mpsc};

use super::workers::Workers;
use crate::admin::{Admin, Reload};
use crate::cache::Cache;
use crate::config::Config;
use crate::session::Proxy;
use crate::store::{Binaries, ExternalStore, Home};
use crate::upkeep::Upkeep;
use crate::wire::{ServerError, Unsuitable, connect_daemon};

/// How long the start waits for a backend that may be down.
const VALIDATION: Duration = Duration::from_secs(5);

/// How long open transactions get to end. Container platforms usually kill after 30 seconds.
const DRAIN: Duration = Duration::from_secs(20);

pub async fn run(config: Config) -> anyhow::Result<()> {
    let (mut interrupt, mut terminate, mut hangup) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    );
    // A backend that is down may come up, but one that answers and refuses us will not change its mind.
    match tokio::time::timeout(VALIDATION, validate(&config)).await {
        Ok(Err(error)) if !is_unavailable(&error) => return Err(error),
        _ => {}
    }
    let server = Server::start(config)?;
    tracing::info!("listening on {}", server.address()?);
    let hangups = async {
        while hangup.recv().await.is_some() {
            let _ = server.reloads.0.try_send(tokio::sync::oneshot::channel().0);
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

async fn validate(config: &Config) -> anyhow::Result<()> {
    let (catalog, _) = crate::cli::check::validate(config).await?;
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

/// A running proxy.
pub struct Server {
    pub proxy: Arc<Proxy>,
    /// Where the dashboard is.
    pub monitor: Option<SocketAddr>,
    listener: TcpListener,
    upkeep: Upkeep,
    reloads: (mpsc::Sender<Reload>, Mutex<mpsc::Receiver<Reload>>),
    workers: Workers,
}

impl Server {
    pub fn start(config: Config) -> anyhow::Result<Self> {
        if config.store.url.is_none() {
            Binaries::find(config.store.bin_dir.as_deref(), None)?;
        }
        let home = Home::claim(&config.store.dir)?;
        let listener = listen(config.listen).with_context(|| {
            format!("cannot listen on {}; set listen to an address that is free", config.listen)
        })?;
        raise_file_limit();
        let workers = Workers::start()?;
        let (cache, config) = (Arc::new(Cache::new(config.max_staleness)), Arc::new(config));
        let upkeep = Upkeep::start(Arc::clone(&config), Arc::clone(&cache), home)?;
        let (reloads, requests) = mpsc::channel(16);
        let admin = Box::new(Admin { reloads: reloads.clone() });
        let proxy = Arc::new(Proxy::new(
            config,
            cache,
            upkeep.commands.clone(),
            Arc::clone(&upkeep.withdrawals),
            admin,
        ));
        let monitor = crate::monitor::start(&proxy)?;
        crate::web::start(&proxy, listener.local_addr()?)?;
        Ok(Self { proxy, monitor, listener, upkeep, reloads: (reloads, requests.into()), workers })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts clients and reloads for as long as it is polled.
    pub async fn accept(&self) {
        let proxy = Arc::clone(&self.proxy);
        let clients = self.workers.accept(&self.listener, move |client| proxy.serve(client));
        tokio::join!(clients, self.accept_reloads());
    }

    async fn accept_reloads(&self) {
        while let Some(asker) = self.reloads.1.lock().await.recv().await {
            let result = reload::reload(&self.proxy, &self.upkeep).await;
            match &result {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(error) => tracing::warn!("the configuration stays as it was: {error:#}"),
            }
            let _ = asker.send(result);
        }
    }

    /// Stops the store. First, until `grace` ends, it lets open transactions end.
    pub async fn stop_after(self, grace: impl Future<Output = ()>) {
        drop(self.listener);
        tokio::select! {
            () = self.proxy.drain() => {}
            () = grace => {}
        }
        self.upkeep.stop().await;
    }

    pub async fn stop(self) {
        self.stop_after(std::future::ready(())).await;
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// Each client takes two descriptors, and the usual soft limit is 1024.
fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 16), hard));
}
