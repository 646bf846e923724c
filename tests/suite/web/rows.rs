//! Reading: rows, searches, URLs and refusals.

use serde_json::json;

use super::http::{self, Purged, basic};
use super::site::{self, Site, WRITER};
use crate::harness::{SHOP, SHOP_GROUP, eventually};

#[test]
fn rows_and_searches_come_from_the_cache_with_the_roles_privileges() {
    let mut backend = site::backend(SHOP);
    let web = "tables = ['customer', 'orders', 'line']\norigins = ['https://Shop.example:443']";
    let site = Site::start(&backend.url(), &format!("{web}\n{SHOP_GROUP}"));
    let mut direct = backend.superuser();
    for (url, sql) in [
        ("/db/customer/1", "SELECT to_json(c) FROM customer c WHERE id = 1"),
        ("/db/line/11/2", "SELECT to_json(l) FROM line l WHERE (order_id, n) = (11, 2)"),
        (
            "/db/customer/9",
            r#"SELECT '{"absent": true, "error": "there is no row /db/customer/9"}'"#,
        ),
        (
            "/db/orders?customer_id=1",
            "SELECT json_build_object('urls', array_agg('/db/orders/' || id ORDER BY id), 'next', NULL) \
             FROM orders WHERE customer_id = 1",
        ),
        (
            "/db/orders?customer_id=1&_after=12",
            r#"SELECT '{"urls": ["/db/orders/13"], "next": null}'"#,
        ),
    ] {
        let expected: serde_json::Value = direct.value(sql).parse().unwrap();
        // The tier logs in as `postgres`, and its statements count as its role's.
        eventually(|| {
            let before = backend.calls();
            assert_eq!(site.get(url).json(), expected);
            (backend.calls() == before).then_some(()).ok_or(format!("no hit for {url}"))
        });
    }
    let before = backend.calls();
    site.get("/db/line/41/1").expect(200, "");
    assert!(backend.calls() > before);

    let row = site.get_kept("/db/customer/1");
    assert_eq!(row.header("cache-control"), "public, max-age=60");
    site.get_kept("/db/customer/9").expect(404, "");
    let ask = |line: &str, header: &str| http::send(site.port, line, &[header], "");
    let etag = row.header("etag");
    for held in [etag, &format!("\"other\", W/{etag}"), "*"] {
        let answer = ask("GET /db/customer/1", &format!("If-None-Match: {held}"));
        assert_eq!((answer.status, answer.header("etag"), &*answer.body), (304, etag, ""));
    }
    assert_eq!(ask("HEAD /db/customer/1", "Accept: */*").expect(200, "").header("etag"), etag);
    site.proxy.client().run("UPDATE customer SET credit = 7 WHERE id = 1");
    ask("GET /db/customer/1", &format!("If-None-Match: {etag}")).expect(200, "\"credit\":7");
    site.proxy.client().run("UPDATE customer SET credit = 100 WHERE id = 1");
    assert_eq!(site.etag("/db/customer/1"), etag);

    let (mut urls, mut next) = (Vec::new(), json!("/db/line?_limit=5"));
    while let Some(url) = next.as_str() {
        let page = site.get(url);
        assert_eq!(page.expect(200, "").header("cache-control"), "no-store");
        urls.extend(page.json()["urls"].as_array().unwrap().clone());
        next = page.json()["next"].take();
    }
    let all =
        direct.run("SELECT format('/db/line/%s/%s', order_id, n) FROM line ORDER BY order_id, n");
    assert_eq!(urls, all.concat());
    site.get("/db/customer?name=customer+2&credit=100").expect(200, "[\"/db/customer/2\"]");
    site.get("/db/customer?name=x'+OR+'1'%3D'1").expect(200, "\"urls\":[]");

    let line = &site.get("/schema").json()["tables"][2];
    assert_eq!((&line["url"], &line["key"]), (&json!("/db/line"), &json!(["order_id", "n"])));
    assert_eq!(line["columns"][3], json!({ "name": "quantity", "type": "integer" }));
    site.get("/client.js").expect(200, "export class Client");

    for (origin, allowed) in [("https://shop.example", true), ("https://other.example", false)] {
        for line in ["GET /db/customer/1", "OPTIONS /commit", "GET /db/customer/x"] {
            let answer = ask(line, &format!("Origin: {origin}"));
            assert_eq!(
                answer.header("access-control-allow-origin"),
                if allowed { origin } else { "" }
            );
            assert_eq!(answer.header("vary"), "Origin");
        }
    }
    assert_eq!(row.header("vary"), "Origin");

    bad_requests_name_their_cause(&site);

    for (change, undo, status, why) in [
        (
            "REVOKE SELECT ON customer FROM reader",
            "GRANT SELECT ON customer TO reader",
            403,
            "permission denied",
        ),
        (
            "ALTER TABLE customer ENABLE ROW LEVEL SECURITY",
            "ALTER TABLE customer DISABLE ROW LEVEL SECURITY",
            503,
            "under row security",
        ),
        (
            "ALTER TABLE customer RENAME TO c",
            "ALTER TABLE c RENAME TO customer",
            503,
            "no cache group",
        ),
    ] {
        direct.run(change);
        site.proxy.catch_up(&backend);
        for url in ["/db/customer/1", "/db/customer?id=1"] {
            assert!(!site.get(url).expect(status, why).may_be_kept());
        }
        direct.run(undo);
        site.proxy.catch_up(&backend);
        site.get("/db/customer/1").expect(200, "customer 1");
    }
    let ours = "FROM pg_stat_activity WHERE application_name = 'accache web'";
    assert!(!direct.run(&format!("SELECT pg_terminate_backend(pid, 60000) {ours}")).is_empty());
    site.get("/db/line/41/1").expect(200, "");
    backend.stop();
    let down = site.get("/db/line/31/1");
    assert_eq!(down.expect(503, "not available").header("retry-after"), "1");
    backend.resume();
    site.get("/db/line/31/1").expect(200, "");
}

fn bad_requests_name_their_cause(site: &Site) {
    for (line, status, cause) in [
        ("GET /", 404, "/schema"),
        ("GET /db/product/1", 404, "no table product"),
        ("GET /db/pg_authid", 404, "no table pg_authid"),
        ("GET /db/line/11", 400, "/db/line/ORDER_ID/N"),
        ("GET /db/customer/1/", 400, "/db/customer/ID"),
        ("GET /db/customer/1%20OR%20true", 400, "id is of type integer"),
        ("GET /db/customer/3000000000", 400, "out of range"),
        ("GET /db/customer/%", 400, "write %25"),
        ("GET /db/customer/%FF", 400, "not UTF-8"),
        ("GET /db/customer?name=%00", 400, "zero byte"),
        ("GET /db/customer?nmae=x", 400, "did you mean name?"),
        ("GET /db/customer?name", 400, "has no value"),
        ("GET /db/customer?credit=much", 400, "invalid input syntax"),
        ("GET /db/customer?_limit=0", 400, "from 1 to 1000"),
        ("GET /db/line?_after=1", 400, "ORDER_ID/N"),
        (&format!("GET /db/customer/{}", "1".repeat(9000)), 414, "longer than"),
        ("PUT /db/customer/1", 405, "POST /commit"),
        ("GET /commit", 405, "takes POST"),
    ] {
        let answer = http::send(site.port, line, &[], "");
        assert_eq!(answer.expect(status, cause).header("cache-control"), "no-store");
    }
    let raw = |request: &str| http::exchange(http::connect(site.port), request);
    raw("not http at all\r\n\r\n").expect(400, "");
    raw(&http::request("GET /schema", &[&format!("X: {}", "x".repeat(200_000))], ""))
        .expect(431, "");
    let head =
        format!("POST /commit HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{}", basic(WRITER));
    // The refusal does not wait for the body.
    raw(&format!("{head}\r\nContent-Length: 9000000000\r\n\r\n")).expect(413, "exceeds");
    let chunk = format!("200000\r\n{}\r\n0\r\n\r\n", " ".repeat(0x20_0000));
    raw(&format!("{head}\r\nTransfer-Encoding: chunked\r\n\r\n{chunk}")).expect(413, "exceeds");
}

/// A key's type, a value of it in SQL, its canonical segment, and other spellings.
const KEYS: [(&str, &str, &str, &[&str]); 17] = [
    (
        "int8",
        "9007199254740993",
        "9007199254740993",
        &["+09007199254740993", "9007199254740993?x=1"],
    ),
    ("numeric", "1.50", "1.5", &["1.50", "01.5", "15e-1"]),
    ("numeric", "'NaN'", "NaN", &["nan"]),
    (
        "text",
        "'a b/é''%'",
        "a%20b%2F%C3%A9%27%25",
        &["a%20b%2f%c3%a9'%25", "%61%20b%2F%C3%A9%27%25"],
    ),
    ("text", "''", "=", &[""]),
    ("text", "'..'", "=..", &["%2E%2E"]),
    ("char(4)", "'ab'", "ab", &["ab%20%20"]),
    (
        "uuid",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'",
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        &["A0EEBC999C0B4EF8BB6D6BB9BD380A11"],
    ),
    ("bool", "true", "t", &["true", "1"]),
    ("date", "'2024-02-29'", "2024-02-29", &["2024-02-29T00:00:00.000Z", "20240229"]),
    ("date", "'infinity'", "infinity", &["Infinity"]),
    (
        "timestamp",
        "'2024-01-02 03:04:05.6'",
        "2024-01-02%2003%3A04%3A05.6",
        &["2024-01-02T03:04:05.600"],
    ),
    (
        "timestamptz",
        "'2024-01-02 00:30+01'",
        "2024-01-01%2023%3A30%3A00%2B00",
        &["2024-01-02T00:30:00+01:00", "2024-01-01T23:30:00.000Z"],
    ),
    ("mood", "'so so'", "so%20so", &["so%20%73o"]),
    ("bytea", "'\\x4a'", "%5Cx4a", &["%5Cx4A", "J"]),
    ("float8", "100", "100", &["1e2"]),
    ("citext", "'Ab'", "Ab", &["aB"]),
];

#[test]
fn a_row_has_one_url_whatever_its_key_and_values_stay_exact() {
    let backend = site::backend("CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('so so')");
    let mut direct = backend.superuser();
    let mut tables = vec![r#"'"Odd one"."A/b"'"#.to_owned()];
    for (at, (kind, value, ..)) in KEYS.iter().enumerate() {
        direct.run(&format!(
            "CREATE TABLE t{at} (k {kind} PRIMARY KEY, n int); INSERT INTO t{at} VALUES ({value})"
        ));
        tables.push(format!("'t{at}'"));
    }
    direct.run(
        r#"CREATE SCHEMA "Odd one"; CREATE DOMAIN doc AS jsonb;
           CREATE TABLE "Odd one"."A/b" (id int PRIMARY KEY, "q""" text, big int8, exact numeric, real float8,
               odd float4, yes bool, doc doc, list int[], at timestamptz, bytes bytea, nothing text);
           GRANT USAGE ON SCHEMA "Odd one" TO PUBLIC; GRANT ALL ON ALL TABLES IN SCHEMA public, "Odd one" TO PUBLIC;
           ALTER ROLE writer SET TimeZone = 'Asia/Tokyo'; ALTER ROLE writer SET DateStyle = German;
           ALTER ROLE writer SET extra_float_digits = -3; ALTER DATABASE db SET bytea_output = escape"#,
    );
    let (cache, tables) = (Purged::start(), tables.join(", "));
    let web = format!("purge = ['http://127.0.0.1:{}']\ntables = [{tables}]", cache.port);
    let site = Site::start(&backend.url(), &format!("{web}\n[[group]]\nwhole = [{tables}]"));
    cache.wait_for(&["/db/*"]);

    for (at, (_, _, canonical, others)) in KEYS.iter().enumerate() {
        let url = format!("/db/t{at}/{canonical}");
        let etag = site.get_kept(&url).expect(200, "").header("etag").to_owned();
        assert_eq!(site.get(&format!("/db/t{at}")).json()["urls"], json!([url]));
        for other in *others {
            let mut answer = site.get(&format!("/db/t{at}/{other}"));
            while answer.header("location") != url {
                assert!(!answer.expect(308, "").may_be_kept());
                answer = site.get(answer.header("location"));
            }
            assert!(!answer.expect(308, "").may_be_kept());
        }
        site.commit(&json!({ "reads": { &url: etag }, "writes": { &url: { "n": 1 } } }))
            .expect(200, "");
        cache.wait_for(&[&url]);
    }
    // Only an existing row could tell that this is not how the stream would name it.
    assert!(!site.get("/db/t16/other").expect(404, "absent").may_be_kept());

    let url = "/db/Odd%20one.A%2Fb/1";
    let write = r#"{"q\"": "a\n\"é", "big": 9007199254740993, "exact": 0.10000000000000000000001, "real": 0.30000000000000004,
        "odd": "NaN", "yes": false, "doc": {"n": [9007199254740993]}, "list": "{1,2}", "at": "2024-01-02T03:04:05Z",
        "bytes": "\\x00ff", "nothing": null}"#;
    let committed = site.commit(&format!(r#"{{"writes": {{"{url}": {write}}}}}"#));
    let row = site.get(url);
    assert_eq!(committed.expect(200, "").json()["etags"][url], row.header("etag"));
    let expected = [
        r#"{"id":1,"q\"":"a\n\"é","big":"9007199254740993","exact":"0.10000000000000000000001","#,
        r#""real":0.30000000000000004,"odd":"NaN","yes":false,"doc":{"n": [9007199254740993]},"list":"{1,2}","#,
        r#""at":"2024-01-02 03:04:05+00","bytes":"\\x00ff","nothing":null}"#,
    ];
    assert_eq!(row.body.trim(), expected.concat());
    // What was read can be written back, and is then the same.
    let again = site.commit(&format!(r#"{{"writes": {{"{url}": {}}}}}"#, row.body));
    assert_eq!(again.expect(200, "").json()["etags"][url], row.header("etag"));
}
