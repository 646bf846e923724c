//! The `[web]` section.

use serde::Deserialize;
use toml::Spanned;

use super::{Problem, Source};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Written {}

#[derive(PartialEq)]
pub struct Web {}

pub fn check(_: &Source, _: Spanned<Written>) -> Result<Web, Problem> {
    Ok(Web {})
}
