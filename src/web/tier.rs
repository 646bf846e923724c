//! The state that all requests share.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::changes::Changes;
use super::readers::Readers;
use super::sql::Port;
use crate::config::web::Web;
use crate::proxy::Proxy;

/// The running row tier.
pub struct Tier {
    pub web: Web,
    pub proxy: Arc<Proxy>,
    pub port: Port,
    pub readers: Readers,
    pub changes: Arc<Changes>,
    /// Limits the commits that run at once, since each has a backend connection.
    pub running_commits: Semaphore,
    /// Limits the commits that are waiting or running. Each holds its body in memory before its
    /// password has been checked.
    pub admitted_commits: Semaphore,
}
