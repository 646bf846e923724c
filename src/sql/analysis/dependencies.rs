//! What a statement's admission and memos depend on, besides the rows that it reads.

use std::collections::BTreeSet;

use super::analyser::Analyser;
use crate::catalog::{Dependency, FIRST_USER_OID};
use crate::sql::lexer::Token;

impl Analyser<'_> {
    /// Notes the schemas that the statement's own text may name. A qualified name takes `USAGE` on
    /// its schema, be it that of a type or of a function, and any name before a dot may be a schema's.
    pub(super) fn note_qualifiers(&mut self, tokens: &[Token<'_>]) {
        let qualifiers = tokens.windows(2).filter(|pair| self.views == 0 && pair[1].is("."));
        let schemas =
            qualifiers.filter_map(|pair| Some(Dependency::Schema(pair[0].name()?.into())));
        let known = schemas.filter(|schema| self.catalog.versions.of(schema).is_some());
        self.uses.dependencies.extend(known);
    }

    /// The dependencies of the statement that has just been analysed.
    ///
    /// Users' functions are not among them. A statement that may call one gets no plan at all, and
    /// every statement is analysed again after any change of the catalog.
    pub(super) fn dependencies(&self) -> BTreeSet<Dependency> {
        let mut all = self.uses.dependencies.clone();
        all.extend([Dependency::Server, Dependency::Role(self.asker.role.clone())]);
        let types = self.uses.types.iter().chain(self.types).filter(|&&oid| oid >= FIRST_USER_OID);
        all.extend(types.copied().map(Dependency::Type));
        all
    }
}
