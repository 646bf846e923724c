//! The benchmark behind `accache bench`: it runs one workload against several *contestants*, such
//! as the bare backend and accache, with pgbench as the load.
//!
//! A scenario has cases, and each case runs for several rounds. In each round every contestant gets
//! one *turn*, so that noise on the machine affects all alike. The reported throughput is the
//! median of the rounds.

mod backend;
mod contestant;
mod limit;
pub mod link;
mod peers;
mod pgbench;
pub mod plot;
mod process;
mod proxies;
mod report;
mod running;
mod scenario;

use std::path::Path;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

pub use scenario::{Overrides, Scenario};

use backend::Backend;
use contestant::Contestant;
use report::{Figures, Report, Turn};
use running::Running;
use scenario::Case;

/// Runs all cases of `scenario`, with a progress bar. If `interruption` completes first, this stops
/// the servers that it has started, and fails.
pub async fn run(
    scenario: &Scenario,
    interruption: impl Future<Output = ()>,
) -> anyhow::Result<Report> {
    let folder = tempfile::Builder::new().prefix("accache-bench-").tempdir()?;
    // When we run as root, the servers run as another user, who must be able to reach their folders
    // inside this one.
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o711))?;
    let turns =
        scenario.cases.iter().map(|case| case.rounds * case.contestants.len()).sum::<usize>();
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} turns, {eta} left  {msg}")?;
    let progress = ProgressBar::new(turns as u64).with_style(style);
    let mut backend = None;
    let contest = async {
        show_step(&progress, "preparing the backend");
        let backend = backend.insert(Backend::prepare(scenario, folder.path()).await?);
        let mut report = Report::new(scenario, &backend.version);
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
    report
}

/// Shows the current step beside the progress bar, or on a line of its own if there is no terminal.
fn show_step(progress: &ProgressBar, step: &str) {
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
            show_step(progress, &format!("{}: {contestant}, round {round}", case.name));
            let running = match slot {
                Some(running) => running,
                None => {
                    slot.insert(Running::start(**contestant, case, backend, &target, folder).await?)
                }
            };
            running.warm_up(case, &target).await?;
            turns.push(running.take_turn(case, backend, &target).await?);
            // If the case writes, each contestant is stopped after its turn. Left running, accache
            // would use CPU to follow the others' writes, and a cache that does not follow them
            // would be stale in its next turn.
            if let Some(running) = slot.take_if(|_| case.writes() || round == case.rounds) {
                running.check(case, backend).await?;
            }
            progress.inc(1);
        }
    }
    Ok(entrants.iter().map(|(contestant, _, turns)| Figures::of(**contestant, turns)).collect())
}
