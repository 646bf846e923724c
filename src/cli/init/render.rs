//! The text of a proposed configuration.

use std::collections::BTreeMap;

use crate::advisor::{Advice, Line, Situation, Verdict};
use crate::config::{TableName, toml_string};
use crate::group::bind;

/// How many entries a list in a comment shows.
const MAX_LISTED: usize = 20;

const DEFAULTS: &str = r#"
# These are the defaults.
# listen = "127.0.0.1:6432"
# name = "accache"           # one per proxy: names its publication
# consistency = "session"    # off, eventual, session or strong
# max_staleness = "2s"

# [store]
# dir = ".accache"
# max_size = "1GB"

# The dashboard and the metrics are off unless this is given.
# [monitor]
# listen = "127.0.0.1:9432"

# With this, the proxy also learns the tables that no group below names.
# [learn]

# A query that compares a fill column with a value has that value's rows loaded. An rcc
# "a.x -> b.y" loads, with every row of a, the rows of b that match it, so joins along it are hits.
# EXPLAIN CACHE before a query tells why it is not a hit, and which group would make it one."#;

pub struct Proposal {
    pub situation: Situation,
    pub advice: Advice,
    pub obstacles: BTreeMap<TableName, Verdict>,
    /// A sentence that says what the advice is based on.
    pub origin: String,
}

/// The TOML that `init` prints.
pub fn configuration(
    url: &str,
    Proposal { situation, advice, obstacles, origin }: &Proposal,
) -> String {
    let public = crate::wire::without_password(url.trim());
    let mut lines =
        vec![comment("Save this as accache.toml, then run accache check and accache serve.")];
    if public != url.trim() {
        lines.push(comment("The password is left out: put it in PGPASSWORD or ~/.pgpass."));
    }
    lines.extend([format!("backend = {}", toml_string(&public)), DEFAULTS.into(), comment(origin)]);
    let choice = &advice.choice;
    let first = choice.lines.iter().find(|line| !choice.whole.contains(&line.target().table));
    let first = first.map(|line| &*line.target().table.name).filter(|name| *name != "tables");
    let groups = situation.groups_to_write(choice, [first.unwrap_or("main"), "tables"]);
    let graph = bind(&groups, &situation.catalog);
    let loads =
        graph.fill_keys().filter(|&key| graph[graph[key].table].whole.is_none()).map(|key| {
            let load = situation.statistics.estimate(&graph, key).describe(&graph);
            format!("{}: {load}", graph.label(key))
        });
    list("What one value loads:", loads, &mut lines);
    lines.extend(groups.iter().flat_map(|group| [String::new(), group.to_toml()]));

    let refusal = |(line, why): &(Line, String)| format!("{line}, since {why}");
    list("Left out:", advice.refused.iter().map(refusal), &mut lines);
    let entry = |(table, it): (&TableName, &Verdict)| {
        let remedy = it.remedy.as_ref().map(|sql| format!(". Remedy: {sql}")).unwrap_or_default();
        format!("{}: {}{remedy}", table.short(), it.why)
    };
    let unused = advice.reasons.iter().filter(|(table, _)| choice.form(table).is_none());
    list("In no group:", unused.map(entry), &mut lines);
    list("Cannot be cached:", obstacles.iter().map(entry), &mut lines);
    lines.join("\n") + "\n"
}

/// Adds a comment that lists the first of `entries`, if there are any.
fn list(title: &str, entries: impl Iterator<Item = String>, lines: &mut Vec<String>) {
    let entries: Vec<_> = entries.collect();
    if !entries.is_empty() {
        lines.extend([String::new(), comment(title)]);
        lines.extend(entries.iter().take(MAX_LISTED).map(|entry| comment(&format!("  {entry}"))));
        let more = entries.len().saturating_sub(MAX_LISTED);
        lines.extend((more > 0).then(|| comment(&format!("  and {more} more"))));
    }
}

/// A TOML comment. Control characters are replaced, since a line break in a table's name would end
/// the comment.
fn comment(text: &str) -> String {
    format!("# {}", text.replace(char::is_control, " "))
}
