//! `learned.json`, from which a restarted proxy goes on where it had stopped.
//!
//! It has the names of tables and columns, and counts, but no statement and no value. It is only a
//! hint: the groups in it are checked against the backend like any others.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::evidence::Tally;
use crate::advisor::Choice;
use crate::sql::Footprint;

const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
pub struct Saved {
    /// The `include` and `exclude` patterns under which the choice was made.
    pub patterns: [Vec<String>; 2],
    pub choice: Choice,
    pub evidence: Vec<(Arc<Footprint>, Tally)>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    contents: T,
}

impl Saved {
    /// A missing file gives nothing. So does one that cannot be read, which is then moved aside, since
    /// it may be a later release's.
    pub fn read(file: &Path) -> Self {
        let parse = |bytes: Vec<u8>| match serde_json::from_slice(&bytes)? {
            Versioned { version: VERSION, contents } => Ok(contents),
            Versioned { version, .. } => anyhow::bail!("it has the unknown version {version}"),
        };
        let error = match std::fs::read(file) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Self::default(),
            read => match read.map_err(anyhow::Error::from).and_then(parse) {
                Ok(saved) => return saved,
                Err(error) => error,
            },
        };
        let aside = file.with_extension("json.old");
        let _ = std::fs::rename(file, &aside);
        tracing::warn!(
            "cannot read {} ({error}), so learning starts afresh; it is now {}, and may be deleted",
            file.display(),
            aside.display()
        );
        Self::default()
    }

    pub fn write(&self, file: &Path) -> anyhow::Result<()> {
        let bytes = serde_json::to_vec(&Versioned { version: VERSION, contents: self })?;
        crate::store::replace_file(file, &bytes)
    }
}
