//! The figures of each role's pool.

use std::collections::BTreeMap;

use super::Pool;
use crate::roster::Roster;
use crate::sql::session::Residue;

#[derive(Default)]
pub struct RoleReport {
    pub clients: usize,
    /// The clients that wait for a connection, or for the backend to judge their login.
    pub waiting: usize,
    pub borrowed: usize,
    /// How many of the borrowed connections their clients cannot give back, and why.
    pub kept: usize,
    pub kept_for: Residue,
    pub idle: usize,
}

impl Pool {
    /// The roles that have a pooled client or a connection.
    pub fn report(&self, roster: &Roster) -> BTreeMap<String, RoleReport> {
        let mut roles = BTreeMap::new();
        for (role, waiting, idle) in self.ledger.lock().counts().filter(|it| it.1 + it.2 > 0) {
            roles.insert(role.to_owned(), RoleReport { waiting, idle, ..RoleReport::default() });
        }
        for member in roster.all().iter().filter(|it| it.is_pooled) {
            let role = roles.entry(member.role.clone()).or_default();
            role.clients += 1;
            if let Some(kept_for) = member.kept_for() {
                role.borrowed += 1;
                role.kept += usize::from(!kept_for.is_empty());
                role.kept_for |= kept_for;
            }
        }
        roles
    }
}
