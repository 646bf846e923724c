//! The `[web]` section.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use hyper::Uri;
use serde::Deserialize;
use toml::Spanned;

use super::value::{listen_address, setting};
use super::{Place, Problem, TableName, units};

type List = Vec<Spanned<String>>;

/// The section as it is written, with the place of each value.
#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Written {
    listen: Option<Spanned<String>>,
    role: Option<Spanned<String>>,
    tables: List,
    ttl: Option<Spanned<String>>,
    margin: Option<Spanned<String>>,
    purge: List,
    origins: List,
    expected_changes: Option<Spanned<i64>>,
    false_positive_rate: Option<Spanned<f64>>,
    connections: Option<Spanned<i64>>,
}

/// The checked settings of the HTTP row tier.
#[derive(Clone, PartialEq)]
pub struct Web {
    pub listen: SocketAddr,
    pub role: Placed<String>,
    pub tables: Vec<Placed<TableName>>,
    /// How long HTTP caches may keep a reply. It is in whole seconds, as `max-age` is.
    pub ttl: Duration,
    /// How much longer than the TTL a change stays in the sketch, for replies in flight.
    pub margin: Duration,
    /// The HTTP caches that are told to purge a changed row.
    pub purge: Vec<Origin>,
    /// The origins that CORS allows, as browsers write them in the `Origin` header, or `*` for all.
    pub origins: Vec<String>,
    /// How many rows are expected to change within the TTL and the margin.
    pub expected_changes: u32,
    pub false_positive_rate: f64,
    /// How many anonymous reads run at once.
    pub connections: u32,
}

/// A value with its place in the file, for errors that are found later, against the backend.
/// Equality ignores the place, so a value that has only moved does not count as changed.
#[derive(Clone)]
pub struct Placed<T>(pub T, pub Place);

impl<T: PartialEq> PartialEq for Placed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// The scheme, host and port of an HTTP server.
#[derive(Clone, PartialEq, Eq)]
pub struct Origin {
    pub tls: bool,
    /// A name or an address, in brackets if that is IPv6.
    pub host: String,
    pub port: u16,
}

impl Origin {
    fn parse(text: &str) -> Option<Self> {
        let uri: Uri = text.trim().to_ascii_lowercase().parse().ok()?;
        let tls = ["http", "https"].iter().position(|known| uri.scheme_str() == Some(known))? == 1;
        let host = uri.host().filter(|host| !host.is_empty() && !host.contains('*'))?;
        let port = match uri.authority()?.as_str().strip_prefix(host)? {
            "" => Self::default_port(tls),
            rest => rest.strip_prefix(':')?.parse().ok()?,
        };
        (uri.path() == "/" && uri.query().is_none()).then(|| Self { tls, host: host.into(), port })
    }

    fn default_port(tls: bool) -> u16 {
        if tls { 443 } else { 80 }
    }

    /// The value of a `Host` header.
    pub fn authority(&self) -> String {
        let Self { tls, host, port } = self;
        if *port == Self::default_port(*tls) { host.clone() } else { format!("{host}:{port}") }
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "http{}://{}", if self.tls { "s" } else { "" }, self.authority())
    }
}

/// Checks the section and fills in its defaults.
pub fn check(written: Spanned<Written>) -> Result<Web, Problem> {
    let place = Place::of(&written);
    let written = written.into_inner();
    let role = written.role.filter(|role| !role.get_ref().is_empty()).ok_or_else(|| {
        let help =
            "name the role whose privileges anonymous reads have, as in role = \"web_reader\"";
        Problem::at(place, "[web] has no role", help)
    })?;
    if written.tables.is_empty() {
        let help = "list the tables to serve, as in tables = [\"film\"]";
        return Err(Problem::at(place, "[web] has no tables", help));
    }
    let table = |text: &Spanned<String>| {
        let name = setting(Some(text.clone()), "", "write table or schema.table", TableName::parse);
        Ok(Placed(name?, Place::of(text)))
    };
    let seconds = |given, default| {
        setting(given, default, "write whole seconds, from \"1s\" to \"1day\"", |text| {
            let allowed = |time: &Duration| (1..=86_400).contains(&time.as_secs());
            units::parse_duration(text).filter(|time| allowed(time) && time.subsec_nanos() == 0)
        })
    };
    let cache = |text| {
        let help = "write the cache's scheme, host and port, such as \"http://127.0.0.1:6081\"";
        setting(Some(text), "", help, Origin::parse)
    };
    let origin = |text| {
        let help = "write a scheme and a host, such as \"https://example.com\", or \"*\" for all";
        setting(Some(text), "", help, |text| match text.trim() {
            "*" => Some("*".into()),
            text => Origin::parse(text).map(|origin| origin.to_string()),
        })
    };
    Ok(Web {
        listen: listen_address(written.listen, "127.0.0.1:8080")?,
        role: Placed(role.get_ref().clone(), Place::of(&role)),
        tables: written.tables.iter().map(table).collect::<Result<_, _>>()?,
        ttl: seconds(written.ttl, "60s")?,
        margin: seconds(written.margin, "5s")?,
        purge: written.purge.into_iter().map(cache).collect::<Result<_, _>>()?,
        origins: written.origins.into_iter().map(origin).collect::<Result<_, _>>()?,
        expected_changes: number(written.expected_changes, 10_000, 1..=1_000_000)?,
        false_positive_rate: rate(written.false_positive_rate)?,
        connections: number(written.connections, 8, 2..=256)?,
    })
}

fn number(
    given: Option<Spanned<i64>>,
    default: u32,
    allowed: RangeInclusive<u32>,
) -> Result<u32, Problem> {
    let Some(given) = given else { return Ok(default) };
    u32::try_from(*given.get_ref()).ok().filter(|number| allowed.contains(number)).ok_or_else(
        || {
            let help = format!("use a number from {} to {}", allowed.start(), allowed.end());
            Problem::at(Place::of(&given), format!("{} is out of range", given.get_ref()), help)
        },
    )
}

fn rate(given: Option<Spanned<f64>>) -> Result<f64, Problem> {
    let Some(given) = given else { return Ok(0.01) };
    Some(*given.get_ref()).filter(|rate| (0.0001..=0.5).contains(rate)).ok_or_else(|| {
        let help = "use a fraction from 0.0001 to 0.5, such as 0.01 for one in a hundred";
        Problem::at(Place::of(&given), format!("{} is out of range", given.get_ref()), help)
    })
}

#[cfg(test)]
mod tests {
    use super::Origin;

    #[test]
    fn origins_are_written_as_browsers_send_them() {
        for (written, read) in [
            ("HTTPS://Example.com:443/", Some("https://example.com")),
            ("http://[::1]:6081", Some("http://[::1]:6081")),
            ("example.com", None),
            ("ftp://example.com", None),
            ("http://example.com/path", None),
            ("http://example.com:99999", None),
            ("http://user@example.com", None),
            ("https://*.example.com", None),
        ] {
            assert_eq!(Origin::parse(written).map(|origin| origin.to_string()).as_deref(), read);
        }
    }
}
