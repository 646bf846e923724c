//! `accache bench`: its arguments, and the table and files that it produces.

use std::path::PathBuf;

use anyhow::Context;

use super::interruption::interruption;
use crate::bench::{self, Overrides, Scenario, plot};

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
    let interruption = interruption()?;
    let overrides = Overrides {
        config: arguments.config.as_deref(),
        cases: &arguments.cases,
        settings: &arguments.settings,
    };
    let scenario = Scenario::load(&arguments.scenario, &overrides)?;
    let out = &arguments.out;
    std::fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    let report = bench::run(&scenario, interruption).await?;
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
