//! The differences between major versions that our catalog queries meet.

/// Adapts one of our catalog queries to a server of this major version.
pub fn for_version(sql: &str, major: u32) -> String {
    // PostgreSQL 14 cannot publish whole schemas, so an empty table stands in for their catalog.
    let none = "(SELECT 0::oid AS oid, 0::oid AS pnpubid, 0::oid AS pnnspid WHERE false)";
    if major < 15 { sql.replace("pg_publication_namespace", none) } else { sql.into() }
}
