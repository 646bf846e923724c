//! The allow-list of settings that a session may have changed, and still be served from the cache.
//!
//! A setting is either given to the store's session too (see [`super::query`]), or listed here
//! because it cannot change or refuse the answer to a query that the store would answer. Any other
//! has the session relayed for as long as it differs from its default: `gin_fuzzy_search_limit`
//! drops rows, `restrict_nonsystem_relation_kind` refuses views, and what an extension or a later
//! release adds may do either. Custom settings such as `app.tenant` belong to no code, and
//! PostgreSQL does not list them.

/// A `*` stands for the rest of a name.
const HARMLESS: [&str; 10] = [
    // They choose among plans, all of which give a right answer.
    "enable_* cpu_* geqo* jit* parallel_* min_parallel_* max_parallel_* random_page_cost seq_page_cost \
     effective_cache_size constraint_exclusion cursor_tuple_fraction from_collapse_limit \
     join_collapse_limit plan_cache_mode recursive_worktable_factor default_statistics_target \
     force_parallel_mode debug_parallel_query synchronize_seqscans",
    // They size memory and I/O. A query that needs more spills to disk.
    "work_mem hash_mem_multiplier temp_buffers temp_tablespaces maintenance_* logical_decoding_work_mem \
     effective_io_concurrency io_combine_limit backend_flush_after debug_discard_caches",
    // They write to the log or the statistics. A session that gets the log's messages is relayed.
    "log_* track_* trace_* debug_print_* debug_pretty_print backtrace_functions compute_query_id \
     stats_fetch_consistency update_process_title application_name",
    // They concern writes, DDL and maintenance.
    "vacuum_* wal_* commit_* synchronous_commit session_replication_role default_tablespace \
     default_table_access_method default_toast_compression check_function_bodies event_triggers \
     gin_pending_list_limit file_copy_method allow_* password_encryption scram_iterations \
     md5_password_warnings createrole_self_grant icu_validation_level debug_logical_replication_streaming",
    // They concern the connection, or waits that a hit does not have.
    "tcp_* client_connection_check_interval post_auth_delay lock_timeout deadlock_timeout \
     idle_session_timeout idle_in_transaction_session_timeout transaction_timeout",
    // They word errors or act on them, and only the backend gives errors.
    "exit_on_error escape_string_warning",
    // They say where code is found. What that code adds is judged by its own settings.
    "dynamic_library_path extension_* local_preload_libraries session_preload_libraries output_plugin_libraries",
    // We read these ourselves, and relay wherever they matter.
    "search_path client_encoding client_min_messages lc_messages default_transaction_* \
     transaction_isolation transaction_read_only transaction_deferrable",
    // They concern only what the store never computes: policies, text search, large objects, users'
    // functions, similarity, approximate indexes and most of PostGIS. Those that can shape a kept reply
    // are part of its key.
    "row_security default_text_search_config lo_compat_privileges plpgsql.* pg_trgm.* hnsw.* ivfflat.* postgis.*",
    // These extensions only watch.
    "pg_stat_statements.* auto_explain.* pgaudit.*",
];

/// These can have their extension send its messages to the client.
const TALKATIVE: [&str; 3] = ["auto_explain.log_level", "pgaudit.log_client", "pgaudit.log_level"];

/// Limits that refuse a query, each with a value in kB from which on no hit can reach it. The stack
/// is the store's own, and a result in the store ends at 32 MB and 10 s.
const LIMITS: [(&str, u64); 2] = [("max_stack_depth", 2048), ("temp_file_limit", 1 << 20)];

/// Whether a session with this setting changed can be served. `vouched` are the user's own patterns.
pub fn is_harmless(name: &str, value: &str, vouched: &[String]) -> bool {
    let matches = |pattern: &str| match pattern.strip_suffix('*') {
        Some(start) => name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start)),
        None => name.eq_ignore_ascii_case(pattern),
    };
    let is_out_of_reach = |&(limit, least): &(&str, u64)| {
        limit == name && value.parse().is_ok_and(|kb: u64| kb >= least)
    };
    (HARMLESS.iter().flat_map(|list| list.split(' ')).any(matches) && !TALKATIVE.contains(&name))
        || LIMITS.iter().any(is_out_of_reach)
        || vouched.iter().any(|pattern| matches(pattern))
}
