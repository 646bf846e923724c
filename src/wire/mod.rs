//! PostgreSQL's wire protocol: frames, the messages that we generate, sockets, TLS and login.
//!
//! Relayed traffic is never decoded and encoded again. A message is framed by its tag and length,
//! looked at where needed, and passed on as the bytes that arrived. Hits are raw bytes too.
//! The messages of logins, errors and admin SQL are pgwire's types.

mod address;
mod authentication;
mod connection;
mod conninfo;
mod daemon;
mod daemon_pool;
mod dial;
pub mod frame;
mod greeting;
mod outbox;
mod passfile;
mod peer;
pub mod reply;
mod report;
mod reports;
pub mod request;
mod secret;
mod socket;
pub mod tag;
pub mod tls;

pub use address::Address;
pub use authentication::{Credentials, Demands, log_in};
pub use connection::{Connection, Unsuitable, start_client};
pub use conninfo::without_password;
pub use daemon::connect_daemon;
pub use daemon_pool::DaemonPool;
pub use dial::{MAX_AUTH, REJECTED, Started};
pub use greeting::Greeting;
pub use outbox::{Outbox, consume};
pub use peer::Peer;
pub use report::{Report, ServerError};
pub use reports::Reports;
pub use secret::{Evidence, Secret, Verdict, prove, random};
pub use socket::{Socket, listen_apart};
