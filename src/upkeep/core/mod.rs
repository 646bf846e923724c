//! The writer's decisions: which rows enter and leave, what becomes pending, what is stamped.
//!
//! There is no I/O and no clock here, so a seeded simulation can drive all of it. A [`Step`] changes
//! the [`Index`] and records in a [`Batch`] what the store must do to follow. It keeps this true:
//!
//! * every cached row is exact, and has a value that is in a control table;
//! * every row of the backend that has a complete value is cached;
//! * every value that a cached row refers to along an RCC is in the target's control table, as
//!   complete or as pending.

mod batch;
mod change;
mod collect;
mod fetched;
mod log;
#[cfg(test)]
mod simulation;
mod step;
mod transfer;

pub use batch::Batch;
pub use change::{Change, Kind, cells, identity, references};
pub use fetched::Fetched;
pub use log::ReplayLog;
pub use step::Step;
pub use transfer::{Kept, transfer};
