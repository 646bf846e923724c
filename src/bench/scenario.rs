//! The scenario file. Any key of a case may stand at the top, as the default for all cases.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Deserializer, Serialize};
use toml::{Table, Value};

use super::contestant::Contestant;
use crate::config::{Place, Problem, Source, parse_duration};
use crate::sql::lexer;

/// What the command line changes about a scenario.
pub struct Overrides<'a> {
    /// A configuration whose backend is used in place of the scenario's data.
    pub config: Option<&'a Path>,
    /// Unless this is empty, only the cases whose names contain one of these are run.
    pub cases: &'a [String],
    /// `KEY=VALUE` settings, which apply to every case.
    pub settings: &'a [String],
}

/// A workload: the database, the cache groups, and the cases to measure.
pub struct Scenario {
    pub name: String,
    /// The SQL that makes the database. Without any, the configuration's own backend is used.
    pub data: Vec<Source>,
    pub config: Source,
    pub cases: Vec<Case>,
}

/// One measurement: which clients run which scripts against which contestants.
#[derive(Deserialize, Clone)]
#[serde(default, deny_unknown_fields)]
pub struct Case {
    pub name: String,
    pub contestants: Vec<Contestant>,
    pub rounds: usize,
    #[serde(deserialize_with = "time")]
    pub duration: Duration,
    #[serde(deserialize_with = "time")]
    pub warm_up: Duration,
    pub mode: Mode,
    /// The round trip to the backend.
    #[serde(deserialize_with = "time")]
    pub latency: Duration,
    pub max_size: Option<String>,
    pub proxies: usize,
    /// Fill values to load before the first turn.
    pub load: Option<Preload>,
    pub variables: BTreeMap<String, i64>,
    /// How often a transaction is tried that fails with a serialization failure.
    pub max_tries: u32,
    /// A query for a number that must grow by one with each writing transaction.
    pub tally: Option<String>,
    /// Percentages of writes. The case is run once for each, with the scripts' weights adjusted.
    sweep: Vec<u32>,
    /// If the case was made by a sweep: the sweep's name, and this case's percentage of writes.
    #[serde(skip)]
    pub point: Option<(String, u32)>,
    #[serde(rename = "group")]
    pub groups: Vec<Group>,
}

/// Clients that run the same scripts.
#[derive(Deserialize, Clone)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub clients: usize,
    pub scripts: Vec<Script>,
    #[serde(default, deserialize_with = "time")]
    pub think_time: Duration,
    /// Whether these clients connect straight to the backend, bypassing the contestant.
    #[serde(default)]
    pub direct: bool,
}

/// Written as pgbench takes it: `file.sql`, or `file.sql@weight`.
#[derive(Deserialize, Clone)]
#[serde(from = "String")]
pub struct Script {
    pub file: String,
    pub weight: u32,
    pub text: String,
    pub writes: bool,
}

/// A range of values of one fill column.
#[derive(Deserialize, Clone)]
#[serde(deny_unknown_fields)]
pub struct Preload {
    pub column: String,
    pub from: i64,
    pub to: i64,
    /// How many of them are then evicted and loaded again one by one, to time that.
    #[serde(default)]
    pub singly: usize,
}

#[derive(Deserialize, Serialize, Clone, Copy)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Simple,
    Extended,
    Prepared,
}

impl Default for Case {
    fn default() -> Self {
        Self {
            name: "workload".into(),
            contestants: vec![Contestant::Backend, Contestant::Accache(None)],
            rounds: 3,
            duration: Duration::from_secs(5),
            warm_up: Duration::from_secs(2),
            mode: Mode::Prepared,
            latency: Duration::ZERO,
            max_size: None,
            proxies: 1,
            load: None,
            variables: BTreeMap::new(),
            max_tries: 1,
            tally: None,
            sweep: Vec::new(),
            point: None,
            groups: Vec::new(),
        }
    }
}

fn time<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    let invalid = || serde::de::Error::custom(format!("{text:?} is not a time such as \"20ms\""));
    parse_duration(&text).ok_or_else(invalid)
}

impl From<String> for Script {
    fn from(written: String) -> Self {
        let weighted =
            written.rsplit_once('@').and_then(|(file, weight)| Some((file, weight.parse().ok()?)));
        let (file, weight) = weighted.unwrap_or((&written, 1));
        Self { file: file.into(), weight, text: String::new(), writes: false }
    }
}

fn writes(script: &str) -> bool {
    let tokens = script.lines().filter_map(|line| lexer::tokens(line.split('\\').next()?));
    tokens.flatten().any(|token| token.is_any(&["insert", "update", "delete", "merge", "call"]))
}

impl Scenario {
    pub fn load(path: &Path, overrides: &Overrides<'_>) -> anyhow::Result<Self> {
        let source = read(path)?;
        let top = toml::from_str(&source.text).map_err(|error: toml::de::Error| {
            let place = Place(error.span().map_or(0, |span| span.start));
            source.report(&[Problem::at(place, error.message().trim(), "a scenario is TOML")])
        })?;
        Self::of(&source, top, overrides).with_context(|| format!("in {}", source.path.display()))
    }

    fn of(source: &Source, mut top: Table, overrides: &Overrides<'_>) -> anyhow::Result<Self> {
        let mut take = |key: &str| top.remove(key);
        let data: Vec<String> =
            take("data").map_or(Ok(vec![]), Value::try_into).context("data is a list of files")?;
        let config: Option<String> =
            take("config").map(Value::try_into).transpose().context("config names a file")?;
        let written: Vec<Table> = take("case")
            .map_or(Ok(vec![Table::new()]), Value::try_into)
            .context("a case starts with [[case]]")?;
        let (data, config) = match (overrides.config, config) {
            (Some(own), _) => (vec![], own.to_path_buf()),
            (None, Some(config)) => (data, source.resolve(&config)),
            (None, None) => {
                bail!("no cache groups are given; set config = \"accache.toml\", or pass --config")
            }
        };
        let mut cases = Vec::new();
        for (own, number) in written.into_iter().zip(1..) {
            let mut table = top.clone();
            table.extend(own);
            table.extend(
                overrides
                    .settings
                    .iter()
                    .map(|text| setting(text))
                    .collect::<anyhow::Result<Table>>()?,
            );
            let case = Case::of(source, table).with_context(|| format!("in case {number}"))?;
            let remote = data.is_empty()
                && (!case.latency.is_zero() || case.contestants.iter().any(Contestant::is_peer));
            ensure!(
                !remote,
                "case {} has a latency, PgBouncer or pgpool-II, which need the scenario's own data; \
                 try --set latency=0ms --set \"contestants=['backend', 'accache']\"",
                case.name
            );
            cases.extend(case.sweep());
        }
        let (names, wanted): (Vec<_>, _) =
            (cases.iter().map(|case| case.name.clone()).collect(), overrides.cases);
        cases
            .retain(|case| wanted.is_empty() || wanted.iter().any(|part| case.name.contains(part)));
        ensure!(!cases.is_empty(), "no case is left to run; the cases are: {}", names.join("; "));
        Ok(Self {
            name: source.path.file_stem().unwrap_or_default().to_string_lossy().into(),
            data: data.iter().map(|file| read(&source.resolve(file))).collect::<Result<_, _>>()?,
            config: Source::read(&config)?,
            cases,
        })
    }
}

fn read(path: &Path) -> anyhow::Result<Source> {
    ensure!(path.exists(), "there is no file {}", path.display());
    Source::read(path)
}

/// `KEY=VALUE`, where a value that is not TOML counts as text.
fn setting(text: &str) -> anyhow::Result<(String, Value)> {
    let (key, value) =
        text.split_once('=').ok_or_else(|| anyhow!("--set {text} is not KEY=VALUE"))?;
    Ok((key.trim().into(), value.trim().parse().unwrap_or_else(|_| value.trim().into())))
}

impl Case {
    fn of(source: &Source, mut table: Table) -> anyhow::Result<Self> {
        // These keys are defaults for the groups, or else make the only group.
        let shared = ["clients", "scripts", "think_time", "direct"].into_iter();
        let mut defaults = Table::from_iter([("clients".into(), 8.into())]);
        defaults.extend(shared.filter_map(|key| Some((key.into(), table.remove(key)?))));
        let groups = table.entry("group").or_insert(vec![Table::new()].into());
        for group in groups.as_array_mut().into_iter().flatten().filter_map(Value::as_table_mut) {
            *group = defaults.clone().into_iter().chain(std::mem::take(group)).collect();
        }
        let mut case: Self = table
            .try_into()
            .map_err(|error| anyhow!("{}", error.to_string().trim().replace('\n', " ")))?;
        let counts = [
            case.rounds,
            case.proxies,
            case.contestants.len(),
            case.groups.len(),
            case.max_tries as usize,
        ];
        let idle = |group: &Group| {
            group.clients == 0 || group.scripts.iter().all(|script| script.weight == 0)
        };
        ensure!(
            !counts.contains(&0) && !case.groups.iter().any(idle),
            "rounds, proxies, contestants, clients, scripts and max_tries must each be at least one"
        );
        let whole = |time: Duration| time.subsec_nanos() == 0 && !time.is_zero();
        ensure!(
            whole(case.duration) && whole(case.warm_up),
            "duration and warm_up are whole seconds, as pgbench needs them"
        );
        for script in case.groups.iter_mut().flat_map(|group| &mut group.scripts) {
            script.text = read(&source.resolve(&script.file))?.text;
            script.writes = writes(&script.text);
        }
        let mixed = |group: &Group| {
            [true, false]
                .iter()
                .all(|&kind| group.scripts.iter().any(|script| script.writes == kind))
        };
        ensure!(
            case.sweep.is_empty()
                || (case.groups.iter().all(mixed) && case.sweep.iter().all(|&share| share <= 100)),
            "a sweep needs shares of up to 100, a script that reads and one that writes"
        );
        Ok(case)
    }

    /// One case for each percentage in `sweep`, or the case itself if there is none.
    fn sweep(self) -> Vec<Self> {
        let at = |&share: &u32| {
            let mut case = self.clone();
            case.name = format!("{}, {share}% writes", self.name);
            case.point = Some((self.name.clone(), share));
            for group in &mut case.groups {
                let total = |kind| -> u32 {
                    group
                        .scripts
                        .iter()
                        .filter(|script| script.writes == kind)
                        .map(|script| script.weight)
                        .sum()
                };
                let (for_writes, for_reads) = (share * total(false), (100 - share) * total(true));
                for script in &mut group.scripts {
                    script.weight *= if script.writes { for_writes } else { for_reads };
                }
            }
            case
        };
        if self.sweep.is_empty() { vec![self] } else { self.sweep.iter().map(at).collect() }
    }

    pub fn scripts(&self) -> impl Iterator<Item = &Script> {
        self.groups.iter().flat_map(|group| &group.scripts).filter(|script| script.weight > 0)
    }

    pub fn writes(&self) -> bool {
        self.scripts().any(|script| script.writes)
    }

    pub fn clients(&self) -> usize {
        self.groups.iter().map(|group| group.clients).sum()
    }
}
