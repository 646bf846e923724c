//! The TOML as it is written, with the place of each value.

use serde::Deserialize;
use toml::{Spanned, Value};

use super::problem::{Place, Problem, suggest};

type Text = Option<Spanned<String>>;

/// The whole file. Its values have their TOML types, and are not checked further yet.
#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub backend: Text,
    pub listen: Text,
    pub name: Text,
    pub consistency: Text,
    pub max_staleness: Text,
    pub sample_rate: Option<Spanned<f64>>,
    pub harmless_settings: Vec<String>,
    pub admins: Vec<String>,
    pub max_connections: Option<Spanned<i64>>,
    pub allow_passwordless: bool,
    pub store: Store,
    pub tls: Option<Spanned<Tls>>,
    pub monitor: Option<Monitor>,
    pub web: Option<Spanned<super::web::Written>>,
    pub pool: Option<Pool>,
    pub learn: Option<Learn>,
    pub group: Vec<Spanned<Group>>,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Pool {
    pub size: Option<Spanned<i64>>,
    pub idle_timeout: Text,
    pub wait_timeout: Text,
    pub keep_sequences: Option<bool>,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Learn {
    pub include: Option<Vec<Spanned<String>>>,
    pub exclude: Vec<Spanned<String>>,
    pub set_replica_identity: bool,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub dir: Option<String>,
    pub url: Text,
    pub bin_dir: Option<String>,
    pub max_size: Text,
    pub memo_size: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    pub listen: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: String,
    pub key: String,
    #[serde(default)]
    pub required: bool,
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub struct Group {
    pub name: Option<String>,
    pub fill: Vec<Spanned<Value>>,
    pub rcc: Vec<Spanned<String>>,
    pub whole: Vec<Spanned<String>>,
    pub watch: Vec<Spanned<String>>,
    pub max_fill_rows: Option<Spanned<i64>>,
    pub recursive: bool,
}

/// Reads the TOML, and turns serde's errors into ones with a remedy.
pub fn parse(text: &str) -> Result<File, Problem> {
    toml::from_str(text).map_err(|error| {
        let place = Place(error.span().map_or(0, |span| span.start));
        let message = error.message().trim();
        // The key is only in serde's message, which reads: unknown field `x`, expected one of `a`,
        // `b`
        let mut quoted = message.split('`').skip(1).step_by(2);
        if let (true, Some(key)) = (message.starts_with("unknown field"), quoted.next()) {
            return unknown_key(place, key, &quoted.collect::<Vec<_>>());
        }
        let help = if message.contains("invalid type: map, expected a sequence") {
            "a group starts with [[group]], in double brackets"
        } else {
            "the file is TOML: text goes in \"quotes\", lists in [brackets] with commas"
        };
        Problem::at(place, message, help)
    })
}

pub fn unknown_key(place: Place, key: &str, known: &[&str]) -> Problem {
    let help = suggest(key, known.iter().copied());
    let help = help.unwrap_or_else(|| format!("the keys here are {}", known.join(", ")));
    Problem::at(place, format!("unknown key {key}"), help)
}
