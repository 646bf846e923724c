//! Whether the store computes what the backend would, now and for as long as the rows stay.
//!
//! That holds for built-in functions and operators that depend on nothing but their operands and
//! the mirrored settings, provided that the backend would not pick a user's overload instead.

use super::scope::Ty;
use super::versions::SETTLED;
use super::{Analysed, Analyser};
use crate::catalog::{
    Cast, Column, FIRST_USER_OID, KeyClass, Overload, among, is_listed_call, is_self_contained, oid,
};
use crate::sql::Reason;
use crate::sql::syntax::{Call, TypeName};
use crate::sql::values::names_the_clock;
use crate::sql::zones::zones_in;

/// Functions that PostgreSQL marks stable only because they read settings that we mirror, or print
/// values of any type.
const STABLE: &str = "date_trunc date_part extract to_char to_date to_number to_timestamp timezone \
    make_timestamptz generate_series age length concat concat_ws format quote_literal \
    quote_nullable array_to_string convert_from convert_to to_json to_jsonb row_to_json \
    array_to_json json_build_object json_build_array jsonb_build_object jsonb_build_array \
    json_agg jsonb_agg json_object_agg jsonb_object_agg date overlaps enum_first enum_last enum_range";

/// Functions whose result is a number, a truth value, a date or a time.
const SCALAR: &str = "count sum avg round abs ceil floor row_number rank dense_rank ntile length \
    char_length extract date_part date_trunc date timezone to_date to_timestamp make_date age \
    bool_and bool_or grouping";

/// Functions whose result has the type of their arguments.
const TRANSPARENT: &str = "min max coalesce nullif greatest least";

/// Functions and operators that take text as it is, without ordering or classifying it.
const COLLATION_FREE: &str = "= <> || ~~ !~~ -> ->> count coalesce nullif length concat \
    string_agg array_agg json_agg jsonb_agg json_build_object jsonb_build_object row_to_json \
    to_json to_jsonb date_trunc extract";

const MONEY: u32 = 790;
const MONEY_ARRAY: u32 = 791;

/// The left operands of `@@` that need no text search configuration: `tsvector`, `tsquery`, `jsonb`.
const SEARCHABLE: [u32; 3] = [oid::TSVECTOR, 3615, 3802];

/// The built-in types that a cast may name.
const CAST_TYPES: [(&str, u32); 36] = [
    ("bool", oid::BOOL),
    ("int2", oid::INT2),
    ("int4", oid::INT4),
    ("int8", oid::INT8),
    ("numeric", oid::NUMERIC),
    ("float4", 700),
    ("float8", 701),
    ("money", MONEY),
    ("text", oid::TEXT),
    ("varchar", oid::VARCHAR),
    ("bpchar", oid::BPCHAR),
    ("name", 19),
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
const FIRST_TEMPORAL: usize = 29;

/// `timestamptz`, `timetz`, and the range and multirange of the first.
const ZONED_TYPES: [u32; 4] = [oid::TIMESTAMPTZ, oid::TIMETZ, 3910, 4534];

/// What a statement uses, as far as it can only be judged once all of it is known.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct Uses {
    /// The types of its tables' columns and of its casts, and those inside them.
    pub types: Vec<u32>,
    /// The same, but of the columns only those that it names.
    pub read: Vec<u32>,
    /// Whether it makes a value of a whole row.
    pub records: bool,
    pub casts_to_time: bool,
    /// Whether it has a subquery inside an expression.
    pub subqueries: bool,
    /// A relation that it reads without `SELECT` on all of its columns.
    pub ungranted: Option<String>,
    /// Whether it names a time zone by a parameter or a string.
    pub names_zone: bool,
    /// The operators by which an approximate index of one of its tables can order rows.
    pub approximate: Vec<String>,
    locale: bool,
    /// Whether it calls a function that may go by a time zone.
    zoned: bool,
    /// The time zones that its strings may name.
    zones: Vec<String>,
    /// Whether it turns values into JSON.
    json: bool,
    operators: Vec<String>,
    /// Functions and operators that are looked up on the `search_path`, with their operands.
    calls: Vec<(String, Vec<Ty>)>,
}

impl Uses {
    /// Admission takes one success as proof of the privileges. But the planner drops the subquery of
    /// `CASE WHEN 1 = 2 THEN (SELECT …) END` before they are checked, and keeps it for `1 = 1`.
    pub fn check_privileges(&self) -> Analysed<()> {
        match &self.ungranted {
            Some(name) if self.subqueries => Err(Reason::Privilege(format!(
                "SELECT on all of {name}, which a query with a subquery needs"
            ))),
            _ => Ok(()),
        }
    }

    /// The backend's answer then depends on how its index was built, and the store's is exact.
    pub fn check_indexes(&self) -> Analysed<()> {
        match self.operators.iter().find(|operator| self.approximate.contains(operator)) {
            Some(operator) => refuse(format!("what an approximate index finds for {operator}")),
            None => Ok(()),
        }
    }

    /// If it depends on the rules of time zones, those that its own text names.
    pub fn zones(&self) -> Option<Vec<String>> {
        (self.zoned || self.read.iter().any(|oid| ZONED_TYPES.contains(oid)))
            .then(|| self.zones.clone())
    }

    pub fn needs_locale(&self) -> bool {
        self.locale || self.types.iter().any(|used| [MONEY, MONEY_ARRAY].contains(used))
    }
}

pub fn refuse<T>(what: impl Into<String>) -> Analysed<T> {
    Err(Reason::Unsafe(what.into()))
}

impl Analyser<'_> {
    pub(super) fn check_string(&mut self, text: &str, escaped: bool) -> Analysed<()> {
        let coded =
            |part: &str| part.starts_with(|c: char| c.is_ascii_digit() || "xuU".contains(c));
        let hides = escaped && text.split('\\').skip(1).any(coded);
        // In `E'a\tnow'` the word stands alone.
        let spaced = ["\\t", "\\n", "\\r", "\\f"]
            .iter()
            .fold(text.to_owned(), |text, code| text.replace(code, " "));
        if hides || names_the_clock(text.as_bytes()) || names_the_clock(spaced.as_bytes()) {
            return refuse("a string that may name the current time");
        }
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

    /// The zone of `AT TIME ZONE` and its relatives must be one that we can see, so that its rules
    /// can be compared with the backend's. `is_constant` tells that of each argument.
    pub(super) fn check_zone(
        &mut self,
        name: &str,
        types: &[Ty],
        is_constant: &[bool],
    ) -> Analysed<()> {
        let at = match (name, types.len()) {
            ("timezone", 2) => 0,
            ("date_trunc", 3) => 2,
            ("make_timestamptz", 7) => 6,
            _ => return Ok(()),
        };
        self.uses.names_zone = true;
        if is_constant[at] || types[at].is_scalar() {
            return Ok(());
        }
        refuse("a time zone that is named by a column or an expression")
    }

    /// Whether the store's copy of a column behaves as the backend's does.
    pub(super) fn reproduces(&self, column: &Column) -> bool {
        // Even the equality of `citext` folds case by the default collation.
        let folds = || {
            let mut types = Vec::new();
            self.catalog.type_closure(column.type_oid, &mut types);
            types.iter().any(|oid| self.catalog.types[oid].name == "citext")
        };
        self.catalog.store_type(column).is_ok()
            && (self.catalog.mirrored.default_collation || !folds())
    }

    /// Checks values that may be converted to each other's types.
    pub(super) fn check_common(types: &[Ty]) -> Analysed<()> {
        let zoned = |ty: &&Ty| matches!(ty, Ty::Known(oid::TIMETZ | oid::TIMETZ_ARRAY));
        let zoned = types.iter().filter(zoned).count();
        if zoned == 0 || zoned == types.len() {
            return Ok(());
        }
        refuse("a conversion to timetz, which takes today's offset")
    }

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

    pub(super) fn use_operator(&mut self, operator: &str, operands: &[Ty]) -> Analysed<()> {
        // On text, `@@` uses the default text search configuration.
        let searchable = |ty: &Ty| matches!(ty, Ty::Known(known) if SEARCHABLE.contains(known));
        if operator == "@@" && !operands.first().is_some_and(searchable) {
            return refuse("the operator @@ on text");
        }
        // This is hstore's `populate_record`.
        if operator == "#=" {
            return refuse("the operator #=");
        }
        if !self.uses.operators.iter().any(|known| known == operator) {
            self.uses.operators.push(operator.into());
        }
        if operator == "^" {
            self.note_read(Ty::Known(701));
        }
        self.check_operator_version(operator)?;
        Self::check_common(operands)?;
        self.use_name(operator, operands, Some(operands))
    }

    pub(super) fn use_function(&mut self, call: &Call, arguments: &[Ty]) -> Analysed<Ty> {
        let name = call.name.as_str();
        let construct = call.keyword && (among(TRANSPARENT, name) || name == "grouping");
        let built_in = self.catalog.immutable_functions.contains(name) || among(STABLE, name);
        let timeless = match (name, arguments) {
            ("age", [_]) => false,
            // `date('now')` is a cast.
            ("date", [argument]) => argument.is_scalar(),
            // The offset of a zone for a bare time is today's.
            ("timezone", [_, time]) => time.is_scalar() && *time != Ty::Known(oid::TIME),
            // So is `daterange('[today,)')`, and hstore's function casts each field from text.
            (_, [_]) if name.ends_with("range") => name == "enum_range",
            ("populate_record", _) => false,
            // An enum hashes its OID, a time becomes a `timetz` by today's offset, and the others
            // look into the server's own catalog.
            _ => {
                !["hash", "acl", "timetz"].iter().any(|part| name.contains(part))
                    && !["pg_", "ts_"].iter().any(|prefix| name.starts_with(prefix))
            }
        };
        let of_extension =
            |overload: &Overload| self.is_mirrored(name, overload) && overload.immutable;
        let extension =
            self.catalog.overloads.get(name).is_some_and(|all| all.iter().all(of_extension));
        let qualified_elsewhere = call.schema.as_ref().is_some_and(|schema| schema != "pg_catalog");
        let known = construct
            || (built_in && !qualified_elsewhere)
            || (extension && !self.catalog.volatile_functions.contains(name));
        if !known || !timeless {
            return refuse(format!("the function {name}"));
        }
        self.uses.locale |= among("to_char to_number to_date to_timestamp cash_words", name);
        // These take a date as a time in the session's zone, and so may any that are not listed.
        self.uses.zoned |=
            among("generate_series date", name) || !(among(SETTLED, name) || name.contains("json"));
        self.uses.json |= name.contains("json");
        self.note_call(call, arguments);
        if name.contains("tsvector") || among("strip setweight", name) {
            self.uses.types.push(oid::TSVECTOR);
        }
        if name == "nullif" {
            self.use_operator("=", arguments)?;
        }
        self.check_function_version(name, arguments)?;
        if !name.contains("json") {
            Self::check_common(arguments)?;
        }
        let positional = if call.named { &[] } else { arguments };
        let on_path = !call.keyword && call.schema.is_none();
        self.use_name(name, arguments, on_path.then_some(positional))?;
        Ok(if among(TRANSPARENT, name) {
            arguments.iter().fold(Ty::Untyped, |ty, &argument| ty.common(argument)).settled()
        } else if among(SCALAR, name) {
            Ty::Scalar
        } else {
            Ty::Unknown
        })
    }

    /// `on_path` has the operands that choose among overloads, if the `search_path` is consulted.
    fn use_name(&mut self, name: &str, operands: &[Ty], on_path: Option<&[Ty]>) -> Analysed<()> {
        if !among(COLLATION_FREE, name) && !operands.is_empty() {
            self.check_collation(
                operands.iter().fold(Ty::Untyped, |ty, &operand| ty.common(operand)),
            )?;
        }
        // The backend checks each element of `'{-1}'` against the domain, and the store has none.
        if operands.contains(&Ty::Untyped) && operands.iter().any(|&ty| self.holds_domain(ty)) {
            return refuse("the constraints of a domain inside a value");
        }
        // The definition of a view names the schema of each operator, but not of the `=` in `USING`,
        // `CASE` or `NULLIF`. That one was found on the `search_path` of whoever made the view.
        if self.views > 0 && name == "=" {
            let mut rivals = self.catalog.overloads.get(name).into_iter().flatten();
            if rivals.any(|overload| self.could_match(name, overload, operands)) {
                return refuse("a user's overload of =");
            }
        }
        if let Some(operands) = on_path.filter(|_| self.catalog.overloads.contains_key(name)) {
            self.uses.calls.push((name.into(), operands.into()));
        }
        Ok(())
    }

    fn holds_domain(&self, ty: Ty) -> bool {
        let Ty::Known(known) = ty else { return false };
        let mut types = Vec::new();
        self.catalog.type_closure(known, &mut types);
        types.iter().any(|oid| self.catalog.types[oid].kind == 'd')
    }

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
            // A domain's constraints are not in the store, and a record may hold a date.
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

    /// Whether the store has this function or operator of an extension, and may run it.
    fn is_mirrored(&self, name: &str, overload: &Overload) -> bool {
        overload.extension.as_ref().is_some_and(|extension| {
            self.catalog.mirrored.extensions.contains(extension) && is_listed_call(extension, name)
        })
    }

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

    fn could_match(&self, name: &str, overload: &Overload, operands: &[Ty]) -> bool {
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
}
