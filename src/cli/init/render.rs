//! The text of a derived configuration.

use crate::cli::statistics::describe;
use crate::config::{Group, Rcc};
use crate::group::{Derivation, Remarks, Schema};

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

# A query that compares a fill column with a value has that value's rows loaded. An rcc
# "a.x -> b.y" loads, with every row of a, the rows of b that match it, so joins along it are hits.
# EXPLAIN CACHE before a query tells why it is not a hit, and which line would make it one."#;

/// The TOML that `init` prints. `origin` says how the fill columns were chosen, and `objections`
/// why some tables cannot be cached.
pub fn configuration(
    url: &str,
    origin: &str,
    derivation: &Derivation<'_>,
    schema: &Schema,
    objections: &[String],
) -> String {
    let public = crate::wire::without_password(url.trim());
    let mut lines =
        vec![comment("Save this as accache.toml, then run accache check and accache serve.")];
    if public != url.trim() {
        lines.push(comment("The password is left out: put it in PGPASSWORD or ~/.pgpass."));
    }
    lines.extend([format!("backend = {}", string(&public)), DEFAULTS.into(), comment(origin)]);
    for (group, remarks) in derivation.groups.iter().zip(&derivation.remarks) {
        lines.extend([
            String::new(),
            "[[group]]".into(),
            format!("name = {}", string(&group.name)),
        ]);
        fills(group, remarks, derivation, schema, &mut lines);
        rccs(group, remarks, &mut lines);
        if !group.whole.is_empty() {
            let names: Vec<_> =
                group.whole.iter().map(|(name, _)| string(&name.to_string())).collect();
            lines.push(comment("Small enough to be cached entirely."));
            lines.push(format!("whole = [{}]", names.join(", ")));
        }
    }
    let uncached =
        schema.tables.iter().filter(|table| derivation.graph.table_of(table.oid).is_none());
    let uncached: Vec<_> = uncached.map(|table| table.label().to_string()).collect();
    for (title, entries) in [("In no group:", &uncached[..]), ("Cannot be cached:", objections)] {
        if !entries.is_empty() {
            lines.extend([String::new(), comment(title)]);
            lines.extend(
                entries.iter().take(MAX_LISTED).map(|entry| comment(&format!("  {entry}"))),
            );
            let more = entries.len().saturating_sub(MAX_LISTED);
            lines.extend((more > 0).then(|| comment(&format!("  and {more} more"))));
        }
    }
    lines.join("\n") + "\n"
}

fn fills(
    group: &Group,
    remarks: &Remarks,
    derivation: &Derivation<'_>,
    schema: &Schema,
    lines: &mut Vec<String>,
) {
    let graph = &derivation.graph;
    for (fill, why) in group.fill.iter().zip(&remarks.fills) {
        let load = derivation.key(&fill.column).map(|key| schema.statistics.estimate(graph, key));
        let load = load.map(|estimate| describe(graph, &estimate)).unwrap_or_default();
        lines.push(comment(&match why.as_str() {
            "" => format!("A value of {} loads {load}.", fill.column),
            why => format!("{} {why}. A value loads {load}.", fill.column),
        }));
    }
    let names: Vec<_> = group.fill.iter().map(|fill| string(&fill.column.to_string())).collect();
    lines.extend((!names.is_empty()).then(|| format!("fill = [{}]", names.join(", "))));
}

fn rccs(group: &Group, remarks: &Remarks, lines: &mut Vec<String>) {
    if group.rccs.is_empty() && remarks.refused.is_empty() {
        return;
    }
    let entry = |rcc: &Rcc| string(&format!("{} -> {}", rcc.source, rcc.target)) + ",";
    let (down, up) = group.rccs.split_at(remarks.downward);
    lines.push("rcc = [".into());
    for (title, rccs) in [
        ("Down, to the rows that refer to these.", down),
        ("Up, to the rows that these refer to.", up),
    ] {
        lines.extend((!rccs.is_empty()).then(|| format!("  {}", comment(title))));
        lines.extend(rccs.iter().map(|rcc| format!("  {}", entry(rcc))));
    }
    for (rcc, why) in remarks.refused.iter().take(MAX_LISTED) {
        lines.push(format!("  {}", comment(&format!("Left out, since {why}:"))));
        lines.push(format!("  # {}", entry(rcc)));
    }
    lines.push("]".into());
}

/// A TOML comment. Control characters are replaced, since a line break in a table's name would end
/// the comment.
fn comment(text: &str) -> String {
    format!("# {}", text.replace(char::is_control, " "))
}

/// A TOML string on one line. JSON's escapes are TOML's too.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}
