//! A PostgreSQL cluster for one test.
//!
//! Its database `db` belongs to the role `app`, as which clients log in. The proxy logs in as the
//! superuser `postgres`, so `pg_stat_statements` tells the two apart.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;

use super::{Client, eventually};

pub struct Backend {
    pub port: u16,
    server: Option<Child>,
    admin: Mutex<Option<Client>>,
    pub folder: TempDir,
}

/// The folder of the backend's programs.
pub fn bin_dir() -> PathBuf {
    let debian = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path().join("bin"));
    let installed = || debian.filter(|folder| folder.join("initdb").exists()).max();
    let on_path = || {
        std::env::split_paths(&std::env::var_os("PATH")?)
            .find(|folder| folder.join("initdb").exists())
    };
    let chosen = std::env::var_os("ACCACHE_TEST_BACKEND_BIN").map(PathBuf::from);
    chosen
        .or_else(installed)
        .or_else(on_path)
        .expect("PostgreSQL is not installed; `make test` installs it")
}

/// The folder of the store's programs, if it is not the backend's.
pub fn other_installation() -> Option<PathBuf> {
    std::env::var_os("ACCACHE_PG_BIN").map(PathBuf::from).filter(|store| *store != bin_dir())
}

/// The major version of the installation in `folder`.
pub fn major(folder: &Path) -> u32 {
    let output = Command::new(folder.join("postgres")).arg("--version").output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    text.split(|c: char| !c.is_ascii_digit()).find_map(|part| part.parse().ok()).unwrap()
}

/// A client program such as `psql` or `pgbench`, aimed at `db` on `port` as `app`.
pub fn tool(name: &str, port: u16) -> Command {
    let own = bin_dir().join(name);
    let mut command = Command::new(if own.exists() { own } else { name.into() });
    command.envs([
        ("PGHOST", "127.0.0.1"),
        ("PGUSER", "app"),
        ("PGDATABASE", "db"),
        ("PSQLRC", "/dev/null"),
    ]);
    command.env("PGPORT", port.to_string());
    command
}

/// A port that was free a moment ago, and that this process has not handed out before.
pub fn free_port() -> u16 {
    static USED: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut used = USED.lock().unwrap();
    // Below the range from which the system picks the ports of outgoing connections.
    let mut ports = std::iter::repeat_with(|| fastrand::u16(12_000..32_000));
    let port = ports
        .find(|&port| !used.contains(&port) && TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap();
    used.push(port);
    port
}

/// A temporary folder that every user can enter.
pub fn open_folder() -> TempDir {
    let folder = tempfile::Builder::new().prefix("accache-test-").tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    folder
}

pub fn signal(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

fn owner() -> Option<User> {
    let find =
        || ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).unwrap()).unwrap();
    geteuid().is_root().then(find)
}

/// Gives a file to the user that the backend runs as.
pub fn hand_over(path: &Path) {
    if let Some(user) = owner() {
        chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
    }
}

fn server_command(name: &str) -> Command {
    let mut command = Command::new(bin_dir().join(name));
    command.current_dir("/").env("LC_ALL", "C").stdin(Stdio::null());
    if let Some(user) = owner() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command
}

impl Backend {
    /// Starts a cluster, and runs `schema` as `app`.
    pub fn start(schema: &str) -> Self {
        Self::with_settings("", schema)
    }

    /// `settings` are lines for `postgresql.conf`.
    pub fn with_settings(settings: &str, schema: &str) -> Self {
        let folder = open_folder();
        hand_over(folder.path());
        let mut backend = Self { port: free_port(), server: None, admin: Mutex::new(None), folder };
        let arguments =
            ["--no-sync", "--auth=trust", "--locale=C", "--encoding=UTF8", "--username=postgres"];
        let output = server_command("initdb").args(arguments).arg(backend.data()).output().unwrap();
        assert!(output.status.success(), "initdb: {}", String::from_utf8_lossy(&output.stderr));
        let base = "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nwal_level = logical\nfsync = off\n\
            shared_buffers = 32MB\nshared_preload_libraries = pg_stat_statements\ntimezone = 'UTC'";
        fs::write(
            backend.data().join("postgresql.conf"),
            format!("port = {}\n{base}\n{settings}\n", backend.port),
        )
        .unwrap();
        backend.resume();
        let mut admin = Client::connect(backend.port, "postgres", "postgres");
        admin.run("CREATE ROLE app LOGIN; CREATE EXTENSION pg_stat_statements");
        admin.run("CREATE DATABASE db OWNER app");
        backend.client().run(schema);
        backend
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into()
    }

    /// Starts the server, again after [`Self::stop`].
    pub fn resume(&mut self) {
        let log =
            File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let server =
            server_command("postgres").arg("-D").arg(self.data()).stderr(log).spawn().unwrap();
        self.server = Some(server);
        eventually(|| {
            Client::try_connect(self.port, "postgres", "postgres", &[])
                .map_err(|why| format!("{why}\n{}", self.log()))
        });
    }

    /// Stops the server as a crash would.
    pub fn stop(&mut self) {
        self.admin = Mutex::new(None);
        if let Some(mut server) = self.server.take() {
            signal(server.id(), Signal::SIGQUIT);
            server.wait().unwrap();
        }
    }

    /// The URL for the proxy's `backend`.
    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port, "app", "db")
    }

    pub fn superuser(&self) -> Client {
        Client::connect(self.port, "postgres", "db")
    }

    /// One value, read as the superuser on a connection to another database.
    pub fn ask(&self, sql: &str) -> String {
        let mut admin = self.admin.lock().unwrap();
        admin.get_or_insert_with(|| Client::connect(self.port, "postgres", "postgres")).value(sql)
    }

    pub fn major(&self) -> u32 {
        self.ask("SHOW server_version_num").parse::<u32>().unwrap() / 10_000
    }

    /// Installs an extension in `db`. If this installation lacks it, says that the test is skipped.
    pub fn install(&self, extension: &str) -> bool {
        let error = self.superuser().query(&format!("CREATE EXTENSION {extension}")).error();
        error.inspect(|why| eprintln!("skipped: {why}")).is_none()
    }

    /// How many statements roles other than `postgres` have run, less the proxy's questions about settings.
    pub fn calls(&self) -> u64 {
        let sql = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements \
            WHERE userid <> 'postgres'::regrole AND query NOT LIKE '%pg_catalog.current_schemas(%'";
        self.ask(sql).parse().unwrap()
    }
}

/// The URL by which a proxy reaches a backend on `port`, or behind a link there.
pub fn url(port: u16) -> String {
    format!("postgres://postgres@127.0.0.1:{port}/db")
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.stop();
    }
}
