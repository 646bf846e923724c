//! `accache bench`. Its figures are no test's business, but what it counts and checks is.

use std::fs;
use std::path::Path;

use crate::harness::backend::{bin_dir, major, open_folder, other_installation};
use crate::harness::proxy::accache;
use crate::harness::{Backend, SHOP, SHOP_GROUP};

const BRIEFLY: [&str; 6] = ["--set", "rounds=1", "--set", "duration=1s", "--set", "warm_up=1s"];

/// Whether it succeeded, and all that it printed.
fn bench(folder: &Path, arguments: &[&str]) -> (bool, String) {
    let output = accache(folder)
        .env("TMPDIR", folder)
        .arg("bench")
        .args(arguments)
        .args(BRIEFLY)
        .output()
        .unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// The cell of the printed table that is in this contestant's row and under this heading.
#[track_caller]
fn cell<'a>(printed: &'a str, contestant: &str, heading: &str) -> &'a str {
    let lines = printed.lines().filter(|line| line.starts_with('|'));
    let rows: Vec<Vec<_>> = lines.map(|line| line.split('|').map(str::trim).collect()).collect();
    let column = rows[0].iter().position(|cell| *cell == heading).expect(printed);
    rows.iter().find(|row| row[2] == contestant).expect(printed)[column]
}

fn files(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn a_shipped_scenario_reports_its_conflicts_and_leaves_only_its_results() {
    let folder = open_folder();
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/accounts.toml");
    let contestants = "contestants=['backend', 'accache']";
    let (ok, printed) = bench(
        folder.path(),
        &[scenario, "--case", "forced", "--set", "proxies=2", "--set", contestants],
    );
    if major(&other_installation().unwrap_or_else(bin_dir)) < 15 {
        assert!(!ok && printed.contains("max_tries needs pgbench 15"), "{printed}");
        return;
    }
    assert!(ok, "{printed}");
    assert_eq!(cell(&printed, "accache", "lost updates"), "0");
    assert_eq!(files(folder.path()), ["accounts.json", "accounts.svg"]);
    let report: serde_json::Value =
        serde_json::from_slice(&fs::read(folder.path().join("accounts.json")).unwrap()).unwrap();
    let cache = &report["cases"][0]["contestants"][1];
    assert_eq!(
        (&cache["contestant"], &cache["lost_updates"], &cache["cached_rows"]),
        (&"accache".into(), &0.into(), &2000.into())
    );
    // Each fill of 500 values takes one.
    assert!(cache["load_round_trips"].as_u64() >= Some(2), "{cache}");
    assert!(cache["conflicts"].as_u64() > Some(0) && cache["writes"].as_u64() > Some(0), "{cache}");
    assert_eq!(
        fs::read_to_string(folder.path().join("accounts.svg")).unwrap().matches("<rect y=").count(),
        2
    );
}

#[test]
fn it_runs_on_a_users_own_backend_and_notices_lost_updates() {
    let (backend, folder) = (Backend::start(SHOP), open_folder());
    for (name, text) in [
        ("own.toml", format!("backend = {:?}\n{SHOP_GROUP}", backend.url())),
        ("read.sql", "\\set c random(1, 4)\nSELECT name\nFROM customer WHERE id = :c;".into()),
        ("lose.sql", "SELECT credit FROM customer WHERE id = 1 \\gset\nUPDATE customer SET credit = :credit + 1 WHERE id = 1;".into()),
        ("reads.toml", "scripts = ['read.sql']\ncontestants = ['limit', 'accache']\n[[case]]\n[[case.group]]\nclients = 1\n[[case.group]]\nclients = 2\nthink_time = '1ms'".into()),
        ("loses.toml", "scripts = ['lose.sql']\nthink_time = '1ms'\ntally = 'SELECT sum(credit) FROM customer'".into()),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let (ok, printed) = bench(folder.path(), &["reads.toml", "--config", "own.toml"]);
    assert!(ok, "{printed}");
    for heading in ["hit rate", "statements saved"] {
        let percent: f64 =
            cell(&printed, "accache", heading).trim_end_matches('%').parse().unwrap();
        assert!(percent > 50.0, "{printed}");
        assert_eq!(cell(&printed, "limit", heading), "");
    }
    assert_eq!(backend.client().value("SELECT count(*) FROM pg_publication"), "0");
    let (ok, printed) = bench(folder.path(), &["loses.toml", "--config", "own.toml"]);
    assert!(!ok && printed.contains("updates were lost"), "{printed}");
    assert!(cell(&printed, "backend", "lost updates").parse::<i64>().unwrap() > 0, "{printed}");
}

#[test]
fn a_wrong_scenario_is_refused_with_the_cause() {
    let folder = open_folder();
    fs::write(folder.path().join("a.sql"), "SELECT 1").unwrap();
    let valid = "config = 'a.toml'\nscripts = ['a.sql']\n";
    for (text, cause) in [
        ("scripts = [".into(), "scenario.toml:1:"),
        ("scripts = ['a.sql']".into(), "no cache groups are given"),
        ("config = 'a.toml'".into(), "missing field `scripts`"),
        (valid.replace("a.sql", "b.sql@2"), "there is no file b.sql"),
        (format!("{valid}client = 1"), "unknown field `client`"),
        (format!("{valid}clients = 0"), "must each be at least one"),
        (format!("{valid}contestants = ['redis']"), "redis is not backend, pgbouncer"),
        (format!("{valid}latency = '5'"), "is not a time"),
        (format!("{valid}latency = '5ms'"), "need the scenario's own data"),
        (format!("{valid}sweep = [5]"), "a script that reads and one that writes"),
    ] {
        fs::write(folder.path().join("scenario.toml"), text).unwrap();
        let (ok, printed) = bench(folder.path(), &["scenario.toml"]);
        assert!(!ok && printed.contains(cause), "{cause}: {printed}");
    }
}
