//! The settings that a session has made since its login.

use std::sync::Arc;

use super::names::is_custom;
use crate::config::quote_literal;

/// Settings by name, each with the value that `SHOW` gives for it.
///
/// A custom setting that has been reset is there without a value. It then has its default, usually the
/// empty string, while one that was never set is NULL. Names match whatever their case, and keep their
/// first spelling, as in PostgreSQL.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Assigned(Arc<Vec<Entry>>);

type Entry = (Arc<str>, Option<Arc<str>>);

/// No setting can have this value, so one that is given it differs from every other.
const UNKNOWN: &str = "\0";

impl Assigned {
    fn find(&self, name: &str) -> Result<usize, usize> {
        let folded = || name.bytes().map(|byte| byte.to_ascii_lowercase());
        self.0.binary_search_by(|(own, _)| {
            own.bytes().map(|it| it.to_ascii_lowercase()).cmp(folded())
        })
    }

    fn entry(&self, name: &str) -> Option<&Entry> {
        self.find(name).ok().map(|at| &self.0[at])
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.entry(name)?.1.as_deref()
    }

    pub fn has(&self, name: &str) -> bool {
        self.find(name).is_ok()
    }

    /// Gives a setting a value, or with `None` resets it.
    pub fn set(&mut self, name: &str, value: Option<&str>) {
        let (found, is_kept) = (self.find(name), value.is_some() || is_custom(name));
        let entries = Arc::make_mut(&mut self.0);
        match found {
            Ok(at) if is_kept => entries[at].1 = value.map(Into::into),
            Ok(at) => _ = entries.remove(at),
            Err(at) if is_kept => entries.insert(at, (name.into(), value.map(Into::into))),
            Err(_) => {}
        }
    }

    /// Notes that a setting may have any value.
    pub fn blur(&mut self, name: &str) {
        self.set(name, Some(UNKNOWN));
    }

    /// Does what `RESET ALL` does, which leaves the role alone.
    pub fn reset_all(&mut self) {
        for (name, _) in Arc::clone(&self.0).iter().filter(|(name, _)| &**name != "role") {
            self.set(name, None);
        }
    }

    /// The names of the custom settings that exist.
    pub fn customs(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0.iter().map(|(name, _)| name).filter(|name| is_custom(name))
    }

    /// Whether a connection that has these settings can be given those of `wanted`.
    pub fn can_become(&self, wanted: &Self) -> bool {
        self.customs().all(|name| wanted.has(name))
    }

    /// Whether both have the same settings, apart from custom ones.
    pub fn has_listed_of(&self, other: &Self) -> bool {
        let is_listed = |(name, _): &&(Arc<str>, _)| !is_custom(name);
        self.0.iter().filter(is_listed).eq(other.0.iter().filter(is_listed))
    }

    /// These settings, but with the custom ones of `other`.
    pub fn with_customs_of(&self, other: &Self) -> Self {
        let mut mixed = self.clone();
        if self.customs().chain(other.customs()).next().is_some() {
            Arc::make_mut(&mut mixed.0).retain(|(name, _)| !is_custom(name));
            other.customs().for_each(|name| mixed.set(name, other.get(name)));
        }
        mixed
    }

    /// The query that changes a connection from these settings to `wanted`, unless they are the same.
    pub fn change_to(&self, wanted: &Self) -> Option<String> {
        let dropped = self.0.iter().filter(|(name, _)| !wanted.has(name));
        let made = wanted
            .0
            .iter()
            .filter(|(name, value)| self.entry(name).is_none_or(|(_, own)| own != value));
        let calls: Vec<_> = dropped
            .map(|(name, _)| set_config(name, None, false))
            .chain(made.map(|(name, value)| set_config(name, value.as_deref(), false)))
            .collect();
        (!calls.is_empty()).then(|| format!("SELECT {}", calls.join(", ")))
    }

    /// Appends the settings that PostgreSQL or we act on, and the custom ones among `also`, in a form
    /// that is equal only for equal settings.
    pub fn write_key(&self, also: &[String], key: &mut Vec<u8>) {
        let counts = |name: &str| {
            !is_custom(name)
                || name.eq_ignore_ascii_case("accache.consistency")
                || also.iter().any(|it| it.eq_ignore_ascii_case(name))
        };
        for (name, value) in self.0.iter().filter(|(name, _)| counts(name)) {
            key.extend_from_slice(name.as_bytes());
            key.extend(value.iter().flat_map(|value| b"=".iter().chain(value.as_bytes())));
            key.push(0);
        }
        key.push(0);
    }
}

/// The call that gives a setting a value, or with `None` resets it.
pub fn set_config(name: &str, value: Option<&str>, is_local: bool) -> String {
    let value = value.map_or("NULL".into(), quote_literal);
    format!("pg_catalog.set_config({}, {value}, {is_local})", quote_literal(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assigned(pairs: &[(&str, Option<&str>)]) -> Assigned {
        let mut all = Assigned::default();
        for (name, value) in pairs {
            all.set(name, *value);
        }
        all
    }

    #[test]
    fn a_change_sets_and_resets_only_what_differs() {
        let from = assigned(&[("timezone", Some("CET")), ("jit", Some("on")), ("a.B", Some("1"))]);
        let to = assigned(&[("jit", Some("on")), ("A.b", None), ("role", Some("it's"))]);
        let calls = "pg_catalog.set_config('timezone', NULL, false), \
            pg_catalog.set_config('A.b', NULL, false), pg_catalog.set_config('role', 'it''s', false)";
        assert_eq!(from.change_to(&to), Some(format!("SELECT {calls}")));
        assert_eq!(to.change_to(&to), None);
    }

    #[test]
    fn a_custom_setting_outlasts_a_reset() {
        let mut all = assigned(&[("a.b", Some("1")), ("jit", Some("on")), ("role", Some("r"))]);
        all.reset_all();
        assert_eq!(all, assigned(&[("a.b", None), ("role", Some("r"))]));
        assert!(Assigned::default().can_become(&all) && !all.can_become(&Assigned::default()));
    }
}
