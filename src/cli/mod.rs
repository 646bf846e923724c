//! The command line.

mod bench;
mod check;
mod demo;
mod init;
mod interruption;
mod serve;
mod uninstall;

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::{Args, Parser};
use tracing_subscriber::EnvFilter;

use crate::config::{Config, Invocation};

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
    /// Print a configuration with cache groups for the backend's past statements, or its keys.
    Init {
        /// The backend, as postgres://user@host:5432/database.
        url: String,
        /// A column whose values are loaded on demand. Without any, some are proposed.
        #[arg(long, value_name = "TABLE.COLUMN")]
        fill: Vec<String>,
    },
    /// Validate a configuration against the backend, and change nothing.
    Check(Setup),
    /// Run a workload directly and through the cache, and report both.
    Bench(bench::Arguments),
    /// Run the proxy. Given only a URL, it learns what to cache.
    Serve(Setup),
    /// Undo what the proxy has done to the backend, and remove the store.
    Uninstall(Target),
}

#[derive(Args)]
struct Target {
    /// A configuration file, or the backend, as postgres://user@host:5432/database.
    #[arg(value_name = "FILE|URL", default_value = "accache.toml")]
    target: PathBuf,
}

#[derive(Args)]
struct Setup {
    #[command(flatten)]
    target: Target,
    /// Where clients connect [default: 127.0.0.1:6432].
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// How much to cache, such as 512MB [default: 1GB].
    #[arg(long, value_name = "SIZE")]
    max_size: Option<String>,
    /// Serve metrics and the dashboard here, such as 127.0.0.1:9432.
    #[arg(long, value_name = "HOST:PORT")]
    monitor: Option<String>,
    /// Let clients share backend connections.
    #[arg(long)]
    pool: bool,
    /// Allow altering tables that have no primary key, so that they can be learned.
    #[arg(long)]
    set_replica_identity: bool,
}

impl Target {
    fn load(self) -> anyhow::Result<Config> {
        Config::load(&Invocation { target: self.target, ..Invocation::default() })
    }
}

impl Setup {
    fn load(self) -> anyhow::Result<Config> {
        let Self {
            target: Target { target },
            listen,
            max_size,
            monitor,
            pool,
            set_replica_identity,
        } = self;
        Config::load(&Invocation { target, listen, max_size, monitor, pool, set_replica_identity })
    }
}

pub fn run() -> anyhow::Result<()> {
    let command = Command::parse();
    start_logs(if matches!(command, Command::Serve(_)) { "info" } else { "warn" })?;
    // This thread reloads and learns, and its blocking threads analyse statements for that.
    // Sessions and the upkeep have threads of their own.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.thread_stack_size(crate::sql::STACK_SIZE).enable_all().build()?.block_on(async {
        match command {
            Command::Demo { tour } => Box::pin(demo::run(tour)).await,
            Command::Init { url, fill } => init::run(&url, &fill).await,
            Command::Uninstall(target) => uninstall::run(&target.load()?).await,
            Command::Check(setup) => check::run(&setup.load()?).await,
            Command::Bench(arguments) => bench::run(&arguments).await,
            Command::Serve(setup) => Box::pin(serve::run(setup.load()?)).await,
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
