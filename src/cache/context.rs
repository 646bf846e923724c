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
    /// The language of notices, unless `client_min_messages` hides them.
    pub notices: Option<String>,
    /// If replies are kept: the values of the settings that shape only what the backend computes.
    pub for_kept: Option<Vec<String>>,
}

/// A [`Profile`] that all sessions with the same settings share.
#[expect(clippy::struct_excessive_bools, reason = "each is a setting of its own")]
pub struct Context {
    pub id: u64,
    pub asker: Asker,
    pub utf8: bool,
    pub utc: bool,
    /// `TimeZone`, in lower case.
    pub zone: String,
    /// `standard_conforming_strings`.
    pub standard_strings: bool,
    pub gets_notices: bool,
    /// Whether the backend's replies are kept. Only then do its sessions agree in all that shapes those.
    pub keeps_replies: bool,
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
            gets_notices: profile.notices.is_some(),
            keeps_replies: profile.for_kept.is_some(),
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
