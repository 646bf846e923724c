//! Checks of the backend's settings and of the role's privileges. Each finding comes with the SQL
//! that fixes it.

use std::sync::Arc;

use tokio_postgres::Client;

use super::findings::Findings;
use crate::catalog::{Catalog, Relation};
use crate::config::{Config, quote};
use crate::group::Graph;
use crate::session::is_known_setting;
use crate::sql::Reason;
use crate::upkeep::{Amendments, Standbys};
use crate::wire::Connection;

const RESTART: &str = "and restart the backend (a managed one has this among its parameters)";

/// Whether a proxy of this name is connected to the database, from whichever host.
pub async fn is_proxy_running(client: &Client, name: &str) -> anyhow::Result<bool> {
    let sql = "SELECT EXISTS (
          SELECT FROM pg_replication_slots
          WHERE database = current_database() AND temporary AND slot_name ~ ('^' || $1 || '_[0-9a-f]{8}$'))
        OR EXISTS (
          SELECT FROM pg_stat_activity WHERE datname = current_database()
            AND application_name = $1 || ' heartbeat' AND pid <> pg_backend_pid())";
    Ok(client.query_one(sql, &[&name]).await?.try_get(0)?)
}

/// Checks that the role can read all rows of `tables`, and call the functions that the upkeep
/// needs.
pub(super) async fn check_reading(
    client: &Client,
    catalog: &Catalog,
    tables: &[Arc<Relation>],
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let role = quote(&catalog.server.role);
    let (mut names, mut remedies) = (Vec::new(), Vec::new());
    for table in tables.iter().filter(|table| !table.readable) {
        let sql = "SELECT has_schema_privilege(relnamespace, 'USAGE'), \
            has_table_privilege(oid, 'SELECT'), NOT row_security_active(oid) FROM pg_class WHERE oid = $1";
        let has = client.query_one(sql, &[&table.oid]).await?;
        let each = [
            format!("GRANT USAGE ON SCHEMA {} TO {role};", quote(&table.schema)),
            format!("GRANT SELECT ON {} TO {role};", table.quoted()),
            format!("ALTER ROLE {role} BYPASSRLS;"),
        ];
        for (at, remedy) in each.into_iter().enumerate() {
            if !has.try_get::<_, bool>(at)? && !remedies.contains(&remedy) {
                remedies.push(remedy);
            }
        }
        names.push(table.label().to_string());
    }
    if !names.is_empty() {
        let message = format!("role {role} cannot read all rows of {}", names.join(", "));
        findings.error(&message, &remedies.join("\n"));
    }
    let sql = "SELECT oid::regprocedure::text FROM pg_proc \
        WHERE pronamespace = 'pg_catalog'::regnamespace AND NOT has_function_privilege(oid, 'EXECUTE') \
          AND proname IN ('pg_current_wal_flush_lsn', 'pg_current_wal_insert_lsn', \
            'pg_current_snapshot', 'pg_current_xact_id', 'pg_logical_emit_message') ORDER BY 1";
    let denied: Vec<String> = client.query(sql, &[]).await?.iter().map(|row| row.get(0)).collect();
    if !denied.is_empty() {
        let message =
            format!("role {role} may not call the functions that tell the backend's position");
        findings.error(
            &message,
            &format!("GRANT EXECUTE ON FUNCTION {} TO {role};", denied.join(", ")),
        );
    }
    Ok(())
}

/// Checks that the backend can stream its changes to this role.
pub(super) async fn check_streaming(
    client: &Client,
    config: &Config,
    catalog: &Catalog,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let sql = "SELECT current_setting('max_replication_slots')::int8, (SELECT count(*) FROM pg_replication_slots),
          current_setting('max_wal_senders')::int8, (SELECT count(*) FROM pg_stat_replication),
          rolsuper OR rolreplication AS replicates, to_regrole('rds_replication') IS NOT NULL AS amazon,
          current_setting('synchronous_standby_names') AS standbys
        FROM pg_roles WHERE rolname = current_user";
    let row = client.query_one(sql, &[]).await?;
    let (server, role) = (&catalog.server, quote(&catalog.server.role));
    if server.in_recovery {
        findings.error("the backend is a standby", "point backend at the primary");
    }
    if server.wal_level != "logical" {
        let message = format!("the backend has wal_level = {}", server.wal_level);
        findings.error(&message, &format!("ALTER SYSTEM SET wal_level = logical;\n{RESTART}"));
    }
    // A running proxy may itself be using the last slot or WAL sender, so a shortage is then only a
    // warning.
    let running = is_proxy_running(client, &config.name).await? && server.wal_level == "logical";
    let mut exhausted = false;
    for (at, setting, what) in
        [(0, "max_replication_slots", "replication slot"), (2, "max_wal_senders", "WAL sender")]
    {
        let (limit, used): (i64, i64) = (row.try_get(at)?, row.try_get(at + 1)?);
        if used >= limit {
            exhausted = true;
            let message = format!("no {what} is free: {used} of {limit} are in use");
            let help = format!("ALTER SYSTEM SET {setting} = {};\n{RESTART}", limit + 4);
            if running {
                findings.warning(&message, &help);
            } else {
                findings.error(&message, &help);
            }
        }
    }
    if Standbys::lists(row.try_get("standbys")?, "*") {
        findings.error(Standbys::WILDCARD.0, Standbys::WILDCARD.1);
    }
    // Managed services have their own rules for who may replicate, so the only reliable check is to
    // connect.
    if let Err(error) = Connection::open(&config.backend, &[("replication", "database")]).await {
        if !row.try_get::<_, bool>("replicates")? {
            let help = if row.try_get("amazon")? {
                format!("GRANT rds_replication TO {role};")
            } else {
                format!("ALTER ROLE {role} REPLICATION;")
            };
            findings.error(&format!("role {role} may not stream changes"), &help);
        } else if !exhausted {
            let help = "backend must name PostgreSQL itself, and not a connection pooler";
            findings.error(&format!("cannot open the change stream: {error:#}"), help);
        }
    }
    Ok(())
}

/// Checks that the role can set up the publication, and prints what `serve` would run for that.
pub(super) async fn check_publishing(
    client: &Client,
    config: &Config,
    catalog: &Catalog,
    graph: &Graph,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    let amendments = Amendments::of(config, catalog, graph);
    let needed = amendments.needed();
    if needed.is_empty() {
        return Ok(());
    }
    if amendments.are_permitted(client).await? {
        println!("\nserve will run:\n  {}", needed.join("\n  "));
    } else {
        let (name, role) = (quote(&config.name), quote(&catalog.server.role));
        let mut remedies = amendments.grant().map_or(needed, |grant| vec![grant.into()]);
        // The role should own the publication, so that the proxy can remove a table that has lost
        // its key, and `uninstall` can drop the publication.
        let handover = format!("ALTER PUBLICATION {name} OWNER TO {role};");
        let is_created = catalog.publication.is_none() && amendments.grant().is_none();
        remedies.extend(is_created.then_some(handover));
        findings
            .error(&format!("role {role} may not set up publication {name}"), &remedies.join("\n"));
    }
    Ok(())
}

/// Warns of settings that sessions get by default, and that keep the cache from serving them.
pub(super) async fn check_settings(
    client: &Client,
    config: &Config,
    catalog: &Catalog,
    findings: &mut Findings,
) -> anyhow::Result<()> {
    if !catalog.server.settings_visible {
        let functions =
            "pg_show_all_settings, pg_postmaster_start_time, pg_current_xact_id_if_assigned";
        let help = format!("GRANT EXECUTE ON FUNCTION {functions} TO PUBLIC;");
        findings.error("sessions may not read their own settings, so none is served", &help);
        return Ok(());
    }
    let sql = "SELECT name, reset_val FROM pg_show_all_settings() \
        WHERE source <> 'default' AND reset_val <> coalesce(boot_val, '') AND context ~ 'user|backend' ORDER BY 1";
    for row in client.query(sql, &[]).await? {
        let name: String = row.try_get(0)?;
        if !is_known_setting(&name, row.try_get(1)?, &config.harmless_settings) {
            let reason = Reason::Setting(name);
            let message = format!("{reason}, so sessions that have it are not served");
            findings.warning(&message, &reason.remedy().unwrap_or_default());
        }
    }
    Ok(())
}
