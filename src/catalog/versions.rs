//! The parts of the catalog that a plan can depend on, and a version of each.
//!
//! The fingerprint says *that* the catalog has changed. These say *what* has, so that a change need
//! not end the admissions and memos that it has nothing to do with.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

/// Something whose change can make the backend refuse a query, or answer it differently.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Dependency {
    /// Operators, casts, collations, text search configurations and dictionaries, extensions, the
    /// privileges on built-in functions, and `postgresql.conf`.
    Server,
    /// A table or a view, by its OID: its columns, owner, privileges, policies and definition.
    Relation(u32),
    Type(u32),
    /// All of users' functions that have this name.
    Function(String),
    /// The privileges on a schema. What is created in it does not count.
    Schema(String),
    /// A role's attributes and its direct memberships.
    Role(String),
}

/// As `versions.sql` reads them.
#[derive(Deserialize, Default, Clone)]
pub struct Versions {
    server: String,
    relations: HashMap<u32, String>,
    types: HashMap<u32, String>,
    functions: HashMap<String, String>,
    schemas: HashMap<String, String>,
    roles: HashMap<String, String>,
    /// For each role, those that it is a direct member of.
    member_of: HashMap<String, Vec<String>>,
}

impl Versions {
    /// The version of `dependency`, unless the catalog has no such thing.
    pub fn of(&self, dependency: &Dependency) -> Option<&String> {
        match dependency {
            Dependency::Server => Some(&self.server),
            Dependency::Relation(oid) => self.relations.get(oid),
            Dependency::Type(oid) => self.types.get(oid),
            Dependency::Function(name) => self.functions.get(name),
            Dependency::Schema(name) => self.schemas.get(name),
            Dependency::Role(name) => self.roles.get(name),
        }
    }

    /// `direct`, and all the roles that those among them are members of, however indirectly.
    pub fn closure(&self, direct: &[Dependency]) -> HashSet<Dependency> {
        let (mut open, mut all) = (direct.to_vec(), HashSet::new());
        while let Some(next) = open.pop() {
            if let (true, Dependency::Role(name)) = (all.insert(next.clone()), &next) {
                open.extend(
                    self.member_of.get(name).into_iter().flatten().cloned().map(Dependency::Role),
                );
            }
        }
        all
    }

    /// The names of all schemas but the temporary ones.
    pub fn schemas(&self) -> impl Iterator<Item = &String> {
        self.schemas.keys()
    }

    /// All that has a version.
    pub fn all(&self) -> impl Iterator<Item = Dependency> {
        std::iter::once(Dependency::Server)
            .chain(self.relations.keys().copied().map(Dependency::Relation))
            .chain(self.types.keys().copied().map(Dependency::Type))
            .chain(self.functions.keys().cloned().map(Dependency::Function))
            .chain(self.schemas.keys().cloned().map(Dependency::Schema))
            .chain(self.roles.keys().cloned().map(Dependency::Role))
    }
}
