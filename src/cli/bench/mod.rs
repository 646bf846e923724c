//! `accache bench`: one workload against several contestants, in turns, with pgbench as the load.
//!
//! Within each round every contestant gets a turn, so that a noisy machine treats them alike, and
//! each figure is the median of the rounds.

mod backend;
mod contestant;
mod limit;
mod peers;
mod pgbench;
mod plot;
mod process;
mod proxies;
mod report;
mod scenario;

use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

use backend::Backend;
use contestant::{Contestant, Running};
use report::{Figures, Report, Turn};
use scenario::{Case, Scenario};

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file that describes the workload; see bench/ for examples.
    scenario: PathBuf,
    /// Run the scenario's scripts on this configuration's backend, in place of the scenario's data.
    #[arg(long)]
    config: Option<PathBuf>,
    /// Run only the cases whose names contain this. May be repeated.
    #[arg(long = "case")]
    cases: Vec<String>,
    /// Override a key of the scenario, as in rounds=1 or duration=10s. May be repeated.
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// The folder for NAME.json and NAME.svg, where NAME is the scenario's.
    #[arg(long, default_value = ".")]
    out: PathBuf,
}

pub async fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let interruption = super::interruption()?;
    let scenario = Scenario::load(arguments)?;
    let out = &arguments.out;
    std::fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    let folder = tempfile::Builder::new().prefix("accache-bench-").tempdir()?;
    // The servers' user has to get through it to its own folders.
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711))?;
    let turns =
        scenario.cases.iter().map(|case| case.rounds * case.contestants.len()).sum::<usize>();
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} turns, {eta} left  {msg}")?;
    let progress = ProgressBar::new(turns as u64).with_style(style);
    let mut backend = None;
    let contest = async {
        say(&progress, "preparing the backend");
        let backend = backend.insert(Backend::prepare(&scenario, folder.path()).await?);
        let mut report = Report::new(&scenario, &backend.version);
        for case in &scenario.cases {
            let figures = run_case(case, backend, folder.path(), &progress).await;
            report.add(case, figures.with_context(|| format!("in case {}", case.name))?);
        }
        anyhow::Ok(report)
    };
    let report = tokio::select! {
        report = Box::pin(contest) => report,
        () = interruption => Err(anyhow::anyhow!("interrupted")),
    };
    progress.finish_and_clear();
    if let Some(backend) = backend {
        backend.stop().await;
    }
    let report = report?;
    print!("{}", report.table());
    for (extension, text) in
        [("json", serde_json::to_string_pretty(&report)?), ("svg", plot::svg(&report))]
    {
        let path = out.join(format!("{}.{extension}", scenario.name));
        std::fs::write(&path, text + "\n")
            .with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("wrote {}", path.display());
    }
    report.check_updates()
}

/// Without a terminal there is no bar, and each step gets a line.
fn say(progress: &ProgressBar, step: &str) {
    if progress.is_hidden() {
        eprintln!("[{}/{}] {step}", progress.position(), progress.length().unwrap_or(0));
    }
    progress.set_message(step.to_owned());
}

async fn run_case(
    case: &Case,
    backend: &Backend,
    folder: &Path,
    progress: &ProgressBar,
) -> anyhow::Result<Vec<Figures>> {
    let target = backend.behind_link(case.latency).await?;
    let mut entrants: Vec<(&Contestant, Option<Running>, Vec<Turn>)> =
        case.contestants.iter().map(|contestant| (contestant, None, Vec::new())).collect();
    for round in 1..=case.rounds {
        for (contestant, slot, turns) in &mut entrants {
            say(progress, &format!("{}: {contestant}, round {round}", case.name));
            let running = match slot {
                Some(running) => running,
                None => slot.insert(contestant.start(case, backend, &target, folder).await?),
            };
            running.warm_up(case, &target).await?;
            turns.push(running.take_turn(case, backend, &target).await?);
            // A cache that went on following the others' writes would take CPU from them, and one
            // that does not follow them would be stale in its next turn.
            if let Some(running) = slot.take_if(|_| case.writes() || round == case.rounds) {
                running.check(case, backend).await?;
            }
            progress.inc(1);
        }
    }
    Ok(entrants.iter().map(|(contestant, _, turns)| Figures::of(**contestant, turns)).collect())
}
