//! What the command line says about the configuration: a file or only the backend's URL, and flags
//! that take the place of keys. It is kept, so that a reload gives the flags the last word again.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};

use super::problem::Source;
use super::units::parse_size;
use super::value::socket_address;
use crate::wire::Address;

#[derive(Clone, Default)]
pub struct Invocation {
    /// A configuration file, or else a libpq connection string, which may hold a password.
    pub target: PathBuf,
    pub listen: Option<String>,
    pub max_size: Option<String>,
    pub monitor: Option<String>,
    pub pool: bool,
    pub set_replica_identity: bool,
}

/// The flags' values. No error repeats one, since a forgotten value makes the URL take its place.
pub(super) struct Flags {
    pub listen: Option<SocketAddr>,
    pub max_size: Option<u64>,
    pub monitor: Option<SocketAddr>,
}

impl Invocation {
    /// The connection string, if the target is one. Even a mistyped one counts, since the error for a
    /// missing file would print it.
    pub fn url(&self) -> Option<&str> {
        let has_mark = |text: &&str| ["://", "=", "@"].iter().any(|mark| text.contains(mark));
        self.target.to_str().filter(has_mark).filter(|text| !Path::new(text).exists())
    }

    /// The file's text, and the backend that takes the place of its own. A URL stands for an empty file.
    pub(super) fn read(&self) -> anyhow::Result<(Source, Option<String>)> {
        let Some(url) = self.url() else {
            return Ok((Source::read(&self.target)?, std::env::var("ACCACHE_BACKEND").ok()));
        };
        Address::parse(url).map_err(|why| {
            let help = "write postgres://user@host:5432/database, or name a configuration file";
            anyhow!("the argument is no file, and as a URL it is invalid: {why}\n  help: {help}")
        })?;
        Ok((Source { path: PathBuf::new(), text: String::new() }, Some(url.into())))
    }

    pub(super) fn flags(&self) -> anyhow::Result<Flags> {
        let address = |port| format!("an address and a port, such as 127.0.0.1:{port}");
        let size = "a size such as 64MB or 2GB";
        Ok(Flags {
            listen: flag("listen", self.listen.as_deref(), socket_address, &address(6432))?,
            max_size: flag("max-size", self.max_size.as_deref(), parse_size, size)?,
            monitor: flag("monitor", self.monitor.as_deref(), socket_address, &address(9432))?,
        })
    }
}

fn flag<T>(
    name: &str,
    given: Option<&str>,
    parse: fn(&str) -> Option<T>,
    wanted: &str,
) -> anyhow::Result<Option<T>> {
    let invalid = || format!("the value of --{name} is invalid\n  help: write {wanted}");
    given.map(|text| parse(text).with_context(invalid)).transpose()
}
