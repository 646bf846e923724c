//! Metrics, health and the dashboard.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::session::Proxy;

/// Starts the monitor if it is configured, and returns where it listens.
pub fn start(_: &Arc<Proxy>) -> anyhow::Result<Option<SocketAddr>> {
    Ok(None)
}
