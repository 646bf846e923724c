//! What a benchmark can compare.

use std::fmt;

use serde::Deserialize;

use crate::config::Consistency;

/// What the clients connect to.
#[derive(Deserialize, Clone, Copy, PartialEq, Eq)]
#[serde(try_from = "String")]
pub enum Contestant {
    Backend,
    PgBouncer,
    Pgpool,
    /// A server that does no work, which shows the most that any cache could reach.
    Limit,
    /// accache at the given consistency level, or else at the configuration's.
    Accache(Option<Consistency>),
}

impl TryFrom<String> for Contestant {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let folded = name.to_lowercase();
        let level = folded.strip_prefix("accache:").and_then(Consistency::parse);
        Ok(match folded.as_str() {
            "backend" => Self::Backend,
            "pgbouncer" => Self::PgBouncer,
            "pgpool" | "pgpool-ii" => Self::Pgpool,
            "limit" => Self::Limit,
            other if other == "accache" || level.is_some() => Self::Accache(level),
            _ => {
                return Err(format!(
                    "{name} is not backend, pgbouncer, pgpool, limit, accache or accache:LEVEL"
                ));
            }
        })
    }
}

impl fmt::Display for Contestant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Backend => "backend",
            Self::PgBouncer => "PgBouncer",
            Self::Pgpool => "pgpool-II",
            Self::Limit => "limit",
            Self::Accache(None) => "accache",
            Self::Accache(Some(level)) => return write!(f, "accache:{}", level.name()),
        })
    }
}

impl Contestant {
    /// Whether this is another project's proxy.
    #[expect(clippy::trivially_copy_pass_by_ref, reason = "it is used on iterators")]
    pub fn is_peer(&self) -> bool {
        matches!(self, Self::PgBouncer | Self::Pgpool)
    }
}
