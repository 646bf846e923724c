//! `accache check`.

mod backend;
mod findings;
mod learning;

use std::sync::Arc;

use anyhow::bail;
use tokio_postgres::Client;

use crate::catalog::{Catalog, CatalogReader};
use crate::config::Config;
use crate::group::{self, Graph, Statistics};
use crate::learner::statistics;
use crate::store::{Binaries, ExternalStore};
pub use backend::is_proxy_running;
use findings::Findings;

/// Checks the configuration against the backend, and prints the plan. It goes on after a problem,
/// so that the database's administrator can fix all of them at once.
pub async fn run(config: &Config) -> anyhow::Result<()> {
    let reader = CatalogReader::connect(config, "check").await?;
    let (client, catalog) = (&reader.client, reader.catalog(config).await?);
    let mut findings = Findings::default();
    let graph = group::bind_config(config, &as_if_readable(&reader, &catalog));
    let problems = crate::server::group_problems(&reader, config, &catalog, &graph).await?;
    if !problems.is_empty() {
        findings.errors.push(config.source.report(&problems).to_string());
    }
    let tables = catalog.relations.iter().filter(|table| graph.table_of(table.oid).is_some());
    let tables: Vec<_> = tables.cloned().collect();
    backend::check_reading(client, &catalog, &tables, &mut findings).await?;
    backend::check_streaming(client, config, &catalog, &mut findings).await?;
    backend::check_settings(client, config, &catalog, &mut findings).await?;

    println!("backend  {} (PostgreSQL {})", config.backend, catalog.server.major);
    match describe_store(client, config, &catalog).await {
        Ok(store) => println!("store    {store}"),
        Err(error) => findings.errors.push(format!("{error:#}")),
    }
    if let Some(learn) = &config.learn {
        let role = &catalog.server.role;
        learning::check_learning(&reader, &config.name, role, learn, &mut findings).await?;
    }
    // A group with a problem is missing from the graph, so the plan would be misleading.
    if problems.is_empty() && !config.groups.is_empty() {
        let names: Vec<_> = tables.iter().map(|table| table.label().to_string()).collect();
        println!("tables   {}", names.join(", "));
        print_plan(&graph);
        if tables.iter().all(|table| table.readable) {
            let statistics = statistics::read(client, &catalog, &tables).await?;
            print_estimates(&graph, &statistics, &mut findings);
        }
        check_indexes(&graph, &mut findings);
        check_uncached(&catalog, &graph, &mut findings);
    }
    if problems.is_empty() {
        backend::check_publishing(client, config, &catalog, &graph, &mut findings).await?;
        if let Err(error) = crate::web::validate(config, &catalog, &graph).await {
            findings.errors.push(format!("{error:#}"));
        }
    }
    println!();
    for warning in &findings.warnings {
        println!("warning: {warning}");
    }
    if !findings.errors.is_empty() {
        bail!(findings.errors.join("\nerror: "));
    }
    match config.invocation.url() {
        Some(_) => println!("the backend is ready for accache serve"),
        None => println!("{} is valid", config.source.path.display()),
    }
    Ok(())
}

async fn describe_store(
    client: &Client,
    config: &Config,
    catalog: &Catalog,
) -> anyhow::Result<String> {
    let Some(url) = &config.store.url else {
        let found = Binaries::find(config.store.bin_dir.as_deref(), Some(catalog.server.major))?;
        return Ok(format!("{} (PostgreSQL {})", config.store.dir.display(), found.major));
    };
    if is_proxy_running(client, &config.name).await? {
        return Ok(format!("{url} (not examined while the proxy runs)"));
    }
    ExternalStore::claim(url, client, &catalog.server.locale).await?.release().await?;
    Ok(url.to_string())
}

/// A copy of the catalog in which every table is readable. Binding stops at a group's first
/// unreadable table, which would hide the group's other problems.
fn as_if_readable(reader: &CatalogReader, catalog: &Catalog) -> Catalog {
    let mut catalog = catalog.clone();
    for relation in &mut catalog.relations {
        Arc::make_mut(relation).readable = true;
    }
    // A schema on which the role lacks USAGE is left out of the effective search path, so its
    // tables would be reported as missing.
    catalog.search_path.extend(reader.written_path.iter().cloned());
    catalog
}

fn check_uncached(catalog: &Catalog, graph: &Graph, findings: &mut Findings) {
    let mut catalog = catalog.clone();
    catalog.assume_like_store();
    for (subject, why, help) in graph.uncached(&catalog) {
        let help = help
            .unwrap_or("queries that name it, or select *, are relayed; the others can hit".into());
        findings.warning(&format!("{subject} is not cached: {why}"), &help);
    }
}

fn print_plan(graph: &Graph) {
    println!("\nzones, from the top:");
    for (zone, number) in graph.zones.iter().zip(1..) {
        let cycle =
            zone.cycle.map(|cycle| format!(" ({} cycle)", cycle.name())).unwrap_or_default();
        println!("  {number}. {}{cycle}", graph.zone_label(zone));
    }
    println!("\nfill order, bottom-up:");
    for key in graph.fill_keys() {
        let order: Vec<_> = graph.fill_order(key).map(|zone| graph.zone_label(zone)).collect();
        let whole = if graph[key].columns.is_empty() { " (whole)" } else { "" };
        println!("  {}{whole}: {}", graph.label(key), order.join(", "));
    }
}

fn print_estimates(graph: &Graph, statistics: &Statistics, findings: &mut Findings) {
    println!("\nestimated rows per fill value:");
    for key in graph.fill_keys() {
        let (label, estimate) = (graph.label(key), statistics.estimate(graph, key));
        let whole = if graph[key].columns.is_empty() { " (whole)" } else { "" };
        println!("  {label}{whole}: {}", estimate.describe(graph));
        let limit = u32::try_from(graph[key].max_fill_rows).unwrap_or(u32::MAX);
        if !estimate.open_ended && estimate.total() > f64::from(limit) {
            findings.warning(
                &format!("{label}{whole} needs more than max_fill_rows = {limit} on average, and what needs more is not cached"),
                "remove the rcc that brings the most rows, or raise max_fill_rows in the group",
            );
        }
    }
    for table in graph.tables.iter().map(|table| &table.relation) {
        if statistics.0.get(&table.oid).is_some_and(|found| found.rough) {
            let message = format!("{} was never analysed, so its figures are rough", table.label());
            findings.warning(&message, &format!("ANALYZE {};", table.quoted()));
        }
    }
}

fn check_indexes(graph: &Graph, findings: &mut Findings) {
    for key in graph.key_ids().filter(|&key| graph.lacks_index(key)) {
        let relation = &graph[graph[key].table].relation;
        let columns = graph[key].columns.iter().map(|&at| &relation.columns[at].name);
        findings.warning(
            &format!("{} has no index, so every fill scans the table", graph.label(key)),
            &relation.index_sql(columns),
        );
    }
}
