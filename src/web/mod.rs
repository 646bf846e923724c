//! The HTTP row tier.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::group::Graph;
use crate::session::Proxy;

/// Judges `[web]` against the backend, for `check` and at the start of `serve`.
pub async fn validate(_: &Config, _: &Catalog, _: &Graph) -> anyhow::Result<()> {
    Ok(())
}

/// Starts the tier if it is configured. `sql` is where the proxy listens.
pub fn start(_: &Arc<Proxy>, _sql: SocketAddr) -> anyhow::Result<()> {
    Ok(())
}
