//! Routing of requests, and the replies for `/client.js`, `/sketch` and `/schema`.

use base64::prelude::*;
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode, header};
use serde_json::json;

use super::caller::Peer;
use super::reply::{self, Refusal, Reply};
use super::tables::{Table, Tables};
use super::tier::Tier;
use super::{commit, cors, rows, url};

const MAX_URL: usize = 8192;

pub async fn answer(tier: &Tier, peer: Peer, request: Request<Incoming>) -> Reply {
    let origin = request.headers().get(header::ORIGIN).cloned();
    let reply = route(tier, peer, request).await.unwrap_or_else(Refusal::reply);
    cors::allow(&tier.web.origins, origin.as_ref(), reply)
}

async fn route(tier: &Tier, peer: Peer, request: Request<Incoming>) -> Result<Reply, Refusal> {
    let (head, body) = request.into_parts();
    let (path, query) = (head.uri.path(), head.uri.query().unwrap_or_default());
    if path.len() + query.len() > MAX_URL {
        let message = format!("the URL is longer than {MAX_URL} bytes");
        return Err(Refusal::new(StatusCode::URI_TOO_LONG, message));
    }
    let methods = match path {
        "/commit" => "POST",
        "/schema" | "/sketch" | "/client.js" => "GET, HEAD",
        _ if path.starts_with("/db/") => "GET, HEAD",
        _ => {
            let message = "there is only /db/TABLE/KEY, /schema, /sketch, /commit and /client.js";
            return Err(Refusal::new(StatusCode::NOT_FOUND, message));
        }
    };
    if head.method == Method::OPTIONS {
        return Ok(cors::preflight(methods));
    } else if !methods.split(", ").any(|method| head.method == method) {
        let message = format!("this URL takes {methods}; writes go to POST /commit");
        let reply = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, message).reply();
        return Ok(reply::with(reply, header::ALLOW, methods));
    }
    let starting = || Refusal::unavailable("the cache is starting; SHOW CACHE STATUS says why");
    let start = || tier.changes.start_read().ok_or_else(starting);
    match (path, path.strip_prefix("/db/")) {
        ("/client.js", _) => Ok(client()),
        ("/sketch", _) => Ok(sketch(tier).await),
        ("/schema", _) => Ok(schema(tier, &start()?.tables)),
        (_, Some(rest)) if rest.contains('/') => {
            rows::row(tier, &start()?, &head.uri, &head.headers).await
        }
        (_, Some(name)) => {
            rows::search(tier, start()?.tables.named(&url::unescape(name)?)?, query).await
        }
        _ => commit::answer(tier, &start()?.tables, peer, &head.headers, body).await,
    }
}

fn client() -> Reply {
    let kind = "text/javascript; charset=utf-8";
    let reply = reply::content(StatusCode::OK, kind, include_str!("client.js"));
    reply::with(reply, header::CACHE_CONTROL, "public, max-age=300")
}

async fn sketch(tier: &Tier) -> Reply {
    let (size, bits) = (tier.changes.size, tier.changes.bits().await);
    // If any row may have changed, all bits are set. A client that ignores `everything` then still
    // distrusts every copy.
    let (everything, bits) = (bits.is_none(), bits.unwrap_or_else(|| vec![0xff; size.bytes()]));
    let body = json!({
        "bits": size.bits,
        "hashes": size.hashes,
        "hash": "murmur3_32",
        "filter": BASE64_STANDARD.encode(bits),
        "everything": everything,
        "ttl": tier.web.ttl.as_secs(),
    });
    reply::json(StatusCode::OK, &body)
}

fn schema(tier: &Tier, tables: &Tables) -> Reply {
    let describe = |table: &Table| {
        let columns = table.relation.columns.iter();
        let columns = columns.map(|column| json!({ "name": column.name, "type": column.spelled }));
        json!({
            "name": table.name,
            "url": table.url([]),
            "key": table.key.iter().map(|part| &part.name).collect::<Vec<_>>(),
            "columns": columns.collect::<Vec<_>>(),
        })
    };
    let tables: Vec<_> = tables.served().map(describe).collect();
    reply::json(StatusCode::OK, &json!({ "tables": tables, "ttl": tier.web.ttl.as_secs() }))
}
