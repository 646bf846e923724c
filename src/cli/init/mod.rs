//! `accache init`: a configuration from the backend's history of statements, or from its keys.

mod history;
mod keys;
mod render;

use std::collections::BTreeSet;
use std::io::{IsTerminal, Write};

use anyhow::{Context, anyhow, ensure};

use crate::advisor::{
    Aim, Choice, Demand, Form, Line, SMALL_TABLE, Situation, advise, demands_around,
    demands_of_keys,
};
use crate::config::{ColumnName, Config, Source, TableName};
use crate::group;
use crate::learner::{Candidates, Surveyor};
use crate::wire::Address;
use render::Proposal;

pub async fn run(url: &str, fills: &[String]) -> anyhow::Result<()> {
    let parse = |text: &String| {
        ColumnName::parse(text).with_context(|| {
            format!("--fill {text} cannot be read\n  help: write table.column or 'table(a, b)'")
        })
    };
    let fills = fills.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
    let address = Address::parse(url).map_err(|why| {
        anyhow!("the URL is invalid: {why}\n  help: write postgres://user@host:5432/database")
    })?;
    let source = Source { path: "accache.toml".into(), text: String::new() };
    let mut config = Config::from_source(&source, Some(url.into()))?;
    if !fills.is_empty() {
        let given =
            Choice { lines: fills.into_iter().map(Line::Fill).collect(), ..Choice::default() };
        config.groups.push(given.group("given", TableName::clone));
    }
    let mut surveyor = Surveyor::connect(&config, "init").await?;
    let proposal = if config.groups.is_empty() {
        without_fills(&mut surveyor, &config).await?
    } else {
        around_fills(&mut surveyor, &config).await?
    };
    let obstacles = proposal.obstacles.iter().take(10);
    ensure!(
        !proposal.advice.choice.is_empty(),
        "{address} has no table that can be cached{}\n  \
         help: check the database in the URL; a table needs a primary key and SELECT for the role",
        obstacles
            .map(|(table, it)| format!("\n  {}: {}", table.short(), it.why))
            .collect::<Vec<_>>()
            .concat()
    );
    let text = render::configuration(url, &proposal);
    std::io::stdout().write_all(text.as_bytes()).context("cannot write the configuration")?;
    if std::io::stdout().is_terminal() {
        eprintln!("\nSave this with: accache init … > accache.toml");
    }
    Ok(())
}

/// Advises on the statements of `pg_stat_statements`, or else on those that the keys suggest.
async fn without_fills(surveyor: &mut Surveyor, config: &Config) -> anyhow::Result<Proposal> {
    let why = match history::demands(surveyor).await? {
        Ok(demands) => {
            let tables = demands.iter().flat_map(|it| it.footprint.tables()).cloned().collect();
            let origin = "These groups serve the statements in pg_stat_statements.".into();
            let proposal = propose(surveyor, config, &tables, demands, origin, |_| ()).await?;
            if !proposal.advice.choice.is_empty() {
                return Ok(proposal);
            }
            "pg_stat_statements shows this role no statement that can be cached"
        }
        Err(why) => why,
    };
    let tables = keys::busiest_tables(&surveyor.reader.client, &surveyor.directory).await?;
    surveyor.cover_only(tables.clone()).await?;
    let foreign_keys = keys::foreign(&surveyor.reader.client, &surveyor.directory).await?;
    let relations = surveyor.catalog.relations.iter().filter(|it| tables.contains(&it.full_name()));
    let identities: Vec<_> = relations.filter_map(|table| keys::identity(table)).collect();
    let demands = demands_of_keys(&identities, &foreign_keys);
    let origin = format!("These groups are guessed from the keys: {why}.");
    propose(surveyor, config, &tables, demands, origin, |_| ()).await
}

/// Advises on the joins that foreign keys allow from the fill columns of the configuration's one group.
async fn around_fills(surveyor: &mut Surveyor, config: &Config) -> anyhow::Result<Proposal> {
    let catalog = std::sync::Arc::clone(&surveyor.catalog);
    let graph = group::bind(&config.groups, &catalog);
    if let Some((_, problem)) = graph.suspended.first() {
        anyhow::bail!("--{}\n  help: {}", problem.message, problem.help);
    }
    let foreign_keys = keys::foreign(&surveyor.reader.client, &surveyor.directory).await?;
    let (mut demands, mut below, mut fills) = (Vec::new(), BTreeSet::new(), Vec::new());
    for fill in config.groups.iter().flat_map(|group| &group.fill) {
        let Some(table) = catalog.resolve(&fill.column.table, &catalog.search_path) else {
            continue;
        };
        let start = ColumnName { table: table.full_name(), columns: fill.column.columns.clone() };
        let (more, owned) = demands_around(&start, &foreign_keys);
        demands.extend(more);
        below.extend(owned);
        fills.push(Line::Fill(start));
    }
    let tables: BTreeSet<_> =
        demands.iter().flat_map(|it| it.footprint.tables()).cloned().collect();
    surveyor.cover_only(tables.clone()).await?;
    // Only small tables on the way up are whole. An empty one may be new, and yet grow.
    let restrict = |situation: &mut Situation| {
        situation.aim = Aim::Thrift;
        for (name, table) in &mut situation.candidates {
            let is_small =
                (1.0..=SMALL_TABLE).contains(&situation.statistics.rows(table.relation.oid));
            if is_small && !below.contains(name) {
                situation.previous.whole.insert(name.clone());
            } else {
                table.at_most = table.at_most.min(Form::Partial);
            }
        }
    };
    let origin =
        "The fill columns are those given with --fill, and the rest follows the foreign keys.";
    let mut proposal = propose(surveyor, config, &tables, demands, origin.into(), restrict).await?;
    fills.dedup();
    proposal.advice.choice.lines.splice(..0, fills);
    Ok(proposal)
}

async fn propose(
    surveyor: &mut Surveyor,
    config: &Config,
    tables: &BTreeSet<TableName>,
    demands: Vec<Demand>,
    origin: String,
    adjust: impl FnOnce(&mut Situation),
) -> anyhow::Result<Proposal> {
    let mut candidates = Candidates::among(tables, surveyor, None).await?;
    let mut situation = candidates.situation(surveyor, demands, config.store.max_size, Aim::Hits);
    adjust(&mut situation);
    Ok(Proposal { advice: advise(&situation), situation, obstacles: candidates.obstacles, origin })
}
