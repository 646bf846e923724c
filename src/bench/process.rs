//! A server that runs as our child for as long as it is needed.

use std::fs::File;
use std::path::PathBuf;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Command;

use crate::wire::{Address, Connection};

pub const START_TIMEOUT: Duration = Duration::from_mins(1);

pub struct Process {
    child: Child,
    log: PathBuf,
}

pub fn free_port() -> std::io::Result<u16> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// An address with the user, password and database of `like`, at a loopback port.
pub fn loopback(like: &Address, port: u16) -> Address {
    let mut address = Address::local("127.0.0.1", port, &like.user, &like.database);
    address.password = like.password_for(like.host()).map(Into::into);
    address
}

impl Process {
    /// Runs `command`, and waits until a client can log in at `address`.
    pub async fn start(command: Command, log: PathBuf, address: &Address) -> anyhow::Result<Self> {
        let (mut command, output) = (command.into_std(), File::create(&log)?);
        let name = command.get_program().display().to_string();
        let child = command.stdout(output.try_clone()?).stderr(output).spawn();
        let mut process = Self { child: child.with_context(|| format!("cannot run {name}"))?, log };
        let began = Instant::now();
        while let Err(error) = Connection::open(address, &[]).await {
            if process.child.try_wait()?.is_some() || began.elapsed() > START_TIMEOUT {
                bail!(
                    "{name} did not start ({error:#}): {}",
                    std::fs::read_to_string(&process.log)?.trim()
                );
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(process)
    }

    /// The process's resident memory in bytes, on systems that have `/proc`.
    pub fn memory(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGINT);
            let _ = self.child.wait();
        }
    }
}
