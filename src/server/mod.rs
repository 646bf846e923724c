//! The running proxy: it accepts clients, hands them to sessions, and reloads the configuration.

mod clients;
mod login;
mod pooled_login;
mod reload;
mod steering;
mod validation;
pub mod workers;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::Context;
use tokio::net::TcpSocket;
use tokio::sync::{Mutex, mpsc};

pub use validation::{group_problems, validate_start};

use crate::cache::Cache;
use crate::config::Config;
use crate::learner::Learner;
use crate::proxy::Proxy;
use crate::store::{Binaries, Home};
use crate::upkeep::Upkeep;
use clients::Clients;
use steering::Steering;
use workers::Workers;

pub struct Server {
    pub proxy: Arc<Proxy>,
    /// Where the dashboard is.
    pub monitor: Option<SocketAddr>,
    listener: Arc<TcpListener>,
    upkeep: Upkeep,
    clients: Arc<Clients>,
    steering: Mutex<Steering>,
    workers: Workers,
}

impl Server {
    pub fn start(mut config: Config) -> anyhow::Result<Self> {
        if config.store.url.is_none() {
            Binaries::find(config.store.bin_dir.as_deref(), None)?;
        }
        let home = Home::claim(&config.store.dir)?;
        let listener = listen(config.listen).with_context(|| {
            format!("cannot listen on {}; set listen to an address that is free", config.listen)
        })?;
        raise_file_limit();
        let workers = Workers::start()?;
        let learner = Learner::resume(home.learned(), &mut config);
        let (cache, config) = (Arc::new(Cache::new(config.max_staleness)), Arc::new(config));
        let upkeep = Upkeep::start(Arc::clone(&config), Arc::clone(&cache), home)?;
        let ((reload, reloads), (consult, consultations)) = (mpsc::channel(16), mpsc::channel(64));
        let steering = Mutex::new(Steering { learner, reloads, consultations });
        let (commands, withdrawals) = (upkeep.commands.clone(), Arc::clone(&upkeep.withdrawals));
        let proxy = Arc::new(Proxy::new(config, cache, commands, reload, consult, withdrawals));
        let clients = Arc::new(Clients::new(Arc::clone(&proxy)));
        let monitor = crate::monitor::start(&proxy)?;
        crate::web::start(&proxy, listener.local_addr()?)?;
        Ok(Self { proxy, monitor, listener, upkeep, clients, steering, workers })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Accepts clients, reloads and learns for as long as it is polled.
    pub async fn accept(&self) {
        let clients = Arc::clone(&self.clients);
        let accepting = self.workers.accept(&self.listener, move |tcp| clients.serve(tcp));
        let mut steering = self.steering.lock().await;
        let tending = self.proxy.pool.tend(&self.proxy.roster);
        tokio::join!(accepting, steering.run(&self.proxy, &self.upkeep), tending);
    }

    /// Stops accepting clients, lets open transactions end until `grace` does, and stops the store.
    pub async fn stop_after(self, grace: impl Future<Output = ()>) {
        drop(self.listener);
        self.steering.into_inner().learner.save(&self.proxy.config());
        tokio::select! {
            () = self.clients.drain() => {}
            () = grace => {}
        }
        self.upkeep.stop().await;
    }

    pub async fn stop(self) {
        self.stop_after(std::future::ready(())).await;
    }
}

fn listen(address: SocketAddr) -> std::io::Result<Arc<TcpListener>> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(4096)?.into_std().map(Arc::new)
}

/// Raises the limit on open files. Each client takes two, and the usual soft limit is 1024.
fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 16), hard));
}
