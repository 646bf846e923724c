//! PgBouncer and pgpool-II, each set up to be as fast as it can.

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::process::Process;
use crate::store::unprivileged;
use crate::wire::Address;

fn find(program: &str, package: &str) -> anyhow::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = folders.find_map(|folder| Some(folder.join(program)).filter(|path| path.is_file()));
    found.with_context(|| format!("{program} is not installed; install the package {package}, or take it out of contestants"))
}

pub async fn pgbouncer(
    folder: &Path,
    own: &Address,
    backend: &Address,
    clients: usize,
) -> anyhow::Result<Process> {
    let (Address { user, database, .. }, port) = (backend, backend.host().port);
    let settings = format!(
        "[databases]\n{database} = host=127.0.0.1 port={port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n\
         default_pool_size = {places}\nmax_client_conn = {places}\nlog_connections = 0\nlog_disconnections = 0\n",
        own.host().port,
        places = clients + 4
    );
    write(folder, &[("users", &format!("\"{user}\" \"\"\n")), ("pgbouncer.ini", &settings)])?;
    let mut command = unprivileged(find("pgbouncer", "pgbouncer")?)?;
    command.current_dir(folder).arg("pgbouncer.ini");
    Process::start(command, folder.join("log"), own).await
}

/// Starts pgpool-II with its query cache on. There is only one backend, so it runs in raw mode,
/// which skips its work for replication.
pub async fn pgpool(
    folder: &Path,
    own: &Address,
    backend: &Address,
    clients: usize,
) -> anyhow::Result<Process> {
    let settings = format!(
        "backend_clustering_mode = 'raw'\nbackend_hostname0 = '127.0.0.1'\nbackend_port0 = {}\n\
         listen_addresses = '127.0.0.1'\nport = {}\nnum_init_children = {}\npcp_listen_addresses = ''\n\
         socket_dir = '{here}'\nunix_socket_directories = '{here}'\npcp_socket_dir = '{here}'\nlogdir = '{here}'\n\
         pid_file_name = '{here}/pid'\nmemqcache_oiddir = '{here}/oids'\npool_passwd = ''\n\
         load_balance_mode = off\nsr_check_period = 0\ncheck_temp_table = none\ncheck_unlogged_table = off\n\
         memory_cache_enabled = on\nmemqcache_total_size = 256MB\nlog_min_messages = fatal\n",
        backend.host().port,
        own.host().port,
        clients + 2,
        here = folder.display()
    );
    write(folder, &[("pcp.conf", ""), ("pgpool.conf", &settings)])?;
    let mut command = unprivileged(find("pgpool", "pgpool2")?)?;
    command.current_dir(folder).args(["-n", "-f", "pgpool.conf", "-F", "pcp.conf"]);
    Process::start(command, folder.join("log"), own).await
}

fn write(folder: &Path, files: &[(&str, &str)]) -> anyhow::Result<()> {
    for (name, text) in files {
        std::fs::write(folder.join(name), text)?;
        crate::store::hand_over(&folder.join(name))?;
    }
    crate::store::hand_over(folder)
}
