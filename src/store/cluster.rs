//! A throw-away PostgreSQL cluster that runs as our child and dies with us.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::Binaries;
use crate::wire::{Address, Connection};

const SUPERUSER: &str = "accache";
const START_TIMEOUT: Duration = Duration::from_mins(1);

/// A running PostgreSQL server of our own. Dropping it shuts the server down.
pub struct Cluster {
    child: Child,
    port: u16,
    /// The folder of the server's Unix socket. The server trusts every login there, so the only
    /// guard is that nobody but us and the cluster's user can enter this folder.
    sockets: TempDir,
}

/// The user as which to run PostgreSQL if we are root, since it refuses to run as root. `None` if
/// we are not.
pub fn unprivileged_user() -> anyhow::Result<Option<User>> {
    let find =
        || ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).ok().flatten());
    let missing =
        "PostgreSQL does not run as root, and there is no user postgres or nobody to run it as";
    geteuid().is_root().then(|| find().context(missing)).transpose()
}

/// Gives a file or a folder to the cluster's user alone.
pub fn hand_over(folder: &Path) -> anyhow::Result<()> {
    fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
    if let Some(user) = unprivileged_user()? {
        chown(folder, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    Ok(())
}

/// A new folder in `parent` that belongs to the cluster's user.
pub fn private_folder(parent: &Path, prefix: &str) -> anyhow::Result<TempDir> {
    let folder = tempfile::Builder::new().prefix(prefix).tempdir_in(parent);
    let folder =
        folder.with_context(|| format!("cannot create a folder in {}", parent.display()))?;
    hand_over(folder.path())?;
    Ok(folder)
}

/// A command that runs as the cluster's user.
pub fn command(program: impl AsRef<std::ffi::OsStr>) -> anyhow::Result<Command> {
    let mut command = Command::new(program);
    // Our own environment may hold the backend's password, and settings such as PGDATESTYLE.
    let kept = std::env::vars_os()
        .filter(|(name, _)| ["PATH", "LD_LIBRARY_PATH", "LOCPATH"].iter().any(|kept| name == kept));
    command.env_clear().envs(kept).env("LC_ALL", "C").current_dir("/").stdin(Stdio::null());
    if let Some(user) = unprivileged_user()? {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    tie_to_us(&mut command);
    Ok(command)
}

/// Makes a command's process end when we do, and not before.
pub fn tie_to_us(command: &mut Command) {
    // In a process group of its own, the child does not get the terminal's Ctrl-C, so we can stop
    // it when we no longer need it.
    command.process_group(0);
    #[cfg(target_os = "linux")]
    // SAFETY: prctl is async-signal-safe and touches no memory of ours. The signal comes when the
    // spawning thread ends, so clusters are started from threads that last as long as they do.
    unsafe {
        command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGQUIT)?));
    }
}

impl Cluster {
    /// Creates a cluster in `data`, which must be empty and the cluster user's, and starts it. It
    /// listens on a private Unix socket only, unless `settings` say otherwise.
    pub async fn start(
        binaries: &Binaries,
        data: &Path,
        log: &Path,
        port: u16,
        settings: &[String],
    ) -> anyhow::Result<Self> {
        let mut initdb = command(binaries.folder.join("initdb"))?;
        initdb.args([
            "--no-sync",
            "--auth=trust",
            "--locale=C",
            "--encoding=UTF8",
            "--username",
            SUPERUSER,
        ]);
        let output = initdb.arg(data).kill_on_drop(true).output().await;
        let output = output
            .with_context(|| format!("cannot run initdb from {}", binaries.folder.display()))?;
        if !output.status.success() {
            bail!("initdb failed: {}", String::from_utf8_lossy(&output.stderr).trim());
        }
        // A socket's path is limited to about a hundred bytes, and the data folder's may be longer.
        let sockets = private_folder(Path::new("/tmp"), "accache-socket-")?;
        let output =
            File::create(log).with_context(|| format!("cannot write {}", log.display()))?;
        let mut postgres = command(binaries.folder.join("postgres"))?;
        postgres.arg("-D").arg(data).arg("-k").arg(sockets.path()).args([
            "-h",
            "",
            "-p",
            &port.to_string(),
            "-F",
        ]);
        for setting in settings {
            postgres.args(["-c", setting]);
        }
        let child = postgres.stdout(output.try_clone()?).stderr(output).spawn()?;
        let mut cluster = Self { child, port, sockets };
        let deadline = tokio::time::Instant::now() + START_TIMEOUT;
        while Connection::open(&cluster.address("postgres"), &[]).await.is_err() {
            if !cluster.is_running() || tokio::time::Instant::now() > deadline {
                bail!(
                    "PostgreSQL did not start: {}",
                    fs::read_to_string(log).unwrap_or_default().trim()
                );
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(cluster)
    }

    /// The address at which the superuser reaches `database` through the private socket.
    pub fn address(&self, database: &str) -> Address {
        Address::local(&self.sockets.path().to_string_lossy(), self.port, SUPERUSER, database)
    }

    /// Creates a database and its owner, and connects as that owner. It also rewrites `pg_hba.conf`
    /// to admit no other role: if the cluster has a TCP port, anybody on this machine could
    /// otherwise log in as the superuser.
    pub async fn open_database(&self, name: &str, owner: &str) -> anyhow::Result<Connection> {
        let mut admin = Connection::open(&self.address("postgres"), &[]).await?;
        admin.query(&format!("CREATE ROLE {owner} LOGIN REPLICATION")).await?;
        admin.query(&format!("CREATE DATABASE {name} OWNER {owner}")).await?;
        let file = admin.query("SHOW hba_file").await?.concat().concat();
        fs::write(file, format!("local all {owner} trust\nhost all {owner} 127.0.0.1/32 trust\n"))?;
        admin.query("SELECT pg_reload_conf()").await?;
        let mut address = self.address(name);
        address.user = owner.into();
        Connection::open(&address, &[]).await
    }

    pub fn socket_folder(&self) -> PathBuf {
        self.sockets.path().into()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Returns when the server has ended by itself.
    pub async fn ended(&mut self) {
        let _ = self.child.wait().await;
    }

    /// Stops it without a checkpoint, since nothing in it is kept.
    pub async fn stop(mut self) {
        self.quit();
        if tokio::time::timeout(Duration::from_secs(10), self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }

    /// Asks for an immediate shutdown. `SIGCONT` lets even a stopped process act on that.
    fn quit(&self) {
        if let Some(pid) = self.child.id().and_then(|pid| i32::try_from(pid).ok()) {
            let _ = kill(Pid::from_raw(pid), Signal::SIGQUIT);
            let _ = kill(Pid::from_raw(pid), Signal::SIGCONT);
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.quit();
    }
}
