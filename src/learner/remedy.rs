//! Remedies: the group that would make one statement a hit, as text to append to the file.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::candidates::Candidates;
use super::surveyor::Surveyor;
use crate::advisor::{Aim, Demand, advise};
use crate::config::{Config, Group};
use crate::group::bind;
use crate::sql::Footprint;

/// What to do so that statements with this footprint hit, if anything can and must be done.
///
/// That is a group for the file. Only if the proxy is going to learn the tables itself, it is the SQL
/// that removes an obstacle.
pub async fn remedy(
    footprint: Footprint,
    surveyor: &mut Surveyor,
    config: &Config,
    room: u64,
) -> anyhow::Result<Option<String>> {
    let tables: BTreeSet<_> = footprint.tables().into_iter().cloned().collect();
    let written = bind(surveyor.written(), &surveyor.catalog);
    let is_written = written.published().any(|table| tables.contains(&table.full_name()));
    let mut candidates = Candidates::among(&tables, surveyor, config.learn.as_ref()).await?;
    if config.learn.is_some() && !is_written {
        let fixes: Option<Vec<_>> =
            candidates.obstacles.into_values().map(|it| it.remedy).collect();
        return Ok(fixes.filter(|fixes| !fixes.is_empty()).map(|fixes| fixes.join(" ")));
    }
    let footprint = Arc::new(footprint);
    let demands = vec![Demand::assumed(Arc::clone(&footprint), 1.0)];
    let situation = candidates.situation(surveyor, demands, room, Aim::Thrift);
    let mut advice = advise(&situation);
    let is_computed = advice.unserved == 0;
    if !advice.is_complete {
        return Ok(None);
    }
    // Replies are kept only under a configuration that learns or watches some table.
    if !is_computed && advice.choice.watch.is_empty() && !config.keeps_replies() {
        advice.choice.watch.extend(footprint.kept_by.first().cloned());
    }
    let groups = situation.groups_to_write(&advice.choice, ["", ""]);
    let texts: Vec<_> = groups.iter().map(Group::to_toml).collect();
    Ok((!advice.choice.is_empty()).then(|| texts.join("\n")))
}
