//! Why a statement goes to the backend.

use std::fmt;

/// Why a statement is relayed. Its `Display` words the reason for the user.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reason {
    /// The cache is not running; the text says why.
    Down(String),
    Paused,
    Off,
    Transaction,
    /// The transaction's own writes may have changed this table.
    Written(String),
    NotSelect,
    TooLarge,
    Encoding,
    Syntax(String),
    NoTable,
    NotCached(String),
    Watched(String),
    /// No values could anchor this table.
    NotAnchored(String),
    /// Something that the store might compute differently.
    Unsafe(String),
    /// Something besides the rows of tables that could change the backend's reply.
    Unkeepable(String),
    RowSecurity(String),
    /// A privilege that the role lacks, and that the backend does not check at every execution.
    Privilege(String),
    Value(String),
    /// A value did not probe true. `loads` tells whether this miss starts to load it.
    Incomplete {
        column: String,
        loads: bool,
    },
    Pending(String),
    NotAdmitted,
    /// The store's rules for a time zone have yet to be compared with the backend's.
    ZoneUnknown,
    /// A setting that is on no list differs from its default.
    Setting(String),
    OtherServer,
    Sampled,
    Distrusted,
    Behind,
    Busy,
    Protocol,
    Store(String),
}

impl Reason {
    /// Whether other groups might make the statement a hit. The advisor then knows which.
    pub fn depends_on_groups(&self) -> bool {
        matches!(
            self,
            Self::TooLarge
                | Self::Syntax(_)
                | Self::NoTable
                | Self::NotCached(_)
                | Self::Watched(_)
                | Self::NotAnchored(_)
                | Self::Unsafe(_)
                | Self::RowSecurity(_)
                | Self::Incomplete { loads: false, .. }
        )
    }

    /// What to change, other than the groups, so that the statement can hit.
    pub fn remedy(&self) -> Option<String> {
        match self {
            Self::Setting(name) => Some(format!(
                "reset it, or add harmless_settings = [{name:?}] if it cannot change or refuse a result"
            )),
            _ => None,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(why) => write!(f, "the cache is not serving: {why}"),
            Self::Paused => f.write_str("the cache is paused"),
            Self::Off => f.write_str("accache.consistency is off"),
            Self::Transaction => f.write_str(
                "the transaction has written, locked or failed, or is above READ COMMITTED",
            ),
            Self::Written(table) => write!(f, "the transaction may have written to {table}"),
            Self::NotSelect => f.write_str("it is not a single SELECT"),
            Self::TooLarge => f.write_str("it is too large to analyse"),
            Self::Encoding => {
                f.write_str("its text depends on client_encoding or standard_conforming_strings")
            }
            Self::Syntax(near) => write!(f, "the syntax at {near} is not analysed"),
            Self::NoTable => f.write_str("it reads no cached table"),
            Self::NotCached(table) => write!(f, "{table} is in no cache group"),
            Self::Watched(table) => write!(f, "{table} is only watched"),
            Self::NotAnchored(table) => write!(f, "{table} is not anchored"),
            Self::Unsafe(what) => write!(f, "the store cannot reproduce {what}"),
            Self::Unkeepable(what) => write!(f, "its reply cannot be kept because of {what}"),
            Self::RowSecurity(table) => write!(f, "{table} is under row security"),
            Self::Privilege(what) => write!(f, "the role lacks {what}"),
            Self::Value(column) => write!(f, "the value for {column} cannot be used as a key"),
            Self::Incomplete { column, loads: true } => {
                write!(f, "the value for {column} is not loaded yet")
            }
            Self::Incomplete { column, .. } => write!(f, "the value for {column} is not complete"),
            Self::Pending(column) => write!(f, "it joins through a pending value of {column}"),
            Self::NotAdmitted => {
                f.write_str("the backend has not yet run this shape for this role")
            }
            Self::ZoneUnknown => f.write_str("the rules of its time zone are not loaded yet"),
            Self::Setting(name) => write!(f, "the setting {name} may change the result"),
            Self::OtherServer => f.write_str("the session is on another server than the cache"),
            Self::Sampled => f.write_str("it is a sample, to be compared with the cache's answer"),
            Self::Distrusted => {
                f.write_str("a sample of this shape differed from the backend's answer")
            }
            Self::Behind => f.write_str("the change stream is behind"),
            Self::Busy => f.write_str("its rows are being changed"),
            Self::Protocol => f.write_str("its messages need the backend"),
            Self::Store(why) => write!(f, "the store did not answer: {why}"),
        }
    }
}
