//! The configuration file: reading it, and everything that can be checked without a backend.

mod file;
mod group;
mod invocation;
mod learn;
mod names;
mod pool;
mod print;
mod problem;
mod units;
mod value;
pub mod web;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::ServerConfig;
use toml::Spanned;

pub use group::{FillColumn, Group, Rcc};
pub use invocation::Invocation;
pub use learn::Learn;
pub use names::{ColumnName, TableName, quote, quote_if_needed, quote_literal};
pub use pool::Pool;
pub use print::toml_string;
pub use problem::{Place, Problem, Source, suggest};
pub use units::{format_size, parse_duration};

use crate::wire::{Address, tls};
use value::{count, listen_address, setting};

/// What a read may see. The levels are ordered by what they promise of a hit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consistency {
    Off,
    Eventual,
    Session,
    Strong,
}

impl Consistency {
    pub const CHOICES: &str = "off, eventual, session or strong";

    pub fn parse(text: &str) -> Option<Self> {
        [Self::Off, Self::Eventual, Self::Session, Self::Strong]
            .into_iter()
            .find(|level| level.name().eq_ignore_ascii_case(text.trim()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Eventual => "eventual",
            Self::Session => "session",
            Self::Strong => "strong",
        }
    }
}

/// The checked configuration, with all defaults filled in. `docs/configuration.md` describes its
/// keys.
#[derive(Clone)]
pub struct Config {
    pub source: Source,
    /// What a reload starts from.
    pub invocation: Invocation,
    pub backend: Address,
    pub listen: SocketAddr,
    pub name: String,
    pub consistency: Consistency,
    pub max_staleness: Duration,
    /// The share of hits that go to the backend instead, and are compared.
    pub sample_rate: f64,
    /// Patterns of further settings that the user knows to change no result.
    pub harmless_settings: Vec<String>,
    pub admins: Vec<String>,
    pub max_connections: usize,
    /// Whether a login that needed no password may come from another host.
    pub allow_passwordless: bool,
    pub store: Store,
    pub tls: Option<Tls>,
    /// Where metrics and the dashboard are served.
    pub monitor: Option<SocketAddr>,
    pub web: Option<web::Web>,
    /// It is `None` if each client has a backend connection of its own.
    pub pool: Option<Pool>,
    /// It is `None` if the proxy does not learn.
    pub learn: Option<Learn>,
    /// The written groups, followed by those that have been learned.
    pub groups: Vec<Group>,
    /// Names that tables in several schemas have. The catalog covers them although no group may, so that
    /// sessions which use them read their `search_path`, and the learner finds out which is meant.
    pub noticed: Vec<String>,
}

/// The `[store]` section.
#[derive(Clone)]
pub struct Store {
    pub dir: PathBuf,
    /// A database to use in place of a cluster of our own.
    pub url: Option<Address>,
    /// The folder with `initdb` and `postgres`, if the user chose one.
    pub bin_dir: Option<PathBuf>,
    pub max_size: u64,
    pub memo_size: u64,
}

/// The `[tls]` section, which is about connections from clients.
#[derive(Clone)]
pub struct Tls {
    pub server: Arc<ServerConfig>,
    pub required: bool,
}

impl Config {
    /// Reads the file, if there is one, and lets the flags override it.
    pub fn load(invocation: &Invocation) -> anyhow::Result<Self> {
        let flags = invocation.flags()?;
        let (source, backend) = invocation.read()?;
        let mut config = Self::from_source(&source, backend)?;
        config.invocation = invocation.clone();
        config.listen = flags.listen.unwrap_or(config.listen);
        config.store.max_size = flags.max_size.unwrap_or(config.store.max_size);
        config.monitor = flags.monitor.or(config.monitor);
        config.pool = config.pool.or(invocation.pool.then(Pool::default));
        match &mut config.learn {
            Some(learn) => learn.set_replica_identity |= invocation.set_replica_identity,
            None => anyhow::ensure!(
                !invocation.set_replica_identity,
                "--set-replica-identity is for a proxy that learns\n  help: add [learn] to {}",
                source.path.display()
            ),
        }
        Ok(config)
    }

    /// Checks the text of a file. `backend`, if given, takes the place of the file's backend URL.
    pub fn from_source(source: &Source, backend: Option<String>) -> anyhow::Result<Self> {
        Self::check(source, backend).map_err(|problem| source.report(&[problem]))
    }

    fn check(source: &Source, backend: Option<String>) -> Result<Self, Problem> {
        let file = file::parse(&source.text)?;
        let mut groups: Vec<Group> = Vec::new();
        for (index, group) in file.group.into_iter().enumerate() {
            let group = group::check(group, index)?;
            if groups.iter().any(|other| other.name == group.name) {
                let message = format!("two groups are named {}", group.name);
                return Err(Problem::at(group.place, message, "give each group its own name"));
            }
            groups.push(group);
        }
        let learn = file.learn.map(learn::check).transpose()?;
        let learn = learn.or_else(|| groups.is_empty().then(Learn::default));
        let size = |given, default| {
            let help = "write a size such as \"64MB\" or \"2GB\"";
            setting(given, default, help, units::parse_size)
        };
        Ok(Self {
            backend: backend_address(backend, file.backend)?,
            listen: listen_address(file.listen, "127.0.0.1:6432")?,
            name: setting(
                file.name,
                "accache",
                "use up to 40 letters, digits and underscores, starting with a letter",
                proxy_name,
            )?,
            consistency: setting(
                file.consistency,
                "session",
                &format!("use {}", Consistency::CHOICES),
                Consistency::parse,
            )?,
            max_staleness: setting(
                file.max_staleness,
                "2s",
                "write a time from \"100ms\" to \"1day\"",
                |text| {
                    let allowed = Duration::from_millis(100)..=Duration::from_hours(24);
                    units::parse_duration(text).filter(|time| allowed.contains(time))
                },
            )?,
            sample_rate: sample_rate(file.sample_rate)?,
            harmless_settings: file.harmless_settings,
            admins: file.admins,
            max_connections: count(file.max_connections, "max_connections", 10_000)?,
            allow_passwordless: file.allow_passwordless,
            store: Store {
                dir: source.resolve(file.store.dir.as_deref().unwrap_or(".accache")),
                url: file.store.url.as_ref().map(store_address).transpose()?,
                bin_dir: file.store.bin_dir.map(|dir| source.resolve(&dir)),
                max_size: size(file.store.max_size, "1GB")?,
                memo_size: size(file.store.memo_size, "64MB")?,
            },
            tls: file.tls.map(|given| client_tls(source, &given)).transpose()?,
            monitor: (file.monitor)
                .map(|given| listen_address(given.listen, "127.0.0.1:9432"))
                .transpose()?,
            web: file.web.map(web::check).transpose()?,
            pool: file.pool.map(pool::check).transpose()?,
            learn,
            groups,
            noticed: Vec::new(),
            invocation: Invocation { target: source.path.clone(), ..Invocation::default() },
            source: source.clone(),
        })
    }

    /// The names of all tables that the groups mention or that have been noticed, without their schemas.
    pub fn table_names(&self) -> Vec<String> {
        let mut names: Vec<String> =
            self.groups.iter().flat_map(Group::tables).map(|table| table.name.clone()).collect();
        names.extend(self.noticed.iter().cloned());
        names.sort();
        names.dedup();
        names
    }

    /// Whether replies are kept. A file that neither learns nor watches a table does without.
    pub fn keeps_replies(&self) -> bool {
        self.learn.is_some() || self.groups.iter().any(|group| !group.watch.is_empty())
    }

    /// `wanted`, with a number after it if a group has that name.
    pub fn unused_group_name(&self, wanted: &str) -> String {
        let numbered = (2..=self.groups.len() + 2).map(|number| format!("{wanted}_{number}"));
        let mut names = std::iter::once(wanted.to_owned()).chain(numbered);
        names.find(|name| self.groups.iter().all(|it| it.name != *name)).unwrap_or_default()
    }

    /// The schemas that the groups name.
    pub fn schema_names(&self) -> Vec<String> {
        let tables = self.groups.iter().flat_map(Group::tables);
        let names: BTreeSet<_> = tables.filter_map(|table| table.schema.clone()).collect();
        names.into_iter().collect()
    }
}

fn sample_rate(given: Option<Spanned<f64>>) -> Result<f64, Problem> {
    match given {
        None => Ok(0.0001),
        Some(rate) if (0.0..=1.0).contains(rate.get_ref()) => Ok(rate.into_inner()),
        Some(rate) => {
            let help = "write a share from 0, which is off, to 1, such as 0.0001";
            Err(Problem::at(Place::of(&rate), "sample_rate is out of range", help))
        }
    }
}

/// Checks the proxy's name. It becomes part of a replication slot's name, in which PostgreSQL
/// allows only lower-case letters, digits and underscores.
fn proxy_name(text: &str) -> Option<String> {
    let name = text.trim().to_ascii_lowercase();
    let valid = name.len() <= 40
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    valid.then_some(name)
}

fn backend_address(
    variable: Option<String>,
    written: Option<Spanned<String>>,
) -> Result<Address, Problem> {
    let help = "write backend = \"postgres://user@host:5432/database\", or set ACCACHE_BACKEND";
    let (what, place, url) = match (variable.filter(|url| !url.is_empty()), written) {
        (Some(url), _) => ("ACCACHE_BACKEND", Place(0), url),
        (None, Some(url)) => ("the backend URL", Place::of(&url), url.into_inner()),
        (None, None) => return Err(Problem::at(Place(0), "no backend is given", help)),
    };
    Address::parse(&url)
        .map_err(|why| Problem::at(place, format!("{what} is invalid: {why}"), help))
}

fn store_address(url: &Spanned<String>) -> Result<Address, Problem> {
    let help = "write url = \"postgres://user@host:5432/database\", which names an empty database";
    Address::parse(url.get_ref())
        .map_err(|why| Problem::at(Place::of(url), format!("store.url is invalid: {why}"), help))
}

fn client_tls(source: &Source, given: &Spanned<file::Tls>) -> Result<Tls, Problem> {
    let file::Tls { cert, key, required } = given.get_ref();
    let help = "cert and key name PEM files, relative to this file";
    let server = tls::server(&source.resolve(cert), &source.resolve(key));
    let server = server.map_err(|why| Problem::at(Place::of(given), why, help))?;
    Ok(Tls { server, required: *required })
}
