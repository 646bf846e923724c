//! From a database URL to hits, and back: `init`, `check`, least privilege and `uninstall`.

mod check;
mod chinook;
mod docker;
mod hosts;
mod init;
mod keyless;
mod privilege;
mod uninstall;
mod url;

use std::path::Path;

use crate::harness::backend::open_folder;
use crate::harness::proxy::accache;
use crate::harness::{Backend, Proxy, World, assert_has};

/// What a command left behind.
#[derive(Debug)]
struct Outcome {
    succeeded: bool,
    printed: String,
    errors: String,
}

impl Outcome {
    #[track_caller]
    fn success(self) -> String {
        assert!(self.succeeded, "{}{}", self.printed, self.errors);
        self.printed
    }

    #[track_caller]
    fn failure(self) -> String {
        assert!(!self.succeeded && self.errors.starts_with("error: "), "{self:?}");
        self.errors
    }
}

fn run(folder: &Path, arguments: &[&str]) -> Outcome {
    let output = accache(folder).args(arguments).output().unwrap();
    Outcome {
        succeeded: output.status.success(),
        printed: String::from_utf8(output.stdout).unwrap(),
        errors: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Runs a command on a configuration, in a folder of its own.
fn run_on(file: &str, command: &str) -> Outcome {
    let folder = open_folder();
    std::fs::write(folder.path().join("accache.toml"), file).unwrap();
    run(folder.path(), &[command])
}

/// The output of `init`, which `check` must accept.
#[track_caller]
fn init(url: &str, fills: &[&str]) -> String {
    let fills = fills.iter().flat_map(|fill| ["--fill", fill]);
    let arguments: Vec<_> = ["init", url].into_iter().chain(fills).collect();
    let file = run(open_folder().path(), &arguments).success();
    let checked = run_on(&file, "check");
    assert!(checked.succeeded, "{file}\n{}", checked.errors);
    println!("{file}\n{}", checked.printed);
    file
}

/// Serves the output of `init` as it is, but for a port that is free.
fn serve(file: &str, backend: Backend) -> World {
    let line = format!("backend = {:?}\n", backend.url());
    assert!(file.contains(&line), "{file}");
    World::of(Proxy::start(&backend.url(), &file.replace(&line, "")), backend)
}

fn url_as(backend: &Backend, role: &str) -> String {
    backend.url().replace("postgres@", &format!("{role}@"))
}
