//! Which of the casts that are written in a statement the store may perform.

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use crate::catalog::{is_self_contained, oid};
use crate::sql::syntax::TypeName;

/// The built-in types that a cast may name.
const CAST_TYPES: [(&str, u32); 36] = [
    ("bool", oid::BOOL),
    ("int2", oid::INT2),
    ("int4", oid::INT4),
    ("int8", oid::INT8),
    ("numeric", oid::NUMERIC),
    ("float4", 700),
    ("float8", 701),
    ("money", oid::MONEY),
    ("text", oid::TEXT),
    ("varchar", oid::VARCHAR),
    ("bpchar", oid::BPCHAR),
    ("name", oid::NAME),
    ("bytea", 17),
    ("uuid", oid::UUID),
    ("json", 114),
    ("jsonb", 3802),
    ("jsonpath", 4072),
    ("inet", 869),
    ("cidr", 650),
    ("macaddr", 829),
    ("point", 600),
    ("tsvector", oid::TSVECTOR),
    ("tsquery", 3615),
    ("bit", 1560),
    ("varbit", 1562),
    ("interval", oid::INTERVAL),
    ("int4range", 3904),
    ("int8range", 3926),
    ("numrange", 3906),
    // From here on, the types read `'now'` as the clock.
    ("date", oid::DATE),
    ("time", oid::TIME),
    ("timestamp", oid::TIMESTAMP),
    ("timestamptz", oid::TIMESTAMPTZ),
    ("daterange", 3912),
    ("tsrange", 3908),
    ("tstzrange", 3910),
];

/// The index of `date` in [`CAST_TYPES`].
const FIRST_TEMPORAL: usize = 29;

impl Analyser<'_> {
    /// Checks a cast, and returns the type that it names, or its element type for an array.
    pub(super) fn use_cast(&mut self, operand: Ty, name: &TypeName) -> Analysed<u32> {
        let built_in = CAST_TYPES.iter().position(|(known, _)| *known == name.name);
        let built_in =
            built_in.filter(|_| name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog"));
        let Some(index) = built_in else {
            let schemas =
                name.schema.as_ref().map_or(&self.asker.schemas[..], std::slice::from_ref);
            let homes = self.catalog.type_schemas.get(&name.name);
            let schema =
                schemas.iter().find(|schema| homes.is_some_and(|homes| homes.contains(schema)));
            // Of users' types, only enums and base types are accepted. A domain's constraints are
            // not in the store, and a composite type may have a date field, which could read
            // `'now'`.
            let found = self.catalog.types.iter().find(|(oid, found)| {
                found.name == name.name
                    && Some(&found.schema) == schema
                    && matches!((found.kind, found.inner), ('e' | 'b', None))
                    && self.catalog.mirrored.types.contains_key(oid)
                    && found.extension.as_ref().is_none_or(|it| is_self_contained(&it.name))
            });
            let Some((&oid, _)) = found else { return refuse(format!("a cast to {}", name.name)) };
            self.uses.types.push(oid);
            self.note_read(Ty::Known(oid));
            return Ok(oid);
        };
        let target = CAST_TYPES[index].1;
        self.check_cast_version(operand, target, &name.name)?;
        self.uses.types.push(target);
        self.uses.json |= name.name.contains("json");
        self.note_read(Ty::Known(target));
        if index >= FIRST_TEMPORAL {
            // A column of text may hold 'now'.
            if !(operand == Ty::Untyped || operand == Ty::Known(target) || operand.is_scalar()) {
                return refuse(format!("a cast from text to {}", name.name));
            }
            self.uses.casts_to_time |= operand == Ty::Untyped;
        }
        Ok(target)
    }
}
