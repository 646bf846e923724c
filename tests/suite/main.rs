//! Black-box tests: the `accache` program in front of real PostgreSQL clusters.
//!
//! Each test starts and stops its own. `ACCACHE_TEST_BACKEND_BIN` chooses the backend's
//! installation and `ACCACHE_PG_BIN` the store's; both default to the newest installed.
//! `ACCACHE_TEST_POOL=1` turns the pool on in every proxy.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod admin;
mod changes;
mod chinook;
mod configuration;
mod consistency;
mod faults;
mod harness;
mod history;
mod hits;
mod invariant;
mod kept;
mod learning;
mod lifecycle;
mod monitor;
mod operation;
mod pool;
mod sessions;
mod setup;
mod sql;
mod web;
