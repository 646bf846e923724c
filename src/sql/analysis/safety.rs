//! Whether the store reads, converts and orders a statement's values as the backend would: its
//! strings, its parameters and its columns.

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use crate::catalog::{Column, FIRST_USER_OID, oid};
use crate::sql::values::{string_names_the_clock, with_spaces};
use crate::sql::zones::zones_in;

impl Analyser<'_> {
    /// Refuses a string that may be read as the current time, such as `'now'`, and notes the time
    /// zones that it may name. `escaped` says that backslash escapes may hide letters, as in
    /// `E'\x6eow'`.
    pub(super) fn check_string(&mut self, text: &str, escaped: bool) -> Analysed<()> {
        if string_names_the_clock(text, escaped) {
            return refuse("a string that may name the current time");
        }
        let spaced = with_spaces(text);
        let named = zones_in(spaced.as_bytes(), &self.catalog.mirrored.zone_names);
        self.uses.zones.extend(named.into_iter().map(String::from));
        Ok(())
    }

    /// Notes that the statement computes with a value of this type, or shows one.
    pub(super) fn note_read(&mut self, ty: Ty) {
        if let Ty::Known(oid) = ty {
            self.catalog.type_closure(oid, &mut self.uses.read);
            self.uses.read.extend((!self.uses.read.contains(&oid)).then_some(oid));
        }
    }

    /// Whether the store's copy of a column behaves as the backend's does.
    pub(super) fn reproduces(&self, column: &Column) -> bool {
        // Even the equality of `citext` folds case by the default collation.
        let folds = || {
            let mut types = Vec::new();
            self.catalog.type_closure(column.type_oid, &mut types);
            types.iter().any(|oid| self.catalog.types[oid].is_citext())
        };
        self.catalog.store_type(column).is_ok()
            && (self.catalog.mirrored.default_collation || !folds())
    }

    /// Checks values that may be converted to each other's types. A `time` that becomes a `timetz`
    /// takes the zone's offset of today, so `timetz` must not be mixed with other types.
    pub(super) fn check_common(types: &[Ty]) -> Analysed<()> {
        let zoned = |ty: &&Ty| matches!(ty, Ty::Known(oid::TIMETZ | oid::TIMETZ_ARRAY));
        let zoned = types.iter().filter(zoned).count();
        if zoned == 0 || zoned == types.len() {
            return Ok(());
        }
        refuse("a conversion to timetz, which takes today's offset")
    }

    /// Refuses to order or classify a value that may be text, unless the store has the backend's
    /// default collation.
    pub(super) fn check_collation(&self, ty: Ty) -> Analysed<()> {
        if self.catalog.mirrored.default_collation || ty.is_scalar() {
            return Ok(());
        }
        refuse("the backend's default collation")
    }

    pub(super) fn check_named_collation(&self, name: &str) -> Analysed<()> {
        if self.catalog.mirrored.collations.contains(name) {
            Ok(())
        } else {
            refuse(format!("the collation {name}"))
        }
    }

    /// The declared type of a parameter, which is refused if its values would mean something else
    /// in the store.
    pub(super) fn parameter_type(&mut self, number: usize) -> Analysed<Ty> {
        match self.types.get(number).copied().unwrap_or(0) {
            0 | oid::UNKNOWN => Ok(Ty::Untyped),
            declared
                if (declared < FIRST_USER_OID
                    && !oid::LOCAL.iter().any(|local| local.contains(&declared)))
                    || self.catalog.mirrored.types.contains_key(&declared) =>
            {
                self.catalog.type_closure(declared, &mut self.uses.types);
                self.uses.types.push(declared);
                self.note_read(Ty::Known(declared));
                Ok(Ty::Known(declared))
            }
            _ => refuse(format!("the type of parameter ${}", number + 1)),
        }
    }
}
