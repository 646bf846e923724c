//! What a store of another major version than the backend's may compute.
//!
//! "Immutable" holds within one major version only: `numeric ^ integer` has more digits from 16 on,
//! and `format('%I', 'json')` quotes the word only where it is a keyword. So with two versions the
//! rule turns around, and only what is listed here is answered by the store.

use super::analyser::Analyser;
use super::refusal::{Analysed, refuse};
use super::scope::Ty;
use crate::catalog::{among, oid};
use crate::sql::lexer;

/// Functions with one meaning in all supported versions.
pub const VERSION_STABLE: &str = "count sum avg min max bool_and bool_or every array_agg string_agg grouping \
    row_number rank dense_rank ntile lag lead first_value last_value nth_value \
    coalesce nullif greatest least abs ceil floor round \
    length char_length lower upper btrim ltrim rtrim left right substr substring position strpos \
    replace split_part concat concat_ws md5 starts_with repeat lpad rpad encode \
    unnest generate_series array_length cardinality array_to_string date \
    to_json to_jsonb row_to_json array_to_json";

/// The same for functions that exist for `json` and `jsonb`, without that prefix.
const VERSION_STABLE_JSON: &str = "agg object_agg build_object build_array array_elements \
    array_elements_text array_length each each_text extract_path extract_path_text typeof";

/// The operators whose results differ between versions. `@?` and `@@` evaluate JSON paths.
const VERSION_DEPENDENT_OPERATORS: &str = "^ @? @@";

/// Whether every version computes a generated column alike.
pub fn is_version_stable(expression: &str) -> bool {
    let Some(tokens) = lexer::tokens(expression) else { return false };
    tokens.windows(2).all(|pair| match pair[0].name().filter(|_| pair[1].is("(")) {
        Some(name) => among(VERSION_STABLE, &name) || among("and or not when then else", &name),
        None => !among(VERSION_DEPENDENT_OPERATORS, pair[0].text),
    })
}

impl Analyser<'_> {
    fn check_version(&self, is_stable: bool, what: std::fmt::Arguments<'_>) -> Analysed<()> {
        if is_stable || !self.catalog.mirrored.other_version {
            return Ok(());
        }
        refuse(format!("{what} of another major version"))
    }

    pub(super) fn check_function_version(&self, name: &str, arguments: &[Ty]) -> Analysed<()> {
        let json = name.strip_prefix("json_").or(name.strip_prefix("jsonb_"));
        // What `extract` gives for an interval differs between versions. For a date or timestamp it
        // does not.
        let of_instant = among("extract date_part", name)
            && matches!(
                arguments.last(),
                Some(Ty::Known(oid::DATE | oid::TIMESTAMP | oid::TIMESTAMPTZ))
            );
        let is_stable = among(VERSION_STABLE, name)
            || json.is_some_and(|name| among(VERSION_STABLE_JSON, name))
            || of_instant
            // A third argument names a zone, and 18 looks abbreviations up in another order.
            || (name == "date_trunc" && arguments.len() == 2);
        self.check_version(is_stable, format_args!("the function {name}"))
    }

    pub(super) fn check_operator_version(&self, operator: &str) -> Analysed<()> {
        self.check_version(
            !among(VERSION_DEPENDENT_OPERATORS, operator),
            format_args!("the operator {operator}"),
        )
    }

    /// A cast from text accepts what the version's input function does, such as `1_000`.
    pub(super) fn check_cast_version(&self, operand: Ty, target: u32, name: &str) -> Analysed<()> {
        let is_stable = matches!(target, oid::TEXT | oid::VARCHAR | oid::BPCHAR | oid::UUID)
            || among("json jsonb bytea", name)
            || operand.is_scalar()
            || [Ty::Untyped, Ty::Known(target)].contains(&operand);
        self.check_version(is_stable, format_args!("a cast to {name}"))
    }
}
