//! `accache check`.

use crate::catalog::{Catalog, CatalogReader};
use crate::config::{Config, quote};
use crate::group::{self, Graph};
use crate::store::Binaries;
use crate::upkeep::{Amendments, check_server};

/// Reads the backend's catalog, and fails with every problem of the configuration.
pub async fn validate(config: &Config) -> anyhow::Result<(Catalog, Graph)> {
    let catalog = CatalogReader::connect(config).await?.catalog(config).await?;
    let graph = group::bind(&config.groups, &catalog);
    if !graph.suspended.is_empty() {
        return Err(config
            .source
            .report(&graph.suspended.into_iter().map(|(_, problem)| problem).collect::<Vec<_>>()));
    }
    check_server(&catalog)?;
    crate::web::validate(config, &catalog, &graph).await?;
    Ok((catalog, graph))
}

pub async fn run(config: &Config) -> anyhow::Result<()> {
    let (catalog, graph) = validate(config).await?;
    let binaries = Binaries::find(config.store.bin_dir.as_deref(), Some(catalog.server.major))?;
    println!("backend  {} (PostgreSQL {})", config.backend, catalog.server.major);
    println!("store    {} (PostgreSQL {})", config.store.dir.display(), binaries.major);
    println!("\nzones, from the top:");
    for (zone, number) in graph.zones.iter().zip(1..) {
        let cycle =
            zone.cycle.map(|cycle| format!(" ({} cycle)", cycle.name())).unwrap_or_default();
        println!("  {number}. {}{cycle}", graph.zone_label(zone));
    }
    println!("\nfill order, bottom-up:");
    for key in graph.key_ids().filter(|&key| !graph[key].fill.is_empty()) {
        let order: Vec<_> = graph.fill_order(key).map(|zone| graph.zone_label(zone)).collect();
        let whole = if graph[key].columns.is_empty() { " (whole)" } else { "" };
        println!("  {}{whole}: {}", graph.label(key), order.join(", "));
    }
    println!();
    for key in graph.key_ids().filter(|&key| graph.lacks_index(key)) {
        let relation = &graph[graph[key].table].relation;
        let columns: Vec<_> =
            graph[key].columns.iter().map(|&at| quote(&relation.columns[at].name)).collect();
        println!("warning: {} has no index, so every fill scans the table", graph.label(key));
        println!(
            "  help: CREATE INDEX CONCURRENTLY ON {} ({});",
            relation.quoted(),
            columns.join(", ")
        );
    }
    let needed = Amendments::of(&config.name, &catalog, &graph).needed;
    if !needed.is_empty() {
        println!("serve will run this, or ask the tables' owner to:\n  {}", needed.join("\n  "));
    }
    println!("{} is valid", config.source.path.display());
    Ok(())
}
