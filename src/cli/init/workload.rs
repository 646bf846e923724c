//! The columns by which the application looks rows up, according to `pg_stat_statements`.
//!
//! This scans tokens instead of parsing, so that it also learns from statements that the cache
//! cannot analyse. A wrong guess costs no more than a needless fill column.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio_postgres::Client;

use crate::catalog::{Catalog, Relation};
use crate::config::{TableName, quote};
use crate::group::Schema;
use crate::sql::lexer::{self, Kind, Token};

const MAX_DEMANDS: usize = 12;

/// Columns by which a table is looked up, and how many calls did so.
pub struct Demand {
    pub table: Arc<Relation>,
    pub columns: Vec<String>,
    pub calls: i64,
}

/// The most frequent lookups, in descending order, or the reason why the statistics cannot be read.
pub async fn read(
    client: &Client,
    catalog: &Catalog,
    schema: &Schema,
) -> Result<Vec<Demand>, &'static str> {
    const UNREADABLE: &str = "pg_stat_statements cannot be read";
    let sql = "SELECT nspname::text FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace \
        WHERE extname = 'pg_stat_statements'";
    let home = client.query_opt(sql, &[]).await.map_err(|_| UNREADABLE)?;
    let home: String = home.ok_or("this database has no pg_stat_statements")?.get(0);
    // Leave out writes and locking reads, which are never hits. The backend's own checks of foreign
    // keys are locking reads too.
    let sql = format!(
        "SELECT query, calls FROM {}.pg_stat_statements \
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) \
           AND query ~* '\\mselect\\M' AND query !~* '\\m(insert|update|delete|for (key )?share)\\M' \
         ORDER BY calls DESC LIMIT 2000",
        quote(&home)
    );
    let mut demands = BTreeMap::new();
    for row in client.query(&sql, &[]).await.map_err(|_| UNREADABLE)? {
        for (table, columns) in lookups(row.get(0), catalog, schema) {
            let new = || Demand { table: Arc::clone(table), columns: columns.clone(), calls: 0 };
            demands.entry((table.oid, columns.clone())).or_insert_with(new).calls +=
                row.get::<_, i64>(1);
        }
    }
    let mut demands: Vec<_> = demands.into_values().collect();
    demands.sort_by_key(|demand| std::cmp::Reverse(demand.calls));
    // Drop rare lookups, such as a query that somebody once typed by hand.
    let least = demands.first().map_or(0, |top| top.calls / 1000).max(2);
    demands.retain(|demand| demand.calls >= least);
    demands.truncate(MAX_DEMANDS);
    Ok(demands)
}

/// For each table that `sql` compares with values, the columns that select the fewest rows.
fn lookups<'a>(
    sql: &str,
    catalog: &Catalog,
    schema: &'a Schema,
) -> Vec<(&'a Arc<Relation>, Vec<String>)> {
    let tokens = lexer::tokens(sql).unwrap_or_default();
    let (mut tables, mut compared) = (Vec::new(), Vec::new());
    let mut at = 0;
    while at < tokens.len() {
        let (before, path) = (&tokens[..at], path(&tokens[at..]));
        at += (2 * path.len()).max(2) - 1;
        let after = &tokens[at..];
        if is_compared(before, after) {
            compared.push(path);
        } else if before.last().is_some_and(|token| token.is_any(&["from", "join", ",", "("])) {
            let name = TableName::from_path(path);
            let oid =
                name.and_then(|it| catalog.resolve(&it, &catalog.search_path)).map(|it| it.oid);
            let alias = after.iter().find(|token| !token.is("as")).and_then(Token::name);
            let table = schema.tables.iter().find(|table| Some(table.oid) == oid);
            tables.extend(table.map(|table| (table, alias)));
        }
    }
    let best = |(table, alias): (&'a Arc<Relation>, Option<std::borrow::Cow<'_, str>>)| {
        let is_own = |path: &Vec<String>, column: &str| match &path[..] {
            [name] => name == column,
            [.., owner, name] => {
                name == column && (*owner == table.name || Some(&**owner) == alias.as_deref())
            }
            [] => false,
        };
        let known = |&at: &usize| {
            let column = &table.columns[at];
            catalog.key_class(column).is_some()
                && compared.iter().any(|it| is_own(it, &column.name))
        };
        let distinct = |&at: &usize| {
            schema
                .statistics
                .column(table.oid, &table.columns[at].name)
                .map_or(0.0, |it| it.distinct)
        };
        let unique = table.indexes.iter().filter(|index| index.unique);
        let unique =
            unique.filter_map(|index| table.positions(index)).find(|it| it.iter().all(known));
        let positions = unique.or_else(|| {
            let columns = (0..table.columns.len()).rev().filter(known);
            Some(vec![columns.max_by(|a, b| distinct(a).total_cmp(&distinct(b)))?])
        })?;
        Some((table, positions.iter().map(|&at| table.columns[at].name.clone()).collect()))
    };
    let mut found: Vec<(&Arc<Relation>, Vec<String>)> =
        tables.into_iter().filter_map(best).collect();
    found.sort_by_key(|(table, columns)| (table.oid, columns.clone()));
    found.dedup_by_key(|(table, columns)| (table.oid, columns.clone()));
    found
}

/// The parts of the dotted name that `tokens` start with.
fn path(tokens: &[Token<'_>]) -> Vec<String> {
    let mut names = Vec::new();
    for pair in tokens.chunks(2) {
        let Some(name) = pair[0].name() else { break };
        names.push(name.into_owned());
        if !pair.get(1).is_some_and(|token| token.is(".")) {
            break;
        }
    }
    names
}

/// Whether the name between `before` and `after` is compared with parameters, as in `id = $1`, `$1
/// = id`, `id IN ($1, $2)` or `id = ANY ($1)`.
fn is_compared(before: &[Token<'_>], after: &[Token<'_>]) -> bool {
    let value = after.iter().skip(1).find(|token| !token.is_any(&["any", "(", "array", "["]));
    let forward = after.first().is_some_and(|token| token.is_any(&["=", "in"]))
        && value.is_some_and(|token| token.kind == Kind::Parameter);
    forward
        || matches!(before, [.., value, equals] if value.kind == Kind::Parameter && equals.is("="))
}
