//! Black-box tests: the `accache` program in front of real PostgreSQL clusters.
//!
//! Each test starts and stops its own. `ACCACHE_TEST_BACKEND_BIN` chooses the backend's
//! installation and `ACCACHE_PG_BIN` the store's; both default to the newest installed.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod harness;

// The main path.
mod admin;
mod changes;
mod chinook;
mod configuration;
mod hits;
mod invariant;
mod lifecycle;

// Consistency.
mod history;

// SQL.

// Protocol, sessions and login.
