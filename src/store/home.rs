//! The folder `store.dir`, and the life of the cluster in it.
//!
//! | Entry | Is |
//! |---|---|
//! | `accache.lock` | Marks the folder as ours, and is locked while a proxy uses it. |
//! | `data` | The cluster, or a link to it if the cluster's user cannot get here. |
//! | `socket` | A link to the folder of its socket. |
//! | `postgres.log` | Its log. |
//! | `hottest.json` | The fill values to load again after a restart. |
//! | `learned.json` | What the proxy has learned. |

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::Binaries;
use super::cluster::{self, Cluster};

const LOCK: &str = "accache.lock";

/// The start of the name of every folder that we create outside `store.dir`.
const PREFIX: &str = "accache-";

/// The folder `store.dir`, locked for this process. Dropping it removes the cluster's files.
pub struct Home {
    folder: PathBuf,
    _lock: File,
}

impl Home {
    /// Whether a proxy has marked the folder as a store's.
    pub fn is_in(folder: &Path) -> bool {
        folder.join(LOCK).exists()
    }

    /// Takes the folder for this process. It must be new, empty, or ours from before.
    pub fn claim(folder: &Path) -> anyhow::Result<Self> {
        let shown = folder.display();
        let help = "help: set store.dir to another folder";
        let unusable = || {
            format!("cannot use {shown} for the store; set store.dir to a folder that is writable")
        };
        fs::create_dir_all(folder).with_context(unusable)?;
        let foreign = |entry: std::io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| entry.file_name() != "lost+found")
        };
        if !Self::is_in(folder) && fs::read_dir(folder).with_context(unusable)?.any(foreign) {
            bail!("{shown} holds files that are not a store's\n  {help}, which is new or empty");
        }
        let lock = File::create(folder.join(LOCK)).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another accache is using the store in {shown}\n  {help}")
            }
            other => other.with_context(unusable)?,
        }
        Ok(Self { folder: folder.canonicalize()?, _lock: lock })
    }

    /// The path of the file with the fill values to load again after a restart.
    pub fn hottest(&self) -> PathBuf {
        self.folder.join("hottest.json")
    }

    /// The path of the file with what the proxy has learned.
    pub fn learned(&self) -> PathBuf {
        self.folder.join("learned.json")
    }

    /// Starts a new, empty store in place of whatever was here.
    pub async fn start_store(&self, binaries: &Binaries, max_size: u64) -> anyhow::Result<Cluster> {
        let settings = [
            &format!("shared_buffers={}MB", (max_size >> 22).clamp(32, 8192)),
            // Crash recovery empties unlogged tables, while our index in memory would still take
            // their rows to be there. So after a crash the server must stay down.
            "restart_after_crash=off",
            "wal_level=minimal",
            "max_wal_senders=0",
            "max_wal_size=64MB",
            "min_wal_size=32MB",
            "synchronous_commit=off",
            "full_page_writes=off",
            "max_connections=200",
            "max_parallel_workers_per_gather=0",
            "jit=off",
            "random_page_cost=1.1",
            "autovacuum_naptime=5s",
            "autovacuum_vacuum_cost_delay=0",
            "update_process_title=off",
            // The store must not log a client's failed query, since its values may be confidential.
            // The query is then relayed, and the backend logs it by its own rules.
            "log_min_messages=fatal",
            "log_min_error_statement=panic",
        ];
        self.start(binaries, &settings.map(String::from)).await
    }

    /// Starts a new cluster with these settings in place of whatever was here.
    pub async fn start(&self, binaries: &Binaries, settings: &[String]) -> anyhow::Result<Cluster> {
        self.start_on(binaries, 5432, settings).await
    }

    /// Like [`Self::start`], with a port number of the caller's choice.
    pub async fn start_on(
        &self,
        binaries: &Binaries,
        port: u16,
        settings: &[String],
    ) -> anyhow::Result<Cluster> {
        self.clear().with_context(|| format!("cannot clear {}", self.folder.display()))?;
        let mut data = self.folder.join("data");
        if self.is_reachable().await? {
            fs::create_dir(&data)?;
            cluster::hand_over(&data)?;
        } else {
            // The cluster's user cannot enter our folder, which happens if that is under `/root`.
            // We must not loosen the permissions of the user's folders, so the data goes into a
            // temporary folder, and `data` becomes a link to it.
            let parent = Some(Path::new("/var/tmp"))
                .filter(|path| path.is_dir())
                .unwrap_or(Path::new("/tmp"));
            let elsewhere = cluster::private_folder(parent, PREFIX)?.keep();
            symlink(&elsewhere, &data)?;
            data = elsewhere;
        }
        let cluster =
            Cluster::start(binaries, &data, &self.folder.join("postgres.log"), port, settings)
                .await?;
        symlink(cluster.socket_folder(), self.folder.join("socket"))?;
        Ok(cluster)
    }

    /// Whether the cluster's user can enter the folder.
    async fn is_reachable(&self) -> anyhow::Result<bool> {
        Ok(cluster::unprivileged_user()?.is_none()
            || cluster::command("test")?.arg("-x").arg(&self.folder).status().await?.success())
    }

    /// Removes all that we have put in the folder, and the folder too if nothing else is there.
    pub fn remove(self) -> anyhow::Result<()> {
        self.clear()?;
        let others = ["learned.json.old", "postgres.log", LOCK].map(|name| self.folder.join(name));
        for file in [self.hottest(), self.learned()].into_iter().chain(others) {
            if file.exists() {
                fs::remove_file(file)?;
            }
        }
        let _ = fs::remove_dir(&self.folder);
        Ok(())
    }

    /// Removes the cluster's files.
    pub fn clear(&self) -> anyhow::Result<()> {
        let owner =
            cluster::unprivileged_user()?.map_or_else(nix::unistd::geteuid, |user| user.uid);
        for entry in ["data", "socket"].map(|name| self.folder.join(name)) {
            if let Ok(target) = fs::read_link(&entry) {
                // A reboot may have cleared the temporary folder, and somebody else may have taken
                // the name since. So we remove the target only if it has our prefix and our owner.
                let named = target
                    .file_name()
                    .is_some_and(|name| name.to_string_lossy().starts_with(PREFIX));
                if named
                    && target.symlink_metadata().is_ok_and(|found| found.uid() == owner.as_raw())
                {
                    fs::remove_dir_all(target)?;
                }
                fs::remove_file(entry)?;
            } else if entry.exists() {
                fs::remove_dir_all(entry)?;
            }
        }
        Ok(())
    }
}

/// Writes a file so that a crash leaves either the old or the new one. It can be read only by its
/// owner, since keys can be personal data.
pub fn replace_file(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let mut new = tempfile::NamedTempFile::new_in(path.parent().context("no folder")?)?;
    new.write_all(bytes)?;
    Ok(new.persist(path).map(drop)?)
}

impl Drop for Home {
    fn drop(&mut self) {
        if let Err(error) = self.clear() {
            tracing::warn!("cannot remove the store in {}: {error}", self.folder.display());
        }
    }
}
