//! Finding the installed PostgreSQL server programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::anyhow;

const OLDEST: u32 = 14;

/// Folders whose subfolders are installations, in Debian, the RPM builds, Alpine and Homebrew.
const PARENTS: [&str; 5] =
    ["/usr/lib/postgresql", "/usr", "/usr/libexec", "/opt/homebrew/opt", "/usr/local/opt"];

/// An installation of PostgreSQL: the folder with `initdb` and `postgres`, and their major version.
#[derive(Clone)]
pub struct Binaries {
    pub folder: PathBuf,
    pub major: u32,
}

impl Binaries {
    /// The installation in `chosen` or `ACCACHE_PG_BIN`; else the one of the `preferred` major
    /// version; else the newest.
    pub fn find(chosen: Option<&Path>, preferred: Option<u32>) -> anyhow::Result<Self> {
        let variable = std::env::var_os("ACCACHE_PG_BIN").filter(|folder| !folder.is_empty());
        let chosen = chosen.map(PathBuf::from).or(variable.map(PathBuf::from));
        let place =
            chosen.as_ref().map(|folder| format!(" in {}", folder.display())).unwrap_or_default();
        let found = chosen
            .map_or_else(candidates, |folder| vec![folder])
            .into_iter()
            .filter_map(Self::in_folder);
        found.max_by_key(|found| (Some(found.major) == preferred, found.major)).ok_or_else(|| {
            anyhow!(
                "found no PostgreSQL server programs (initdb and postgres, version {OLDEST} or later){place}\n  \
                 help: install them, or set store.bin_dir to their folder\n        \
                 Debian, Ubuntu: sudo apt-get install postgresql\n        \
                 Fedora:         sudo dnf install postgresql-server postgresql-contrib\n        \
                 macOS:          brew install postgresql@17"
            )
        })
    }

    fn in_folder(folder: PathBuf) -> Option<Self> {
        let folder =
            std::path::absolute(folder).ok().filter(|folder| folder.join("initdb").is_file())?;
        let output = Command::new(folder.join("postgres")).arg("--version").output().ok()?;
        // The output reads like `postgres (PostgreSQL) 15.4 (Debian 15.4-1)`.
        let text = String::from_utf8(output.stdout).ok()?;
        let major = text
            .split(|c: char| !c.is_ascii_digit())
            .find(|part| !part.is_empty())?
            .parse()
            .ok()?;
        (major >= OLDEST).then_some(Self { folder, major })
    }
}

/// The folders that may hold an installation: the usual places, and those on `PATH`.
fn candidates() -> Vec<PathBuf> {
    let children = PARENTS
        .into_iter()
        .flat_map(std::fs::read_dir)
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let named = |path: &PathBuf| {
        ["postgresql", "pgsql"].iter().any(|name| path.to_string_lossy().contains(name))
    };
    let installed = children.filter(named).flat_map(|path| [path.join("bin"), path]);
    let path = std::env::var_os("PATH").unwrap_or_default();
    installed.chain(["/usr/local/pgsql/bin".into()]).chain(std::env::split_paths(&path)).collect()
}
