//! PostgreSQL's wire protocol: frames, the messages that we generate, sockets, TLS and login.
//!
//! Relayed traffic is never decoded and encoded again. A message is framed by its tag and length,
//! looked at where needed, and passed on as the bytes that arrived.

mod address;
mod connection;
pub mod frame;
mod passfile;
pub mod reply;
pub mod request;
mod socket;
pub mod tls;

pub use address::{Address, MAX_AUTH, REJECTED, User};
pub use connection::{Connection, ServerError, connect_daemon, log_in};
pub use socket::{Socket, listen_apart};
