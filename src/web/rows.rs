//! `GET /db/…`: one row, or the URLs of those that match.

use hyper::header::{self, HeaderMap};
use hyper::{StatusCode, Uri};
use serde_json::json;

use super::changes::ReadStart;
use super::reply::{self, Refusal, Reply};
use super::row::{Row, same_etag};
use super::sql::Statement;
use super::tables::Table;
use super::tier::Tier;
use super::url;
use crate::config::quote;

const PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

/// Serves one row. Any other spelling of its URL is redirected to the canonical one, so that caches
/// hold the row only under the URL that is purged.
pub async fn row(
    tier: &Tier,
    start: &ReadStart,
    uri: &Uri,
    headers: &HeaderMap,
) -> Result<Reply, Refusal> {
    let redirect =
        |url| reply::with(reply::empty(StatusCode::PERMANENT_REDIRECT), header::LOCATION, url);
    let resource = start.tables.resource(uri.path())?;
    if resource.url != uri.path() || uri.query().is_some() {
        return Ok(redirect(&resource.url));
    }
    let (table, rows) = (resource.table, tier.readers.read(resource.select()).await?);
    let reply = if let Some(row) = Row::first(&rows) {
        let printed = table.key.iter().filter_map(|part| row.get(&part.name));
        let url = table.url(table.canonical(printed));
        if url != resource.url {
            return Ok(redirect(&url));
        }
        let etag = row.etag();
        let reply = if client_has(headers, &etag) {
            reply::empty(StatusCode::NOT_MODIFIED)
        } else {
            reply::content(StatusCode::OK, "application/json", row.json())
        };
        reply::with(reply, header::ETAG, &etag)
    } else {
        let body = json!({ "error": format!("there is no row {}", resource.url), "absent": true });
        let reply = reply::json(StatusCode::NOT_FOUND, &body);
        // A 404 may be cached only under the canonical URL, since an insert would purge no other.
        if !resource.canonical {
            return Ok(reply);
        }
        reply
    };
    if !tier.changes.may_keep(start, &resource.url) {
        return Ok(reply);
    }
    let keep = format!("public, max-age={}", tier.web.ttl.as_secs());
    Ok(reply::with(reply, header::CACHE_CONTROL, &keep))
}

/// Whether the request's `If-None-Match` matches `etag`.
fn client_has(headers: &HeaderMap, etag: &str) -> bool {
    let lists = headers.get_all(header::IF_NONE_MATCH).iter().flat_map(|list| list.to_str());
    lists.flat_map(|list| list.split(',')).any(|held| held.trim() == "*" || same_etag(held, etag))
}

/// Lists the URLs of the rows that match `query`, one page at a time. A page starts after the last
/// key of the page before, so writes between two requests cannot make a row be skipped or repeated.
pub async fn search(tier: &Tier, table: &Table, query: &str) -> Result<Reply, Refusal> {
    let key = table.key_list();
    let mut statement = Statement::plain(format!("SELECT {key} FROM {}", table.relation.quoted()));
    let (mut limit, mut terms, mut next) = (PAGE, Vec::new(), Vec::new());
    for (name, value) in url::pairs(query)? {
        if name == "_after" {
            let last = table.resource(&url::split(&value)?)?.key;
            let last: Vec<_> = last.iter().map(|part| statement.parameter(Some(part))).collect();
            terms.push(format!("({key}) > ({})", last.join(", ")));
            continue;
        } else if name == "_limit" {
            let invalid = || Refusal::malformed(format!("_limit must be from 1 to {MAX_PAGE}"));
            let given = value.parse().ok().filter(|limit| (1..=MAX_PAGE).contains(limit));
            limit = given.ok_or_else(invalid)?;
        } else {
            let (_, column) = table.column(&name)?;
            terms.push(format!("{} = {}", quote(&column.name), statement.parameter(Some(&value))));
        }
        next.push(format!("{}={}", url::escape(&name), url::escape(&value)));
    }
    if !terms.is_empty() {
        statement = statement.followed_by(&format!("WHERE {}", terms.join(" AND ")));
    }
    let statement = statement.followed_by(&format!("ORDER BY {key} LIMIT {}", limit + 1));
    let rows = tier.readers.search(statement).await?.values;
    let keys: Vec<_> = (rows.iter().take(limit))
        .map(|row| table.canonical(row.iter().flatten().map(String::as_str)))
        .collect();
    let next = keys.last().filter(|_| rows.len() > limit).map(|last| {
        next.push(format!("_after={}", url::escape(&url::join(last))));
        format!("{}?{}", table.url([]), next.join("&"))
    });
    let urls: Vec<_> = keys.into_iter().map(|key| table.url(key)).collect();
    Ok(reply::json(StatusCode::OK, &json!({ "urls": urls, "next": next })))
}
