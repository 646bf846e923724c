//! Which of some tables the advisor may choose from, and what keeps the others out.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::surveyor::Surveyor;
use crate::advisor::{Aim, Candidate, Choice, Demand, Form, Situation, Verdict};
use crate::catalog::{Catalog, Relation};
use crate::config::{Learn, TableName, quote};
use crate::group::{self, Statistics};
use crate::upkeep::Proposal;

#[derive(Default)]
pub struct Candidates {
    pub fit: BTreeMap<TableName, Candidate>,
    /// What keeps a table out, or from being more than watched.
    pub obstacles: BTreeMap<TableName, Verdict>,
    /// The tables that lack only a replica identity, and how each could get one.
    pub keyless: Vec<(TableName, Proposal)>,
    statistics: Statistics,
}

impl Candidates {
    /// Judges and measures `tables`, which the surveyor's catalog must cover. With `learn`, the tables
    /// must be allowed by it, and be ones that our role can publish.
    pub async fn among(
        tables: &BTreeSet<TableName>,
        surveyor: &mut Surveyor,
        learn: Option<&Learn>,
    ) -> anyhow::Result<Self> {
        let (mut all, catalog) = (Self::default(), Arc::clone(&surveyor.catalog));
        let relations: Vec<_> =
            catalog.relations.iter().filter(|it| tables.contains(&it.full_name())).collect();
        let mut allowed = Vec::new();
        for &relation in &relations {
            match prohibition(relation, &relations, surveyor, learn) {
                Some(verdict) => _ = all.obstacles.insert(relation.full_name(), verdict),
                None => allowed.push(relation),
            }
        }
        let keyless: Vec<_> =
            allowed.iter().filter(|it| it.refuses_updates).map(|it| it.oid).collect();
        // This fails while one of the tables is locked, which must not hold up the others.
        let mut proposals = match keyless[..] {
            [] => HashMap::new(),
            _ => Proposal::of(&surveyor.reader.client, &keyless).await.unwrap_or_default(),
        };
        let mut forms = Vec::new();
        for relation in allowed {
            let proposal = proposals.remove(&relation.oid);
            let Some(verdict) = unfitness(&catalog, relation, proposal.as_ref()) else {
                forms.push((relation, Form::Whole));
                continue;
            };
            all.obstacles.insert(relation.full_name(), verdict);
            all.keyless.extend(proposal.and_then(Result::ok).map(|it| (relation.full_name(), it)));
            forms.extend(group::can_watch(&catalog, relation).then_some((relation, Form::Watched)));
        }
        surveyor.measure(&forms.iter().map(|(relation, _)| *relation).collect::<Vec<_>>()).await?;
        for (relation, at_most) in forms {
            let Some(statistics) = surveyor.statistics(relation.oid) else {
                let why = "it could not be measured yet; a migration may have it locked";
                all.obstacles.insert(relation.full_name(), Verdict::because(why.into()));
                continue;
            };
            let (relation, bytes) = (Arc::clone(relation), statistics.bytes());
            all.statistics.0.insert(relation.oid, statistics.clone());
            all.fit.insert(relation.full_name(), Candidate { relation, bytes, at_most });
        }
        Ok(all)
    }

    /// What to tell the advisor. This takes the fit tables, and leaves the obstacles.
    pub fn situation(
        &mut self,
        surveyor: &Surveyor,
        demands: Vec<Demand>,
        max_size: u64,
        aim: Aim,
    ) -> Situation {
        Situation {
            catalog: Arc::clone(&surveyor.catalog),
            statistics: std::mem::take(&mut self.statistics),
            candidates: std::mem::take(&mut self.fit),
            demands,
            written: surveyor.written().into(),
            previous: Choice::default(),
            max_size,
            aim,
        }
    }
}

/// Why we may not even watch `table`, which is one of the tables that are `read`, if there is a reason.
fn prohibition(
    table: &Relation,
    read: &[&Arc<Relation>],
    surveyor: &Surveyor,
    learn: Option<&Learn>,
) -> Option<Verdict> {
    let (catalog, directory) = (&surveyor.catalog, &surveyor.directory);
    let Some(entry) = directory.get(table.oid) else {
        return Some(Verdict::because("it is no table, or has only just been created".into()));
    };
    let why = if let Some(why) = learn.and_then(|it| directory.prohibition(entry, it)) {
        why
    } else if let Some(parent) = read.iter().find(|it| table.ancestors.contains(&it.oid)) {
        format!("it is a partition of {}, which is read too", parent.label())
    } else if !table.readable {
        return Some(unreadable(catalog, table));
    } else if learn.is_none() {
        return None;
    } else if table.kind == 'p' && table.identity().is_none_or(|it| !it.primary) {
        // Partitions are mostly added by jobs, ahead of which we could not unpublish it.
        "it has no primary key, so a new partition would refuse updates while it is published"
            .into()
    } else if entry.is_owned || catalog.is_streamed(table) {
        return None;
    } else {
        let (owner, role) = (quote(&table.owner), quote(&catalog.server.role));
        let why = format!("role {role} may not publish it, since it belongs to {owner}");
        return Some(Verdict { why, remedy: Some(format!("GRANT {owner} TO {role};")) });
    };
    Some(Verdict::because(why))
}

/// Why the store cannot hold the table's rows, if it cannot. `proposal` is given if the table has no
/// replica identity.
fn unfitness(
    catalog: &Catalog,
    table: &Arc<Relation>,
    proposal: Option<&Result<Proposal, &str>>,
) -> Option<Verdict> {
    let (why, help) = group::obstacle(catalog, table)?;
    let (why, remedy) = match (proposal, help.strip_prefix("run ")) {
        (Some(Ok(proposal)), _) => {
            let why = "it has no replica identity, so publishing it would make its updates fail";
            (
                format!("{why}; set_replica_identity runs the remedy, but {}", proposal.cost()),
                Some(proposal.sql()),
            )
        }
        (Some(Err(unfit)), _) => (format!("it has no primary key, and {unfit}"), None),
        (None, _) if table.identity().is_none() && group::can_watch(catalog, table) => {
            ("it has no primary key, by which the store could tell its rows apart".into(), None)
        }
        // Help that is more than one statement goes on after a comma.
        (None, Some(sql)) if !sql.contains(',') => (why, Some(format!("{sql};"))),
        (None, _) => (format!("{why}; {}", help.replace('\n', " ")), None),
    };
    Some(Verdict { why, remedy })
}

fn unreadable(catalog: &Catalog, table: &Relation) -> Verdict {
    let (name, role) = (&catalog.server.role, quote(&catalog.server.role));
    let remedies = [
        (
            table.schema_closed_to.contains(name),
            format!("GRANT USAGE ON SCHEMA {} TO {role};", quote(&table.schema)),
        ),
        (
            table.not_granted.contains(name),
            format!("GRANT SELECT ON {} TO {role};", table.quoted()),
        ),
        (table.row_security, format!("ALTER ROLE {role} BYPASSRLS;")),
    ];
    let needed: Vec<_> =
        remedies.into_iter().filter(|(is_needed, _)| *is_needed).map(|(_, sql)| sql).collect();
    Verdict { why: format!("role {role} cannot read all of it"), remedy: Some(needed.join(" ")) }
}
