//! One single-threaded runtime per core. A connection stays on its thread, so a hit wakes no other.

mod preemption;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

/// Connections count as a stream after this many in a row, each within this time of the last.
const STREAM: (usize, Duration) = (200, Duration::from_millis(100));

/// By how many clients the accepting thread may then exceed the least busy one.
const SLACK: usize = 16;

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

    /// Has a thread `serve` each client, for as long as it is polled.
    pub async fn accept<F: Future<Output: Send> + Send + 'static>(
        &self,
        listener: &Arc<std::net::TcpListener>,
        serve: impl FnOnce(TcpStream) -> F + Clone + Send + 'static,
    ) {
        // Dropping the set ends the task.
        let (mut tasks, workers, listener) = (JoinSet::new(), self.0.clone(), Arc::clone(listener));
        tasks.spawn_on(
            async move {
                loop {
                    let Err(error) = hand_out(&workers, &listener, serve.clone()).await;
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
            &self.0[0],
        );
        match preemption::govern(&self.0).await {}
    }
}

/// Accepts clients on the first worker's thread, and gives each to the least busy worker.
///
/// Waking another thread takes about as long as a pooled login. So in a stream of short connections, where
/// an uneven share does not last, this thread keeps a few more than its share.
async fn hand_out<F: Future<Output: Send> + Send + 'static>(
    workers: &[Handle],
    listener: &std::net::TcpListener,
    serve: impl FnOnce(TcpStream) -> F + Clone + Send + 'static,
) -> std::io::Result<Infallible> {
    let listener = TcpListener::from_std(listener.try_clone()?)?;
    let (mut last, mut streak) = (Instant::now(), 0_usize);
    loop {
        let (client, _) = listener.accept().await?;
        let pause = std::mem::replace(&mut last, Instant::now()).elapsed();
        streak = if pause < STREAM.1 { streak.saturating_add(1) } else { 0 };
        let slack = if streak >= STREAM.0 { SLACK } else { 0 };
        let tasks = |worker: &Handle| worker.metrics().num_alive_tasks();
        // One of this thread's tasks is the one that accepts.
        let own = tasks(&workers[0]).saturating_sub(1 + slack);
        let serve = serve.clone();
        match workers[1..].iter().min_by_key(|it| tasks(it)).filter(|it| tasks(it) < own) {
            None => drop(tokio::spawn(serve(client))),
            Some(worker) => {
                let Ok(client) = client.into_std() else { continue };
                worker.spawn(async move {
                    if let Ok(client) = TcpStream::from_std(client) {
                        serve(client).await;
                    }
                });
            }
        }
    }
}
