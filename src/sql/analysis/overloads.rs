//! Whether the backend could resolve a name to a user's function, operator or cast.
//!
//! The store has none of those. If a user has defined `lower(integer)`, then `lower(id)` means
//! something on the backend that the store cannot compute, although `lower` is a built-in name.

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use crate::catalog::{
    Cast, FIRST_USER_OID, KeyClass, Overload, among, is_listed_call, is_self_contained, oid,
};

impl Analyser<'_> {
    /// Refuses the statement if the backend could resolve one of its names to a user's object.
    pub(super) fn check_overloads(&self) -> Analysed<()> {
        let mut searched =
            self.asker.schemas.iter().filter(|schema| !schema.starts_with("pg_temp"));
        if searched.next().is_none_or(|first| first != "pg_catalog") {
            return refuse("a search_path in which pg_catalog is not first");
        }
        for (name, operands) in &self.uses.calls {
            let rivals = self.catalog.overloads.get(name).into_iter().flatten();
            let mut rivals =
                rivals.filter(|overload| self.asker.schemas.contains(&overload.schema));
            if rivals.any(|overload| {
                !self.is_mirrored(name, overload) && self.could_match(name, overload, operands)
            }) {
                return refuse(format!("a user's overload of {name}"));
            }
        }
        let used = |oid: u32| oid < FIRST_USER_OID || self.uses.types.contains(&oid);
        let applies = |cast: &Cast| match &cast.extension {
            // PostGIS looks a geometry's reference system up to turn it into JSON.
            Some(name) if self.catalog.mirrored.extensions.contains(name) => {
                !is_self_contained(name)
                    && self.uses.json
                    && self.uses.read.contains(&cast.source)
                    && cast.source >= FIRST_USER_OID
            }
            // `to_json` of a whole row uses a cast from the table's row type.
            None if self.uses.records => used(cast.target),
            _ => used(cast.source) && used(cast.target),
        };
        if self.catalog.casts.iter().any(applies) { refuse("a user's cast") } else { Ok(()) }
    }

    /// Whether the backend might choose `overload` for these operands. In doubt, it might.
    pub(super) fn could_match(&self, name: &str, overload: &Overload, operands: &[Ty]) -> bool {
        // An exact match in pg_catalog wins before any other candidate is looked at.
        // A column of a domain is no exact match, and a user's operator on that domain is one.
        let beneath_domain = |ty: u32| {
            self.uses.types.iter().any(|&used| used != ty && self.catalog.base_type(used) == ty)
        };
        let exact = |ty: u32| {
            ty != oid::VARCHAR && KeyClass::of_built_in(ty).is_some() && !beneath_domain(ty)
        };
        if among("= <> < > <= >=", name) {
            match *operands {
                [Ty::Known(a), Ty::Known(b)] if a == b && exact(a) => return false,
                [Ty::Known(a), Ty::Untyped] | [Ty::Untyped, Ty::Known(a)] if exact(a) => {
                    return false;
                }
                _ => {}
            }
        }
        // citext's `=` takes only citext, so it cannot be the one in `id = 1`.
        overload.exclusive.iter().zip(operands).all(|(wanted, operand)| match (*wanted, *operand) {
            (None, _) | (_, Ty::Untyped) => true,
            (Some(wanted), Ty::Known(known)) => wanted == known,
            (Some(_), Ty::Scalar) => false,
            (Some(wanted), Ty::Unknown) => self.uses.types.contains(&wanted),
        })
    }

    /// Whether the store has this function or operator of an extension, and may run it.
    pub(super) fn is_mirrored(&self, name: &str, overload: &Overload) -> bool {
        overload.extension.as_ref().is_some_and(|extension| {
            self.catalog.mirrored.extensions.contains(extension) && is_listed_call(extension, name)
        })
    }
}
