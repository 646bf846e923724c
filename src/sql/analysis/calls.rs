//! Which functions and operators the store may run.
//!
//! It may run those that depend on nothing but their operands and the mirrored settings. Whether
//! the backend would pick a user's function of the same name is checked in `overloads.rs`.

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use super::versions::VERSION_STABLE;
use crate::catalog::{Overload, among, oid};
use crate::sql::syntax::Call;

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

/// The left operands of `@@` that need no text search configuration: `tsvector`, `tsquery`, `jsonb`.
const SEARCHABLE: [u32; 3] = [oid::TSVECTOR, 3615, 3802];

impl Analyser<'_> {
    /// Checks that the store may run the operator, and notes its use.
    pub(super) fn use_operator(&mut self, operator: &str, operands: &[Ty]) -> Analysed<()> {
        // On text, `@@` uses the default text search configuration.
        let searchable = |ty: &Ty| matches!(ty, Ty::Known(known) if SEARCHABLE.contains(known));
        if operator == "@@" && !operands.first().is_some_and(searchable) {
            return refuse("the operator @@ on text");
        }
        // `#=` is hstore's `populate_record`, which casts each field from text and so can read
        // `'now'`.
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

    /// Checks that the store may run the function, notes its use, and returns the type of its
    /// result.
    pub(super) fn use_function(&mut self, call: &Call, arguments: &[Ty]) -> Analysed<Ty> {
        let name = call.name.as_str();
        let construct = call.keyword && (among(TRANSPARENT, name) || name == "grouping");
        let built_in = self.catalog.immutable_functions.contains(name) || among(STABLE, name);
        let timeless = match (name, arguments) {
            ("age", [_]) => false,
            // `date('now')` is a cast from text, and reads the clock.
            ("date", [argument]) => argument.is_scalar(),
            // For a time without a date, `AT TIME ZONE` takes the offset that the zone has today.
            ("timezone", [_, time]) => time.is_scalar() && *time != Ty::Known(oid::TIME),
            // `daterange('[today,)')` is a cast from text too, and hstore's `populate_record` casts
            // each field from text.
            (_, [_]) if name.ends_with("range") => name == "enum_range",
            ("populate_record", _) => false,
            // The hash of an enum value is that of its OID, which differs in the store. `timetz`
            // takes today's offset. The others look into the server's own catalog.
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
        // `generate_series` and `date` may convert by the session's time zone. We assume the same
        // of every function that is neither version-stable nor for JSON.
        self.uses.zoned |= among("generate_series date", name)
            || !(among(VERSION_STABLE, name) || name.contains("json"));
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
            arguments.iter().fold(Ty::Untyped, |ty, &argument| ty.common(argument)).resolved()
        } else if among(SCALAR, name) {
            Ty::Scalar
        } else {
            Ty::Unknown
        })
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

    /// The checks that functions and operators share. If the backend looks `name` up on the
    /// `search_path`, then `on_path` has the operand types by which it chooses among overloads.
    fn use_name(&mut self, name: &str, operands: &[Ty], on_path: Option<&[Ty]>) -> Analysed<()> {
        if !among(COLLATION_FREE, name) && !operands.is_empty() {
            self.check_collation(
                operands.iter().fold(Ty::Untyped, |ty, &operand| ty.common(operand)),
            )?;
        }
        // If a column is an array of a domain, the backend checks each element of `tags = '{-1}'`
        // against the domain's constraints, and may fail. The store has no domains, and would not.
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

    /// Whether the type is a domain or has one inside it.
    fn holds_domain(&self, ty: Ty) -> bool {
        let Ty::Known(known) = ty else { return false };
        let mut types = Vec::new();
        self.catalog.type_closure(known, &mut types);
        types.iter().any(|oid| self.catalog.types[oid].kind == 'd')
    }
}
