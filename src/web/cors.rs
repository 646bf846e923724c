//! Cross-origin resource sharing: which other sites' pages may use the tier.

use hyper::StatusCode;
use hyper::header::{self, HeaderValue};

use super::reply::{self, Reply, with};

/// Adds the CORS headers to `reply`, if `origin` is one of the configured `origins`.
pub fn allow(origins: &[String], origin: Option<&HeaderValue>, mut reply: Reply) -> Reply {
    let mut allowed = origins.iter().find(|allowed| *allowed == "*");
    if allowed.is_none() && !origins.is_empty() {
        // `Vary` is needed even if the request has no `Origin`. Otherwise a shared cache would
        // serve this copy, which lacks the CORS headers, to the allowed pages too.
        reply = with(reply, header::VARY, "Origin");
        allowed = origins.iter().find(|allowed| origin.is_some_and(|origin| origin == *allowed));
    }
    let Some(allowed) = allowed else { return reply };
    let reply = with(reply, header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    with(reply, header::ACCESS_CONTROL_EXPOSE_HEADERS, "ETag, Age")
}

/// The reply to a preflight request. It grants nothing unless [`allow`] adds the origin.
pub fn preflight(methods: &str) -> Reply {
    let headers = "Authorization, Cache-Control, Content-Type, If-None-Match";
    let reply = with(reply::empty(StatusCode::NO_CONTENT), header::ALLOW, methods);
    let reply = with(reply, header::ACCESS_CONTROL_ALLOW_METHODS, methods);
    let reply = with(reply, header::ACCESS_CONTROL_ALLOW_HEADERS, headers);
    with(reply, header::ACCESS_CONTROL_MAX_AGE, "600")
}
