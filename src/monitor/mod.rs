//! Metrics, health checks and the dashboard, served over HTTP on a thread of their own. All routes
//! are read-only.

mod dashboard;
mod history;
mod metrics;
mod sizes;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub use metrics::include;

use crate::admin::Status;
use crate::proxy::Proxy;
use crate::wire::listen_apart;
use history::History;

/// The limit leaves file descriptors for the SQL clients, which are in the same process.
const MAX_CONNECTIONS: usize = 128;
/// How long a connection may be silent, and how long it may last.
const IDLE: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_mins(10);

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/dashboard.js", SCRIPT, include_str!("page/dashboard.js")),
    ("/graph.js", SCRIPT, include_str!("page/graph.js")),
    ("/plot.js", SCRIPT, include_str!("page/plot.js")),
    ("/text.js", SCRIPT, include_str!("page/text.js")),
];

struct Monitor {
    proxy: Arc<Proxy>,
    history: History,
    /// Whether the monitor listens on a loopback address.
    is_local: bool,
}

type Shared = State<Arc<Monitor>>;

/// Starts the monitor if it is configured, and returns where it listens.
pub fn start(proxy: &Arc<Proxy>) -> anyhow::Result<Option<SocketAddr>> {
    let Some(wanted) = proxy.config().monitor else { return Ok(None) };
    let (runtime, listener) = listen_apart(wanted, "monitor.listen")?;
    let address = listener.local_addr()?;
    let (history, is_local) = (History::default(), address.ip().is_loopback());
    let monitor = Arc::new(Monitor { proxy: Arc::clone(proxy), history, is_local });
    runtime.spawn(accept(listener, routes().with_state(Arc::clone(&monitor))));
    std::thread::Builder::new()
        .name("monitor".into())
        .spawn(move || runtime.block_on(monitor.history.record(&monitor.proxy.cache)))?;
    tracing::info!("the dashboard is at http://{address}/");
    Ok(Some(address))
}

fn routes() -> Router<Arc<Monitor>> {
    let mut router = Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/dashboard.json", get(snapshot));
    for (path, kind, text) in FILES {
        router = router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)));
    }
    router.layer(map_response(async |mut response: Response| {
        for (name, value) in [
            (
                header::CONTENT_SECURITY_POLICY,
                "default-src 'self'; require-trusted-types-for 'script'",
            ),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }))
}

async fn accept(listener: TcpListener, router: Router) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = Arc::clone(&room).acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(IDLE);
        let service = TowerToHyperService::new(router.clone());
        let connection = http.serve_connection(TokioIo::new(socket), service);
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if tokio::time::timeout(LIFETIME, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(IDLE, connection).await;
            }
            drop(place);
        });
    }
}

const DRAINING: (StatusCode, &str) = (StatusCode::SERVICE_UNAVAILABLE, "draining\n");

/// Reports whether the proxy accepts clients. It does so even while the cache is down, and relays
/// their queries.
async fn health(State(monitor): Shared) -> (StatusCode, &'static str) {
    if monitor.proxy.is_draining() { DRAINING } else { (StatusCode::OK, "ok\n") }
}

/// Reports whether the cache can serve hits.
async fn readiness(State(monitor): Shared) -> Response {
    if monitor.proxy.is_draining() {
        return DRAINING.into_response();
    }
    let state = Status::read(&monitor.proxy.cache).await.state;
    let code = if state == "serving" { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (code, format!("{state}\n")).into_response()
}

async fn scrape(State(monitor): Shared) -> Response {
    const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    match metrics::text(&monitor.proxy).await {
        Ok(text) => ([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

async fn snapshot(State(monitor): Shared, headers: HeaderMap) -> Response {
    // This prevents DNS rebinding: a web site could point its own name at 127.0.0.1, and read the
    // dashboard's data through a browser on this host.
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_named = host.is_some_and(|host| {
        let name = host.host().trim_matches(['[', ']']);
        name != "localhost" && name.parse::<IpAddr>().is_err()
    });
    if monitor.is_local && is_named {
        return (StatusCode::FORBIDDEN, "ask for localhost or an IP address\n").into_response();
    }
    axum::Json(dashboard::snapshot(&monitor.proxy, &monitor.history).await).into_response()
}
