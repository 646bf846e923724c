//! The command line.

mod bench;
mod check;
mod demo;
mod init;
mod interruption;
mod serve;
mod statistics;
mod uninstall;

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::config::Config;

/// A PostgreSQL proxy that caches rows, and proves by constraints that they answer a query.
#[derive(Parser)]
#[command(name = "accache", version)]
enum Command {
    /// Start a sample database behind a slow link, with a cache in front, and show a tour.
    Demo {
        /// Exit after the tour.
        #[arg(long)]
        tour: bool,
    },
    /// Print a configuration whose cache groups follow the backend's foreign keys.
    Init {
        /// The backend, as postgres://user@host:5432/database.
        url: String,
        /// A column whose values are loaded on demand. Without any, some are proposed.
        #[arg(long, value_name = "TABLE.COLUMN")]
        fill: Vec<String>,
    },
    /// Validate a configuration against the backend, and change nothing.
    Check {
        #[arg(default_value = "accache.toml")]
        config: PathBuf,
    },
    /// Run a workload directly and through the cache, and report both.
    Bench(bench::Arguments),
    /// Run the proxy.
    Serve {
        #[arg(default_value = "accache.toml")]
        config: PathBuf,
    },
    /// Remove the publication from the backend, and the store.
    Uninstall {
        #[arg(default_value = "accache.toml")]
        config: PathBuf,
    },
}

pub fn run() -> anyhow::Result<()> {
    let command = Command::parse();
    start_logs(if matches!(command, Command::Serve { .. }) { "info" } else { "warn" })?;
    // This thread only accepts connections. Sessions and the upkeep have threads of their own.
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        match command {
            Command::Demo { tour } => demo::run(tour).await,
            Command::Init { url, fill } => init::run(&url, &fill).await,
            Command::Uninstall { config } => uninstall::run(&Config::load(&config)?).await,
            Command::Check { config } => check::run(&Config::load(&config)?).await,
            Command::Bench(arguments) => bench::run(&arguments).await,
            Command::Serve { config } => serve::run(Config::load(&config)?).await,
        }
    })
}

fn start_logs(level: &str) -> anyhow::Result<()> {
    let filter = EnvFilter::try_from_env("ACCACHE_LOG")
        .unwrap_or_else(|_| format!("accache={level}").into());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    let logs = logs.with_writer(std::io::stderr);
    match std::env::var("ACCACHE_LOG_FORMAT").unwrap_or_default().to_ascii_lowercase().trim() {
        "" | "text" => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        "json" => logs.json().flatten_event(true).init(),
        other => anyhow::bail!("ACCACHE_LOG_FORMAT is {other:?}\n  help: use text or json"),
    }
    Ok(())
}
