//! The settings under which a query is answered. Sessions with the same ones share plans and memos.

use std::sync::Arc;

use super::id::next_id;
use crate::catalog::Catalog;
use crate::sql::{Asker, Plan, Shape};
use crate::store::{Settings, Statement};

/// Everything about a session that shapes the answer to a query.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub asker: Asker,
    pub encoding: String,
    /// The settings that the store's session gets too.
    pub mirrored: Vec<(&'static str, String)>,
    /// `lc_*`. The store's system may lack the locale, so only plans that need these get them.
    pub locales: Vec<(&'static str, String)>,
}

/// A [`Profile`] that all sessions with the same settings share.
pub struct Context {
    pub id: u64,
    pub asker: Asker,
    pub utf8: bool,
    pub utc: bool,
    /// `TimeZone`, in lower case.
    pub zone: String,
    /// `standard_conforming_strings`.
    pub standard_strings: bool,
    settings: Arc<Settings>,
    with_locales: Arc<Settings>,
}

impl Context {
    pub(super) fn new(profile: &Profile) -> Self {
        let settings = |more: &[_]| {
            let values = [&profile.mirrored, more].concat();
            Arc::new(Settings::new(&profile.encoding, &profile.asker.schemas, &values))
        };
        let zone = profile.mirrored.iter().find(|(name, _)| *name == "TimeZone");
        let zone = zone.map(|(_, zone)| zone.to_ascii_lowercase()).unwrap_or_default();
        Self {
            id: next_id(),
            asker: profile.asker.clone(),
            utf8: profile.encoding == "UTF8",
            standard_strings: profile
                .mirrored
                .iter()
                .any(|(name, value)| *name == "standard_conforming_strings" && value == "on"),
            utc: matches!(zone.as_str(), "utc" | "etc/utc" | "gmt"),
            zone,
            settings: settings(&[]),
            with_locales: settings(&profile.locales),
        }
    }

    /// The statement that runs `plan` in the store.
    pub fn statement(&self, plan: &Plan, shape: &Shape, catalog: &Catalog) -> Statement {
        let in_store = |oid: &u32| *catalog.mirrored.types.get(oid).unwrap_or(oid);
        Statement {
            id: next_id(),
            sql: plan.sql.clone(),
            types: shape.types.iter().map(in_store).collect(),
            settings: Arc::clone(if plan.uses_locale {
                &self.with_locales
            } else {
                &self.settings
            }),
            last_size: 0.into(),
        }
    }
}
