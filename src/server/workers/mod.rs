//! One single-threaded runtime per core. A connection stays on its thread, so a hit wakes no other.

mod preemption;

use std::convert::Infallible;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;

pub struct Workers(Vec<Handle>);

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A runtime on a thread of its own, which lasts as long as the process.
pub fn start_thread(name: &str) -> std::io::Result<Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name.into())
        .stack_size(crate::sql::STACK_SIZE)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

impl Workers {
    pub fn start() -> std::io::Result<Self> {
        (0..cores()).map(|_| start_thread("sessions")).collect::<std::io::Result<_>>().map(Self)
    }

    /// Has the least busy thread `serve` each client, for as long as it is polled.
    pub async fn accept<F: Future<Output: Send> + Send + 'static>(
        &self,
        listener: &TcpListener,
        serve: impl FnOnce(TcpStream) -> F + Clone + Send + 'static,
    ) {
        tokio::select! {
            never = self.hand_out(listener, serve) => match never {},
            never = preemption::govern(&self.0) => match never {},
        }
    }

    async fn hand_out<F: Future<Output: Send> + Send + 'static>(
        &self,
        listener: &TcpListener,
        serve: impl FnOnce(TcpStream) -> F + Clone + Send + 'static,
    ) -> Infallible {
        loop {
            match listener.accept().await.and_then(|(client, _)| client.into_std()) {
                Ok(client) => {
                    let worker =
                        self.0.iter().min_by_key(|worker| worker.metrics().num_alive_tasks());
                    let (Some(worker), serve) = (worker, serve.clone()) else { continue };
                    worker.spawn(async move {
                        if let Ok(client) = TcpStream::from_std(client) {
                            serve(client).await;
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}
