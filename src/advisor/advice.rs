//! The advice as a whole: its steps in order, and the reason for each table's form.

use std::collections::BTreeMap;

use super::choice::{Choice, Form, Line};
use super::lines::Refusal;
use super::situation::{Aim, Demand, Situation};
use super::whole::{Bar, Wholes};
use crate::config::{ColumnName, TableName, format_size};
use crate::group::bind;

/// How many calls make it worth tracking a column of a whole table that has no index.
const CALLS_TO_TRACK: f64 = 10.0;

/// Why a table has its form, and any SQL that would get it a better one.
#[derive(Clone, PartialEq, Eq)]
pub struct Verdict {
    pub why: String,
    pub remedy: Option<String>,
}

impl Verdict {
    pub const UNREAD: &str = "no statement that could be spared has read it lately";

    pub fn because(why: String) -> Self {
        Self { why, remedy: None }
    }
}

pub struct Advice {
    pub choice: Choice,
    /// For each candidate that is read.
    pub reasons: BTreeMap<TableName, Verdict>,
    /// The lines that were tried and left out, with the reasons.
    pub refused: Vec<(Line, String)>,
    /// How many of the demands the store cannot serve.
    pub unserved: usize,
    /// Whether every demand is served, by the store or by kept replies.
    pub is_complete: bool,
}

pub fn advise(situation: &Situation) -> Advice {
    let written = Choice::of(&bind(&situation.written, &situation.catalog));
    let demands = in_turn(situation, &written);
    let wholes = Wholes::new(situation, &written, &demands);
    let plan = wholes.choose();
    let (served, unserved): (Vec<_>, Vec<_>) =
        demands.iter().partition(|demand| plan.serves(&demand.footprint));
    let (mut choice, refused) = (plan.choice, plan.refused);
    let is_used = |table: &TableName| {
        served.iter().any(|demand| demand.footprint.reads.iter().any(|it| it.table == *table))
    };
    choice.whole.retain(is_used);
    let mut is_complete = demands.len() == situation.demands.len();
    for &demand in &unserved {
        is_complete &= watch(&mut choice, demand, situation, &written);
    }
    if situation.aim == Aim::Hits {
        for demand in &served {
            track(&mut choice, demand, situation);
        }
        // The order in which demands take their turns shifts all the time, and must not count as a change.
        choice.lines.sort();
    }
    let tables = demands.iter().flat_map(|demand| demand.footprint.tables());
    let tables: std::collections::BTreeSet<_> =
        tables.filter(|table| situation.candidates.contains_key(table)).collect();
    let explain = |table: &TableName| {
        let refused = refused.iter().filter(|(line, _)| line.target().table == *table);
        (table.clone(), reason(table, &choice, situation, wholes.bar(table), refused))
    };
    Advice {
        reasons: tables.into_iter().map(explain).collect(),
        refused: (refused.iter().filter(|(line, _)| !choice.whole.contains(&line.target().table)))
            .map(|(line, refusal)| (line.clone(), describe(refusal)))
            .collect(),
        choice,
        unserved: unserved.len(),
        is_complete,
    }
}

/// The demands all of whose tables can be had, by falling gain. One that the previous choice serves
/// counts double, so that two which exclude each other do not keep changing places.
fn in_turn(situation: &Situation, written: &Choice) -> Vec<Demand> {
    let can_have =
        |it: &TableName| situation.candidates.contains_key(it) || written.watch.contains(it);
    let mut demands = situation.demands.clone();
    demands.retain(|demand| demand.footprint.tables().into_iter().all(can_have));
    let mut demands: Vec<_> = (demands.into_iter())
        .map(|demand| {
            let is_served = situation.previous.serves(written, &demand.footprint);
            (if is_served { 2.0 * demand.gain } else { demand.gain }, demand)
        })
        .collect();
    demands.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    demands.into_iter().map(|(_, demand)| demand).collect()
}

/// Watches the tables of a demand that the store cannot serve. Returns whether its replies can then
/// be kept.
fn watch(choice: &mut Choice, demand: &Demand, situation: &Situation, written: &Choice) -> bool {
    let tables = &demand.footprint.kept_by;
    let is_missing = |it: &&TableName| choice.form(it).is_none() && !written.watch.contains(*it);
    let missing: Vec<_> = tables.iter().filter(is_missing).cloned().collect();
    let is_wanted =
        demand.is_repeated() || missing.iter().all(|it| situation.previous.form(it).is_some());
    if is_wanted {
        choice.watch.extend(missing);
    }
    is_wanted && !tables.is_empty()
}

/// Adds the lines by which a write to a whole table ends only the demand's memos that it touches.
/// Columns that lead an index need none.
fn track(choice: &mut Choice, demand: &Demand, situation: &Situation) {
    let footprint = &demand.footprint;
    let column = |at: usize, name: &String| ColumnName {
        table: footprint.reads[at].table.clone(),
        columns: vec![name.clone()],
    };
    let class = |name: &ColumnName| {
        let relation = &situation.candidates.get(&name.table)?.relation;
        let column = relation.columns.iter().find(|it| it.name == name.columns[0])?;
        situation.catalog.key_class(column)
    };
    let is_indexed = |name: &ColumnName| {
        situation
            .candidates
            .get(&name.table)
            .is_some_and(|it| it.relation.leads_an_index(&name.columns[0]))
    };
    let distinct = |name: &ColumnName| {
        let oid = situation.candidates[&name.table].relation.oid;
        situation.statistics.column(oid, &name.columns[0]).map_or(f64::MAX, |it| it.distinct)
    };
    let mut lines = Vec::new();
    for (at, read) in footprint.reads.iter().enumerate() {
        let known: Vec<_> = read.known.iter().map(|name| column(at, name)).collect();
        if !choice.whole.contains(&read.table) || known.iter().any(is_indexed) {
            continue;
        }
        let usable = known.into_iter().filter(|it| class(it).is_some() && distinct(it) > 2.0);
        lines.extend(usable.max_by(|a, b| distinct(a).total_cmp(&distinct(b))).map(Line::Fill));
        // A join leads away from what the statement knows. One that leads back is of no use.
        let leads_here = |from: usize| !footprint.reads[from].known.is_empty() || from < at;
        for join in footprint.joins.iter().filter(|it| it.to == at && leads_here(it.from)) {
            let [(source, target)] = &join.columns[..] else { continue };
            let (source, target) = (column(join.from, source), column(at, target));
            let is_tracked = |it: &ColumnName| is_indexed(it) && choice.whole.contains(&it.table);
            if class(&source).is_some()
                && class(&source) == class(&target)
                && !(is_tracked(&source) && is_tracked(&target))
            {
                lines.push(Line::Rcc(source, target));
            }
        }
    }
    for line in lines {
        let is_wanted = demand.calls >= CALLS_TO_TRACK || situation.previous.lines.contains(&line);
        if is_wanted && !choice.lines.contains(&line) {
            choice.lines.push(line);
        }
    }
}

fn describe(refusal: &Refusal) -> String {
    match refusal {
        Refusal::Unindexed => "it has no index".into(),
        Refusal::Other(why) => why.clone(),
    }
}

fn reason<'a>(
    table: &TableName,
    choice: &Choice,
    situation: &Situation,
    bar: Option<Bar>,
    mut refused: impl Iterator<Item = (&'a Line, &'a Refusal)>,
) -> Verdict {
    let (candidate, form) = (&situation.candidates[table], choice.form(table));
    let size = format!(
        "its {:.0} rows take about {}",
        situation.rows(table),
        format_size(candidate.bytes)
    );
    let is_computed = |demand: &Demand| demand.footprint.reads.iter().any(|it| it.table == *table);
    let not_whole = match bar {
        _ if form == Some(Form::Whole) => {
            return Verdict::because(format!("it is read, and {size}"));
        }
        _ if !situation.demands.iter().any(is_computed) => {
            let once = if form.is_none() { ", and none has been repeated" } else { "" };
            return Verdict::because(format!(
                "only statements that the store cannot compute read it{once}"
            ));
        }
        Some(Bar::TooLarge) => format!("{size}, which is too much to cache whole"),
        Some(Bar::Seldom) => format!("{size}, and it is read too seldom to load all that"),
        None => format!("{size}, and the room is put to better use"),
    };
    if form == Some(Form::Partial) {
        let lines = choice.lines.iter().filter(|line| line.target().table == *table);
        let lines: Vec<_> = lines.map(Line::to_string).collect();
        return Verdict::because(format!(
            "{not_whole}; statements reach it by {}",
            lines.join(", ")
        ));
    }
    let Some((line, refusal)) = refused.next() else {
        return Verdict::because(format!(
            "{not_whole}; no repeated statement is anchored by a selective key of it"
        ));
    };
    let index = (*refusal == Refusal::Unindexed)
        .then(|| candidate.relation.index_sql(line.target().columns.iter()));
    Verdict {
        why: format!("{not_whole}; {line} is left out, since {}", describe(refusal)),
        remedy: index,
    }
}
