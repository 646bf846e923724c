//! Building HTTP replies. Each starts with `Cache-Control: no-store`, which a handler must replace
//! for the reply to be cached.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::sql::Failure;

pub type Reply = hyper::Response<Full<Bytes>>;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    with(reply, header::CACHE_CONTROL, "no-store")
}

pub fn content(status: StatusCode, kind: &str, body: impl Into<Bytes>) -> Reply {
    let reply = empty(status).map(|_| Full::new(body.into()));
    with(with(reply, header::CONTENT_TYPE, kind), header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn json(status: StatusCode, body: &Value) -> Reply {
    content(status, "application/json", format!("{body}\n"))
}

/// Sets a header, whose value must be printable.
pub fn with(mut reply: Reply, name: HeaderName, value: &str) -> Reply {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().insert(name, value);
    }
    reply
}

/// An error reply. Its message goes to the client, so it must reveal nothing that the client may
/// not know.
pub struct Refusal {
    status: StatusCode,
    message: String,
    /// The SQLSTATE, if the backend refused a caller's write.
    state: Option<String>,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), state: None }
    }

    pub fn malformed(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    /// A fault that is not the caller's. Its details may name hosts and roles, so they go to the log.
    pub fn internal(failure: &Failure) -> Self {
        // Log at most once a second. While the backend is down every request fails, so anybody
        // could flood the log.
        static LOGGED: Mutex<Option<Instant>> = Mutex::new(None);
        let mut logged = LOGGED.lock();
        if logged.is_none_or(|logged| logged.elapsed() > Duration::from_secs(1)) {
            *logged = Some(Instant::now());
            let why = match failure {
                Failure::Refused { message, .. } => message.clone(),
                Failure::Broken(error) => error.to_string(),
            };
            tracing::warn!("an HTTP request failed: {why}");
        }
        Self::unavailable("the database is not available; the proxy's log says why")
    }

    pub fn with_state(self, state: String) -> Self {
        Self { state: Some(state), ..self }
    }

    pub fn reply(self) -> Reply {
        let mut body = json!({ "error": self.message });
        if let Some(state) = self.state {
            body["sqlstate"] = state.into();
        }
        let reply = json(self.status, &body);
        match self.status {
            StatusCode::UNAUTHORIZED => {
                with(reply, header::WWW_AUTHENTICATE, "Basic realm=\"accache\", charset=\"UTF-8\"")
            }
            StatusCode::SERVICE_UNAVAILABLE => with(reply, header::RETRY_AFTER, "1"),
            _ => reply,
        }
    }
}
