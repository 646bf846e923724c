//! The settings that can be *replayed*: made on the backend only when it is next needed, or made again
//! on another connection.

use crate::catalog::{Catalog, among};

/// Any role may set these, what `SHOW` prints for them can be set again, and they have no effect on a
/// session that is idle outside a transaction. `role` is checked against the role that logged in, so
/// the order in which they are set does not matter either. `default_transaction_deferrable` is left out,
/// since it could make the statement that undoes it wait for others' transactions.
const LISTED: &str = "application_name array_nulls backslash_quote bytea_output check_function_bodies \
    client_encoding client_min_messages constraint_exclusion datestyle \
    default_transaction_isolation default_transaction_read_only effective_cache_size enable_bitmapscan \
    enable_hashagg enable_hashjoin enable_indexonlyscan enable_indexscan enable_material enable_memoize \
    enable_mergejoin enable_nestloop enable_seqscan enable_sort escape_string_warning extra_float_digits \
    from_collapse_limit idle_in_transaction_session_timeout intervalstyle jit join_collapse_limit \
    lc_monetary lc_numeric lc_time lock_timeout maintenance_work_mem max_parallel_workers_per_gather \
    plan_cache_mode role row_security search_path standard_conforming_strings statement_timeout \
    synchronous_commit timezone transform_null_equals work_mem xmlbinary xmloption";

/// How many custom settings we follow for one session.
pub const MAX_CUSTOMS: usize = 100;

/// Prefixes that a library claims when it is loaded, although no extension need have their name.
const LIBRARIES: &str =
    "accache auto_explain hnsw ivfflat pgaudit plperl plpgsql pltcl postgis pg_trgm";

/// Whether it is one of PostgreSQL's own settings, and can be replayed.
pub fn is_listed(name: &str) -> bool {
    LISTED.split(' ').any(|listed| listed.eq_ignore_ascii_case(name))
}

/// Whether it has a prefix, as `app.tenant` has. Such a setting does not exist until it is first set,
/// and nothing removes it afterwards.
pub fn is_custom(name: &str) -> bool {
    name.contains('.')
}

/// Whether it is a custom setting that no code checks or acts on, so that it takes any string.
pub fn is_plain_custom(name: &str, catalog: &Catalog) -> bool {
    let is_word = |part: &str| {
        part.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let Some((prefix, _)) = name.split_once('.') else { return false };
    let prefix = prefix.to_ascii_lowercase();
    name.split('.').all(is_word)
        && !among(LIBRARIES, &prefix)
        && !catalog.server.setting_prefixes.contains(&prefix)
}
