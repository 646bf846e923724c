//! Learning: the I/O around the advisor.
//!
//! ```text
//!  per-shape counts ─► observer ─► surveyor ─► evidence ─► advisor ─► groups ─► the heartbeat
//!  (cache/queries.rs)  what ran    footprints  fading sums            of a new Config
//!                                  sizes, writes ──────────┘
//! ```
//!
//! Nothing here is on a query's path, and nothing here is trusted. Learned groups reach the cache as
//! a reloaded file's do, and are bound, published and loaded by the same code.
//!
//! The [`Surveyor`] has a backend connection and a catalog of its own, which covers the tables that
//! statements name and not only the cached ones. `init` and the remedies use it too.

mod candidates;
mod directory;
mod evidence;
mod learning;
mod observer;
mod remedy;
mod saved;
pub mod statistics;
mod surveyor;

pub use candidates::Candidates;
pub use directory::Directory;
pub use learning::Learner;
pub use surveyor::{Obscurity, Surveyor};
