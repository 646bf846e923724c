//! Running pgbench, and reading its summary and its log.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use tokio::process::Command;

use super::scenario::{Case, Group, Mode, Script};
use crate::server::workers::cores;
use crate::wire::Address;

/// About how many transactions of a turn are logged. Logging all of them would slow down the
/// fastest contestants.
const SAMPLES: f64 = 30_000.0;

/// How many transactions of each reading script are compared with the backend.
const CHECKS: &str = "25";

/// Runs pgbench with the scripts of one case.
pub struct Pgbench<'a> {
    pub program: &'a Path,
    pub folder: &'a Path,
    pub case: &'a Case,
}

/// What the clients did in one turn.
#[derive(Default)]
pub struct Load {
    pub rate: f64,
    pub write_count: u64,
    /// The number of retries, plus the number of transactions that failed for good.
    pub conflicts: u64,
    pub samples: Vec<Sample>,
}

/// One transaction from pgbench's log.
pub struct Sample {
    pub time: Duration,
    pub writes: bool,
    pub retried: bool,
}

impl Pgbench<'_> {
    /// Runs the case for `time`, with its clients spread over `addresses`. Latencies are sampled
    /// only if the expected `rate` is given.
    pub async fn run(
        &self,
        addresses: &[Address],
        backend: &Address,
        time: Duration,
        rate: Option<f64>,
    ) -> anyhow::Result<Load> {
        let share = rate.map(|rate| (SAMPLES / (rate * time.as_secs_f64())).min(1.0));
        let mut runs = Vec::new();
        for group in &self.case.groups {
            let addresses = if group.direct { std::slice::from_ref(backend) } else { addresses };
            for (at, address) in addresses.iter().enumerate() {
                let clients = (group.clients + at) / addresses.len();
                runs.extend(
                    (clients > 0).then(|| self.run_group(group, clients, address, time, share)),
                );
            }
        }
        let mut all = Load::default();
        for load in try_join_all(runs).await? {
            all.rate += load.rate;
            all.write_count += load.write_count;
            all.conflicts += load.conflicts;
            all.samples.extend(load.samples);
        }
        Ok(all)
    }

    async fn run_group(
        &self,
        group: &Group,
        clients: usize,
        address: &Address,
        time: Duration,
        share: Option<f64>,
    ) -> anyhow::Result<Load> {
        let folder = tempfile::tempdir_in(self.folder)?;
        let scripts: Vec<_> = group.scripts.iter().filter(|script| script.weight > 0).collect();
        let mut command = self.command(address, folder.path(), &scripts, group.think_time)?;
        command.arg("-M").arg(match self.case.mode {
            Mode::Simple => "simple",
            Mode::Extended => "extended",
            Mode::Prepared => "prepared",
        });
        command.args([
            format!("-c{clients}"),
            format!("-j{}", clients.min(cores())),
            format!("-T{}", time.as_secs()),
        ]);
        command.args(
            share.iter().flat_map(|share| ["--log".into(), format!("--sampling-rate={share:.8}")]),
        );
        let (summary, _) = run_to_end(command).await?;
        let rate = summary
            .lines()
            .find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
        let number = |label: &str| {
            summary.lines().find_map(|line| {
                line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok()
            })
        };
        let of_script =
            |line: &str| line.strip_prefix(" - ")?.split_once(" transactions (")?.0.parse().ok();
        let counts: Vec<u64> = match scripts[..] {
            [_] => number("number of transactions actually processed:").into_iter().collect(),
            _ => summary.lines().filter_map(of_script).collect(),
        };
        let mut samples = Vec::new();
        for entry in std::fs::read_dir(&folder)?
            .flatten()
            .filter(|entry| entry.path().extension().is_none_or(|end| end != "sql"))
        {
            let sample = |line: &str| {
                // The fields are: client, transaction, duration in microseconds, script, the end
                // time's second and microsecond, and perhaps the number of retries.
                let fields: Vec<_> = line.split(' ').collect();
                let script: &Script = scripts.get(fields.get(3)?.parse::<usize>().ok()?)?;
                let pause =
                    if places_own_pause(script) { Duration::ZERO } else { group.think_time };
                let time = Duration::from_micros(fields[2].parse().ok()?).saturating_sub(pause);
                Some(Sample {
                    time,
                    writes: script.writes,
                    retried: fields.get(6).is_some_and(|&retries| retries != "0"),
                })
            };
            samples.extend(std::fs::read_to_string(entry.path())?.lines().filter_map(sample));
        }
        Ok(Load {
            rate: rate.with_context(|| format!("pgbench reported no rate: {summary}"))?,
            write_count: scripts
                .iter()
                .zip(counts)
                .filter(|(script, _)| script.writes)
                .map(|(_, count)| count)
                .sum(),
            conflicts: ["total number of retries:", "number of failed transactions:"]
                .into_iter()
                .filter_map(number)
                .sum(),
            samples,
        })
    }

    /// A sample of the queries that the case's reading scripts send, with their variables filled
    /// in.
    pub async fn sample_reads(&self, address: &Address) -> anyhow::Result<Vec<String>> {
        let mut queries = Vec::new();
        for script in self.case.scripts().filter(|script| !script.writes) {
            let folder = tempfile::tempdir_in(self.folder)?;
            let mut command = self.command(address, folder.path(), &[script], Duration::ZERO)?;
            command.args(["--debug", "-t", CHECKS]);
            let (_, trace) = run_to_end(command).await?;
            let sent = trace
                .split("\npgbench: ")
                .filter_map(|entry| Some(entry.split_once("client 0 sending ")?.1));
            let before = queries.len();
            queries.extend(sent.map(String::from));
            ensure!(queries.len() > before, "pgbench does not show the queries of {}", script.file);
        }
        Ok(queries)
    }

    fn command(
        &self,
        address: &Address,
        folder: &Path,
        scripts: &[&Script],
        think_time: Duration,
    ) -> anyhow::Result<Command> {
        let mut command = Command::new(self.program);
        command.current_dir(folder).stdin(Stdio::null()).kill_on_drop(true).env("LC_ALL", "C");
        command.envs([
            ("PGHOST", &address.host().name),
            ("PGUSER", &address.user),
            ("PGDATABASE", &address.database),
        ]);
        command
            .env("PGPORT", address.host().port.to_string())
            .envs(address.password_for(address.host()).map(|text| ("PGPASSWORD", text)));
        crate::store::tie_to_us(&mut command);
        command.args(["-n".into(), format!("-Dthink={}", think_time.as_micros())]);
        command.args(self.case.variables.iter().map(|(name, value)| format!("-D{name}={value}")));
        command.args(
            (self.case.max_tries > 1).then(|| format!("--max-tries={}", self.case.max_tries)),
        );
        for (at, script) in scripts.iter().enumerate() {
            let pause = if think_time.is_zero() || places_own_pause(script) {
                ""
            } else {
                "\\sleep :think us\n"
            };
            std::fs::write(folder.join(format!("{at}.sql")), format!("{pause}{}", script.text))?;
            command.arg(format!("-f{at}.sql@{}", script.weight));
        }
        Ok(command)
    }
}

/// Whether the script uses `:think` itself. If not, the think time is put before its first line.
fn places_own_pause(script: &Script) -> bool {
    script.text.contains(":think")
}

/// Runs pgbench, and returns its standard output and standard error.
async fn run_to_end(mut command: Command) -> anyhow::Result<(String, String)> {
    let output =
        command.output().await.context("cannot run pgbench, which comes with PostgreSQL")?;
    let [summary, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(
        output.status.success(),
        "pgbench failed: {}",
        errors.lines().find(|line| line.contains("error")).unwrap_or(&errors)
    );
    Ok((summary, errors))
}
