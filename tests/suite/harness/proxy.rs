//! A running `accache serve`. Any test fails if its log shows a panic.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::backend::{open_folder, signal, tool};
use super::{Backend, Client, eventually, wait_until};

pub struct Proxy {
    pub port: u16,
    pub process: Child,
    pub folder: TempDir,
}

/// The program, in `folder`, whatever the environment says of backends.
pub fn accache(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_accache"));
    command.current_dir(folder).env_remove("ACCACHE_BACKEND");
    command
}

/// Whether `ACCACHE_TEST_POOL=1` has turned the pool on in every proxy.
pub fn is_pooled() -> bool {
    std::env::var_os("ACCACHE_TEST_POOL").is_some_and(|value| value == "1")
}

/// The flag for `accache serve` if [`is_pooled`]. It also covers a file that a test writes itself.
pub fn pool_flag() -> Option<&'static str> {
    is_pooled().then_some("--pool")
}

/// A field of `/proc/PID/status`, without its unit.
pub fn process_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    value.split_whitespace().next().map(Into::into)
}

pub fn is_running(pid: u32) -> bool {
    // A process whose parent has died may be left unreaped in a container.
    process_field(pid, "State").is_some_and(|state| state != "Z")
}

impl Proxy {
    /// Starts a proxy and waits until it serves. `config` is all of the file but `backend` and `listen`.
    #[track_caller]
    pub fn start(backend: &str, config: &str) -> Self {
        let proxy = Self::spawn(open_folder(), backend, config);
        proxy.wait_for("serving");
        proxy
    }

    /// Starts a proxy in `folder`, and waits only until it listens.
    #[track_caller]
    pub fn spawn(folder: TempDir, backend: &str, config: &str) -> Self {
        write_config(folder.path(), backend, config);
        Self::serve(folder, &[])
    }

    /// Runs `accache serve` with these arguments in `folder`, and waits until it listens.
    #[track_caller]
    pub fn serve(folder: TempDir, arguments: &[&str]) -> Self {
        let log = File::create(folder.path().join("log")).unwrap();
        let mut command = accache(folder.path());
        let pool = pool_flag().filter(|flag| !arguments.contains(flag));
        let process = command.arg("serve").args(arguments).args(pool).stderr(log).spawn().unwrap();
        let mut proxy = Self { port: 0, process, folder };
        proxy.port = eventually(|| {
            let log = proxy.log();
            assert!(proxy.process.try_wait().unwrap().is_none(), "the proxy has ended: {log}");
            let port = log
                .split_once("listening on 127.0.0.1:")
                .and_then(|(_, rest)| rest.split_once('\n')?.0.parse().ok());
            port.ok_or(log)
        });
        proxy
    }

    /// Stops it as Ctrl-C does.
    pub fn stop(&mut self) {
        signal(self.process.id(), Signal::SIGINT);
        self.process.wait().unwrap();
    }

    /// Replaces its file by one as for [`Self::start`], and has it reloaded.
    #[track_caller]
    pub fn reconfigure(&self, backend: &str, config: &str) {
        write_config(self.folder.path(), backend, config);
        self.admin().run("CACHE RELOAD");
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// The default `store.dir`.
    pub fn store_dir(&self) -> PathBuf {
        self.folder.path().join(".accache")
    }

    /// Runs SQL in the store as its superuser, and returns what psql prints.
    pub fn in_store(&self, sql: &str) -> Result<String, String> {
        let mut psql = tool("psql", 5432);
        psql.env("PGHOST", self.store_dir().join("socket"));
        let output = psql.args(["-qAtU", "accache", "-d", "cache", "-c", sql]).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// Its memory in KiB: `VmRSS` for now, or `VmHWM` for the peak.
    pub fn memory(&self, field: &str) -> usize {
        process_field(self.process.id(), field).unwrap().parse().unwrap()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port, "app", "db")
    }

    pub fn admin(&self) -> Client {
        Client::connect(self.port, "postgres", "db")
    }

    /// One value of `SHOW CACHE STATUS`, or nothing if it has no such row.
    pub fn status(&self, name: &str) -> String {
        status(&mut self.client(), name)
    }

    /// The `uncached` rows of `SHOW CACHE STATUS`, one a line.
    pub fn uncached(&self) -> String {
        let rows = self.client().run("SHOW CACHE STATUS").into_iter();
        rows.filter(|row| row[0] == "uncached").map(|row| row[1].clone() + "\n").collect()
    }

    /// What `accache check` prints for its configuration, which must pass.
    #[track_caller]
    pub fn check(&self) -> String {
        let output = accache(self.folder.path()).arg("check").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Fails if the cache has had to start again.
    #[track_caller]
    pub fn assert_never_restarted(&self) {
        assert!(!self.log().contains("relaying everything"), "{}", self.log());
    }

    pub fn count(&self, name: &str) -> u64 {
        self.status(name).parse().unwrap()
    }

    /// Waits for a `state` of `SHOW CACHE STATUS`.
    #[track_caller]
    pub fn wait_for(&self, state: &str) {
        let mut client = eventually(|| Client::try_connect(self.port, "app", "db", &[]));
        eventually(|| {
            let status = client.run("SHOW CACHE STATUS");
            (status[0][1] == state)
                .then_some(())
                .ok_or_else(|| format!("{status:?}\n{}", self.log()))
        });
    }

    /// Waits until all that misses have asked for is loaded.
    #[track_caller]
    pub fn wait_for_fills(&self) {
        let mut admin = self.admin();
        // The writer answers this after the wishes that came before it.
        admin.query("SHOW CACHE VALUES");
        wait_until("no value is pending", || status(&mut admin, "pending") == "0");
    }

    /// Waits until the cache has all that the backend has committed, changes of the schema included.
    #[track_caller]
    pub fn catch_up(&self, backend: &Backend) {
        backend.ask("SELECT pg_logical_emit_message(true, 'test', '')");
        let (start, mut client) = (std::time::Instant::now(), self.client());
        wait_until("a heartbeat from after now has passed", || {
            let elapsed = start.elapsed().as_millis();
            status(&mut client, "lag_ms").parse().is_ok_and(|lag: u128| lag + 1 < elapsed)
        });
    }
}

fn write_config(folder: &Path, backend: &str, config: &str) {
    let pool = if is_pooled() && !config.contains("[pool]") { "\n[pool]\n" } else { "" };
    let text = format!("backend = {backend:?}\nlisten = \"127.0.0.1:0\"\n{config}{pool}");
    fs::write(folder.join("accache.toml"), text).unwrap();
}

fn status(client: &mut Client, name: &str) -> String {
    client
        .run("SHOW CACHE STATUS")
        .into_iter()
        .find(|row| row[0] == name)
        .map(|mut row| row.remove(1))
        .unwrap_or_default()
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            signal(self.process.id(), Signal::SIGINT);
            signal(self.process.id(), Signal::SIGCONT);
            self.process.wait().unwrap();
        }
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
