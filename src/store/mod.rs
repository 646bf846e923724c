//! The store: a second PostgreSQL that holds the cached rows.
//!
//! | Schema | Holds |
//! |---|---|
//! | `cache.public`, … | One cache table per cached table, under its own name. |
//! | `accache` | One control table per fill column or RCC target. |
//! | `accache_store` | The token by which readers know that the rows are still there. |
//! | `public`, … | The types and extensions that the cache tables need, where the backend has them. |

mod audit;
mod binaries;
mod cluster;
mod edit;
mod editor;
mod external;
mod home;
mod mirror;
mod readers;
mod statements;
mod survey;
mod sweeper;
mod unfit;

pub use audit::Audit;
pub use binaries::Binaries;
pub use cluster::{Cluster, command as unprivileged, hand_over, tie_to_us};
pub use edit::{ControlRow, Datum, Edit, RowStates, Tuple, tuple_of};
pub use editor::{Editor, blames_a_value};
pub use external::ExternalStore;
pub use home::{Home, replace_file};
pub use mirror::Mirror;
pub use readers::{Readers, Settings, Statement};
pub use sweeper::Sweeper;

/// The role that runs clients' queries. It can read everything, and nothing more.
const READER: &str = "accache_reader";
const DATABASE: &str = "cache";
