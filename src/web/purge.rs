//! Sending `PURGE` for each changed URL to the HTTP caches that are configured for it.
//!
//! Each cache has its own queue. The writer only appends to it, so an unreachable cache delays
//! nothing. A queue that overflows is replaced by one purge of everything. A failed purge is
//! retried until the cached copy would have expired anyway.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::url::EVERYTHING;
use crate::config::web::{Origin, Web};
use crate::wire::Socket;
use crate::wire::tls::{self, SslMode};

const MAX_QUEUED: usize = 10_000;

/// Connections per cache. A single one could send only one purge per round trip.
const CONNECTIONS: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

type Sender = SendRequest<Empty<Bytes>>;
type Labels = [(&'static str, String); 1];

/// The URLs that wait to be purged, oldest first, each at most once.
#[derive(Default)]
struct Waiting {
    order: VecDeque<Arc<str>>,
    members: HashSet<Arc<str>>,
}

impl Waiting {
    /// Queues `url`, and returns whether the queue overflowed.
    fn push(&mut self, url: &Arc<str>) -> bool {
        // A purge that has yet to go out covers this change too.
        if self.members.contains(url) || self.members.contains(EVERYTHING) {
            return false;
        }
        let overflowed = self.order.len() >= MAX_QUEUED;
        let url = if overflowed { EVERYTHING.into() } else { Arc::clone(url) };
        if *url == *EVERYTHING {
            *self = Self::default();
        }
        self.order.push_back(Arc::clone(&url));
        self.members.insert(url);
        overflowed
    }

    fn pop(&mut self) -> Option<Arc<str>> {
        self.members.take(&self.order.pop_front()?)
    }
}

/// The purges for one HTTP cache, with their metrics.
pub struct Queue {
    cache: Origin,
    tls: Option<TlsConnector>,
    life: Duration,
    waiting: Mutex<Waiting>,
    pushed: Notify,
    failing: AtomicBool,
    queued: Gauge,
    sent: Counter,
    retried: Counter,
    dropped: Counter,
    overflows: Counter,
}

/// Starts one queue for each of `web.purge`.
pub fn start(
    web: &Web,
    runtime: &Handle,
    metrics: &mut Registry,
) -> anyhow::Result<Vec<Arc<Queue>>> {
    let queued = Family::<Labels, Gauge>::default();
    metrics.register("purges_queued", "Purges that wait for their turn", queued.clone());
    let [sent, retried, dropped, overflows] = [
        ("purges", "Purges that a cache has taken"),
        ("purge_retries", "Tries that failed and were repeated"),
        ("purges_dropped", "Purges that were refused, or outlived the TTL"),
        ("purge_overflows", "Times that a full queue became one purge of everything"),
    ]
    .map(|(name, help)| {
        let family = Family::<Labels, Counter>::default();
        metrics.register(name, help, family.clone());
        family
    });
    let queue = |cache: &Origin| {
        let labels = [("cache", cache.to_string())];
        let queue = Arc::new(Queue {
            cache: cache.clone(),
            tls: cache.tls.then(connector).transpose()?,
            life: web.ttl + web.margin,
            waiting: Mutex::default(),
            pushed: Notify::new(),
            failing: AtomicBool::new(false),
            queued: queued.get_or_create_owned(&labels),
            sent: sent.get_or_create_owned(&labels),
            retried: retried.get_or_create_owned(&labels),
            dropped: dropped.get_or_create_owned(&labels),
            overflows: overflows.get_or_create_owned(&labels),
        });
        for _ in 0..CONNECTIONS {
            runtime.spawn(Arc::clone(&queue).drain());
        }
        Ok(queue)
    };
    web.purge.iter().map(queue).collect()
}

fn connector() -> anyhow::Result<TlsConnector> {
    let config = tls::client(
        SslMode::VerifyFull,
        Some("system"),
        None,
        tokio_rustls::rustls::DEFAULT_VERSIONS,
    );
    let mut config = config.map_err(|why| anyhow!(why))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

impl Queue {
    pub fn push(&self, url: &Arc<str>) {
        if self.change(|waiting| waiting.push(url)) {
            self.overflows.inc();
        }
        self.pushed.notify_one();
    }

    fn change<T>(&self, change: impl FnOnce(&mut Waiting) -> T) -> T {
        let mut waiting = self.waiting.lock();
        let result = change(&mut waiting);
        self.queued.set(i64::try_from(waiting.order.len()).unwrap_or(i64::MAX));
        result
    }

    async fn drain(self: Arc<Self>) {
        let mut connection = None;
        loop {
            match self.change(Waiting::pop) {
                Some(url) => self.deliver(&url, &mut connection).await,
                None => self.pushed.notified().await,
            }
        }
    }

    /// Purges one URL, with retries and exponential back-off.
    async fn deliver(&self, url: &str, connection: &mut Option<Sender>) {
        let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let answer = tokio::time::timeout(TIMEOUT, self.send(url, connection)).await;
            let (why, is_transient) = match answer.unwrap_or_else(|late| Err(late.into())) {
                // Some caches say 404 when they had no copy.
                Ok(status) if status.is_success() || status == StatusCode::NOT_FOUND => {
                    if self.failing.swap(false, Relaxed) {
                        tracing::info!("{} takes purges again", self.cache);
                    }
                    self.sent.inc();
                    return;
                }
                Ok(status) => {
                    let busy = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS];
                    (
                        format!("it answers {status}"),
                        status.is_server_error() || busy.contains(&status),
                    )
                }
                Err(error) => (error.to_string(), true),
            };
            if !self.failing.swap(true, Relaxed) {
                tracing::warn!("cannot purge {}, so it may serve old rows: {why}", self.cache);
            }
            if !is_transient || start.elapsed() > self.life {
                self.dropped.inc();
                return;
            }
            self.retried.inc();
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Sends one purge, on the connection in `kept` or a new one. The connection is put back only
    /// if it can take another request.
    async fn send(&self, url: &str, kept: &mut Option<Sender>) -> anyhow::Result<StatusCode> {
        let mut sender = match kept.take().filter(|sender| !sender.is_closed()) {
            Some(sender) => sender,
            None => self.connect().await?,
        };
        let request = Request::builder().method("PURGE").uri(url);
        let request = request.header(header::HOST, self.cache.authority()).body(Empty::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        if Limited::new(body, 64 << 10).collect().await.is_ok() && sender.ready().await.is_ok() {
            *kept = Some(sender);
        }
        Ok(head.status)
    }

    async fn connect(&self) -> io::Result<Sender> {
        let host = self.cache.host.trim_matches(['[', ']']);
        let tcp = TcpStream::connect((host, self.cache.port)).await?;
        tcp.set_nodelay(true)?;
        let socket = match &self.tls {
            None => Socket::Tcp(tcp),
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                Socket::Tls(Box::new(tls.connect(name, tcp).await?.into()))
            }
        };
        let (sender, connection) =
            http1::handshake(TokioIo::new(socket)).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_waits_once_and_a_full_queue_becomes_one_purge_of_everything() {
        let url = |n: usize| Arc::from(format!("/db/t/{n}"));
        let mut waiting = Waiting::default();
        assert!((0..MAX_QUEUED).chain(0..10).all(|n| !waiting.push(&url(n))));
        assert_eq!(waiting.pop(), Some(url(0)));
        assert!(!waiting.push(&url(0)));
        assert!(waiting.push(&url(MAX_QUEUED)));
        assert!(!waiting.push(&url(1)));
        assert_eq!([waiting.pop(), waiting.pop()], [Some(EVERYTHING.into()), None]);
    }
}
