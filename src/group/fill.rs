//! The statement that reads the closure of some values: their rows, and all that those refer to.
//!
//! It goes top-down, with one CTE of values per control column and one of rows per table:
//!
//! ```sql
//! WITH v0(k0) AS (SELECT s0::int8 FROM unnest($1) s(s0)),
//!      r0 AS (SELECT ROW(…)::text AS line, id AS c0 FROM customer
//!             WHERE EXISTS (SELECT FROM v0 WHERE id = k0)),
//!      v2(k0) AS (SELECT c0 FROM r0),
//!      r1 AS (SELECT ROW(…)::text AS line FROM orders
//!             WHERE EXISTS (SELECT FROM v2 WHERE customer_id = k0))
//! SELECT 0, line FROM r0 UNION ALL SELECT 1, line FROM r1
//! ```
//!
//! In a zone with a cycle, a recursive CTE first follows the values until no new one appears.

use super::{AtomicZone, Graph, KeyId, TableId};
use crate::catalog::{Catalog, Encoding, Key, KeyClass};
use crate::config::quote;

/// The SQL that loads values of one key.
pub struct FillStatement {
    /// Yields a table's number and a row of it as a record literal. More rows than the limit, or
    /// the number -1, mean that the closure is too large. Its parameters are the [`arguments`].
    pub sql: String,
    /// The tables that it reads.
    pub tables: Vec<TableId>,
}

/// The most values that one fill loads.
pub const MAX_SEEDS: usize = 500;

/// Values of one key as the arguments of an `EXECUTE`: one array for each column.
pub fn arguments(values: &[(KeyId, Key)], encoding: &Encoding) -> String {
    let width = values.first().map_or(0, |(_, value)| value.parts().count());
    let array = |at| {
        let parts = values.iter().filter_map(|(_, value)| value.parts().nth(at)?);
        format!("ARRAY[{}]", list(parts.map(|part| encoding.literal(part))))
    };
    if width == 0 { String::new() } else { format!("({})", list((0..width).map(array))) }
}

/// The statement that loads values of `seed`. It is the same for all, so it is planned once.
pub fn statement(catalog: &Catalog, graph: &Graph, seed: KeyId, limit: usize) -> FillStatement {
    let reached = graph.reach([seed]);
    let mut writer =
        Writer { catalog, graph, seed, reached, limit, ctes: Vec::new(), outputs: Vec::new() };
    let mut tables = Vec::new();
    for zone in &graph.zones {
        let keys = writer.keys_in(&zone.tables);
        if !keys.is_empty() {
            writer.values(zone, &keys);
            zone.tables.iter().for_each(|&table| writer.rows(table));
            tables.extend(&zone.tables);
        }
    }
    let (ctes, outputs) = (writer.ctes.join(",\n"), writer.outputs.join("\nUNION ALL "));
    FillStatement { sql: format!("WITH RECURSIVE {ctes}\n{outputs} LIMIT {}", limit + 1), tables }
}

/// Builds the statement, zone by zone. The CTE `v3` has the values of key 3, and `r3` the rows of
/// table 3.
struct Writer<'a> {
    catalog: &'a Catalog,
    graph: &'a Graph,
    seed: KeyId,
    reached: Vec<KeyId>,
    limit: usize,
    ctes: Vec<String>,
    outputs: Vec<String>,
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

impl Writer<'_> {
    /// The keys of these tables that the fill reaches.
    fn keys_in(&self, tables: &[TableId]) -> Vec<KeyId> {
        self.reached
            .iter()
            .copied()
            .filter(|&key| tables.contains(&self.graph[key].table))
            .collect()
    }

    /// The key's columns in the table aliased `t`.
    fn columns(&self, key: KeyId) -> impl Iterator<Item = String> {
        let relation = &self.graph[self.graph[key].table].relation;
        self.graph[key].columns.iter().map(|&at| {
            let column = &relation.columns[at];
            // A domain over an enum has no `=` of its own.
            let cast = match self.catalog.key_class(column) {
                Some(class @ KeyClass::Enum(_)) => format!("::{}", self.catalog.widest(class)),
                _ => String::new(),
            };
            format!("t.{}{cast}", quote(&column.name))
        })
    }

    /// The conditions that the key's columns in the table aliased `t` equal these values.
    fn equal(&self, key: KeyId, values: impl Iterator<Item = String>) -> Vec<String> {
        let operators = self.graph[key].classes.iter().map(|&class| self.catalog.equality(class));
        let test = |((column, operator), value)| format!("{column} {operator} {value}");
        self.columns(key).zip(operators).zip(values).map(test).collect()
    }

    /// Casts each part to the widest type of its class. An `int8` value may refer to an `int4`
    /// column, and a cast to that could fail.
    fn typed(&self, key: KeyId, parts: impl Iterator<Item = String>) -> String {
        let types = self.graph[key].classes.iter().map(|&class| self.catalog.widest(class));
        list(parts.zip(types).map(|(part, name)| format!("{part}::{name}")))
    }

    /// The queries that give the values of `key` which come from outside its zone.
    fn inputs(&self, key: KeyId) -> Vec<String> {
        let graph = self.graph;
        let zone = |key: KeyId| graph[graph[key].table].zone;
        let seeds = (key == self.seed).then(|| {
            let each = || 0..graph[key].columns.len();
            let names = || each().map(|at| format!("s{at}"));
            let arrays = list(each().map(|at| format!("${}::text[]", at + 1)));
            format!(
                "SELECT {} FROM unnest({arrays}) s({})",
                self.typed(key, names()),
                list(names())
            )
        });
        let above = graph[key].sources.iter().copied().filter(|&source| {
            zone(source) != zone(key) && !self.keys_in(&[graph[source].table]).is_empty()
        });
        let referred = above.map(|source| {
            let cells = graph[source].cells.iter().map(|cell| format!("c{cell}"));
            format!("SELECT {} FROM r{}", self.typed(key, cells), graph[source].table.0)
        });
        seeds.into_iter().chain(referred).collect()
    }

    /// Adds the CTEs with the values of `keys`, which are the zone's.
    fn values(&mut self, zone: &AtomicZone, keys: &[KeyId]) {
        let graph = self.graph;
        let whole = |key: KeyId| graph[key].columns.is_empty();
        if zone.cycle.is_none() {
            for &key in keys.iter().filter(|&&key| !whole(key)) {
                self.ctes.push(format!("v{} AS ({})", key.0, self.inputs(key).join(" UNION ALL ")));
            }
            return;
        }
        // A row of the recursive CTE is a key's number, and a value in that key's own columns.
        let names =
            |key: KeyId| (0..graph[key].columns.len()).map(move |at| format!("k{}_{at}", key.0));
        let row = |key: KeyId, value: &str| {
            let slot = |&slot: &KeyId| {
                if slot == key {
                    value.into()
                } else {
                    self.typed(slot, std::iter::repeat("NULL".into()))
                }
            };
            list(
                [key.0.to_string()]
                    .into_iter()
                    .chain(keys.iter().filter(|&&key| !whole(key)).map(slot)),
            )
        };
        let (mut starts, mut steps) = (Vec::new(), Vec::new());
        for &key in keys {
            if whole(key) {
                starts.push(format!("SELECT {}", row(key, "")));
            } else {
                let start = |input: &String| format!("SELECT {} FROM ({input}) i", row(key, "i.*"));
                starts.extend(self.inputs(key).iter().map(start));
            }
            let table = graph[key].table;
            let equal = self.equal(key, names(key).map(|name| format!("z.{name}")));
            let tests: Vec<_> = [format!("z.n = {}", key.0)].into_iter().chain(equal).collect();
            for (source, target) in
                graph.rccs_from(table).filter(|(_, target)| keys.contains(target))
            {
                let next = row(target, &self.typed(target, self.columns(source)));
                let from = graph[table].relation.quoted();
                steps.push(format!("SELECT {next} FROM {from} t WHERE {}", tests.join(" AND ")));
            }
        }
        let id = zone.tables[0].0;
        // This bounds the recursion. Each value is a seed, or comes from a row by way of an RCC, so
        // a closure that is within the row limit has fewer values than `most`.
        let most = MAX_SEEDS
            + (self.limit + 1) * graph.keys.iter().map(|key| key.targets.len()).sum::<usize>();
        let header = list(["n".into()].into_iter().chain(keys.iter().flat_map(|&key| names(key))));
        self.ctes.push(format!(
            "y{id}({header}) AS (({}) UNION SELECT s.* FROM y{id} z, LATERAL ({}) s), \
             z{id} AS MATERIALIZED (TABLE y{id} LIMIT {most})",
            starts.join(" UNION ALL "),
            steps.join(" UNION ALL ")
        ));
        self.outputs.push(format!("SELECT -1, '' FROM z{id} HAVING count(*) = {most}"));
        for &key in keys.iter().filter(|&&key| !whole(key)) {
            let (n, names) = (key.0, list(names(key)));
            self.ctes.push(format!("v{n} AS (SELECT {names} FROM z{id} WHERE n = {n})"));
        }
    }

    /// Adds the CTE with the table's rows: those that have one of the values in any of its keys.
    fn rows(&mut self, table: TableId) {
        let cached = &self.graph[table];
        let columns = &cached.relation.columns;
        let name = |at: usize| format!("t.{}", quote(&columns[at].name));
        let cells = cached.tracked.iter().enumerate().filter(|(_, (_, class))| class.is_some());
        let cells = cells.map(|(cell, &(at, _))| format!("{} AS c{cell}", name(at)));
        let outputs = [
            format!("{} AS line", line(self.graph, table)),
            "t.tableoid AS part, t.ctid AS place".into(),
        ];
        let outputs = list(outputs.into_iter().chain(cells));
        let select = format!("SELECT {outputs} FROM {} t", cached.relation.quoted());
        let keys = self.keys_in(&[table]);
        let most = self.limit + 1;
        let is_whole = cached.whole.is_some_and(|whole| keys.contains(&whole));
        let arms: Vec<_> = if is_whole {
            vec![select]
        } else {
            let arm = |&key: &KeyId| {
                let names = || (0..self.graph[key].columns.len()).map(|at| format!("k{at}"));
                let equal = self.equal(key, names().map(|name| format!("v.{name}"))).join(" AND ");
                let values = format!("v{} v({})", key.0, list(names()));
                format!("({select} WHERE EXISTS (SELECT FROM {values} WHERE {equal}) LIMIT {most})")
            };
            keys.iter().map(arm).collect()
        };
        let id = table.0;
        // A query without ORDER BY tends to return rows in their physical order, and applications
        // rely on that. So the store gets them in the backend's order, which a scan of the whole
        // table has already.
        let order = if is_whole { "" } else { " ORDER BY part, place" };
        self.ctes.push(format!(
            "r{id} AS MATERIALIZED (SELECT * FROM ({}) s{order} LIMIT {most})",
            arms.join(" UNION ")
        ));
        self.outputs.push(format!("SELECT {id}, line FROM r{id}"));
    }
}

/// The copied columns of the table aliased `t`, as a record literal for [`Encoding::receive`].
pub fn line(graph: &Graph, table: TableId) -> String {
    let columns = graph[table].relation.columns.iter().zip(&graph[table].copied);
    let fields =
        columns.map(
            |(column, &copied)| {
                if copied { format!("t.{}", quote(&column.name)) } else { "NULL".into() }
            },
        );
    graph.encoding.sent(&format!("ROW({})::text", list(fields)))
}

/// The fields of a record literal such as `(1,"a ""b""",)`. An empty one is NULL.
pub fn record_fields(line: &str) -> Vec<Option<String>> {
    let inner = line.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(line);
    let mut fields = vec![None];
    let mut quoted = false;
    let mut characters = inner.chars().peekable();
    while let Some(character) = characters.next() {
        let kept = match character {
            ',' if !quoted => {
                fields.push(None);
                continue;
            }
            '\\' => characters.next(),
            '"' if quoted && characters.peek() == Some(&'"') => characters.next(),
            '"' => {
                quoted = !quoted;
                None
            }
            other => Some(other),
        };
        if let Some(field) = fields.last_mut() {
            field.get_or_insert_with(String::new).extend(kept);
        }
    }
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn record_literals_tell_null_from_empty() {
        let fields = super::record_fields(r#"(1,,"","a,""b""\\)",)"#);
        let fields: Vec<_> = fields.iter().map(Option::as_deref).collect();
        assert_eq!(fields, [Some("1"), None, Some(""), Some(r#"a,"b"\)"#), None]);
    }
}
