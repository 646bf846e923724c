//! accache: a PostgreSQL proxy that caches rows, and proves by constraints that they answer a query.
//!
//! `docs/architecture.md` explains the method. Each module below uses only those after it:
//! `cli`, `bench`, `server`, `web`, `monitor`, `session`, `admin`, `router`, `proxy`, `pool`,
//! `roster`, `upkeep`, `cache`, `store`, `sql`, `group`, `catalog`, `config`, `wire`.

mod admin;
mod advisor;
mod bench;
mod cache;
mod catalog;
mod cli;
mod config;
mod group;
mod learner;
mod monitor;
mod pool;
mod proxy;
mod roster;
mod router;
mod server;
mod session;
mod sql;
mod store;
mod upkeep;
mod web;
mod wire;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    match cli::run() {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            std::process::ExitCode::FAILURE
        }
    }
}
