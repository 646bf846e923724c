//! Optimistic transactions.

use serde_json::json;

use super::http::{self, basic};
use super::site::{self, Site, WRITER};
use crate::harness::{Client, wait_until};

const BANK: &str = "
    CREATE TABLE account (id int PRIMARY KEY, balance int NOT NULL CHECK (balance >= 0), name text UNIQUE,
        author text DEFAULT current_user);
    CREATE TABLE card (id numeric(4, 1) PRIMARY KEY, account_id int REFERENCES account DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE secret (id int PRIMARY KEY);
    INSERT INTO account SELECT i, 100, 'a' || i FROM generate_series(1, 4) i";

const CONFIG: &str =
    "tables = ['account', 'card']\n[[group]]\nwhole = ['account', 'card', 'secret']";

fn accounts(client: &mut Client) -> String {
    client.value("SELECT string_agg(id || ':' || balance, ' ' ORDER BY id) FROM account")
}

#[test]
fn a_commit_applies_all_or_nothing_under_the_callers_role() {
    let backend = site::backend(BANK);
    let mut direct = backend.superuser();
    direct.run("CREATE ROLE guest LOGIN PASSWORD 'guest'; GRANT SELECT ON account TO guest");
    let site = Site::with_head(&backend.url(), "consistency = 'eventual'", CONFIG);
    let (one, two, five) = ("/db/account/1", "/db/account/2", "/db/account/5");

    let body = json!({
        "reads": { one: site.etag(one), two: site.etag(two), five: null },
        "writes": { one: { "balance": 60 }, five: { "id": 5, "balance": 40 }, "/db/account/04": null },
    });
    let etags = site.commit(&body).expect(200, "").json()["etags"].take();
    assert_eq!(
        etags,
        json!({ one: site.etag(one), five: site.etag(five), "/db/account/04": null })
    );
    site.get(five).expect(200, "\"author\":\"writer\"");
    site.get("/db/account/4").expect(404, "");
    assert_eq!(site.commit(&body).expect(409, "").json()["stale"], json!([one, five]));
    let gone = json!({ "reads": { "/db/account/4": site.etag(one) } });
    site.commit(&gone).expect(409, "/db/account/4");
    site.commit(&json!({ "reads": { two: site.etag(two) } })).expect(200, "");
    site.commit(&json!({ "writes": { two: {}, "/db/account/4": null } })).expect(200, "");

    for (write, status, cause) in [
        (r#""/db/account/2": {"balance": -1}"#, 422, "23514"),
        (r#""/db/account/2": {"balance": "1; DROP TABLE card"}"#, 422, "invalid input syntax"),
        (r#""/db/account/2": {"name": "a3"}"#, 422, "duplicate key"),
        (r#""/db/account/2": {"name": "\u0000"}"#, 422, "0x00"),
        (r#""/db/account/6": {}"#, 422, "not-null"),
        (r#""/db/card/1": {"account_id": 9}"#, 422, "foreign key"),
        (r#""/db/card/1.25": {}"#, 422, "is its key rounded"),
        (r#""/db/account/2": {"id": 3}"#, 400, "delete and insert"),
        (r#""/db/account/2": {"balanse": 3}"#, 400, "did you mean balance?"),
        (r#""/db/account/2": {"name": ["x"]}"#, 400, "takes a string"),
        (r#""/db/account/2": {"name": "\ud800"}"#, 400, "name"),
        (r#""/db/account/2": {"name": "x", "name": "y"}"#, 400, "name is given twice"),
        (r#""/db/account/2": 3"#, 400, "expected an object"),
        (r#""/db/account/01": null"#, 400, "/db/account/1 is given twice"),
        (r#""account/2": null"#, 400, "/db/TABLE/KEY"),
        (r#""/db/secret/1": {}"#, 404, "no table secret"),
    ] {
        let body = format!(r#"{{"writes": {{"{one}": {{"balance": 0}}, {write}}}}}"#);
        site.commit(&body).expect(status, cause);
    }
    site.commit(&"{").expect(400, "the body must be");
    site.commit(&json!({ "write": {} })).expect(400, "unknown field");
    let many: serde_json::Map<_, _> =
        (0..1001).map(|n| (format!("/db/card/{n}"), json!(null))).collect();
    site.commit(&json!({ "reads": many })).expect(413, "1000 rows");

    let body = json!({ "writes": { one: { "balance": 0 } } }).to_string();
    let writer = basic(WRITER);
    for (headers, status, cause) in [
        (&[][..], 401, "Basic credentials"),
        (&["Authorization: Basic !"], 401, "Basic credentials"),
        (&[&*basic("writer\0user\0postgres:x")], 401, "Basic credentials"),
        (&[&*basic("writer:wrong")], 401, "refused this role or password"),
        (&[&*basic("nobody:x")], 401, "refused this role or password"),
        (&[&*basic("postgres:anything")], 401, "did not check the password"),
        (&[&*basic("guest:guest")], 403, "permission denied"),
        (&[&*writer, "X-Forwarded-For: 192.0.2.1"], 403, "need TLS"),
        (
            &[&*writer, "Origin: https://other.example", "Content-Type: text/plain"],
            415,
            "application/json",
        ),
    ] {
        let answer = http::send(site.port, "POST /commit", headers, &body);
        assert_eq!(
            answer.expect(status, cause).header("www-authenticate").is_empty(),
            status != 401
        );
    }
    assert_eq!(accounts(&mut direct), "1:60 2:100 3:100 5:40");

    // The next read and the next sketch have a commit, also one that is not flushed.
    direct.run("ALTER ROLE writer SET synchronous_commit = off");
    for balance in 0..10 {
        site.commit(&json!({ "writes": { one: { "balance": balance } } })).expect(200, "");
        assert_eq!(site.get(one).json()["balance"], balance);
    }

    // The largest commit, whose requests and answers outgrow the sockets' buffers.
    let row = |n| (format!("/db/account/{n}"), json!({ "balance": 0, "author": "x".repeat(900) }));
    let many: serde_json::Map<_, _> = (100..1100).map(row).collect();
    site.commit(&json!({ "writes": many })).expect(200, "/db/account/1099");
    assert_eq!(direct.value("SELECT count(*) FROM account"), "1004");
}

#[test]
fn commits_that_meet_lose_no_update() {
    let backend = site::backend(BANK);
    let site = Site::start(&backend.url(), CONFIG);
    let mut direct = backend.client();
    let (one, two) = ("/db/account/1", "/db/account/2");

    // An open transaction of somebody else, which ends once our commit waits for it.
    let waiting = |count: &str| {
        wait_until("a transaction waits", || {
            backend.ask("SELECT count(*) FROM pg_locks WHERE NOT granted") == count
        });
    };
    for (first, body, status) in [
        (
            "UPDATE account SET name = 'b' WHERE id = 2",
            json!({ "reads": { two: site.etag(two) }, "writes": { one: { "balance": 0 } } }),
            409,
        ),
        (
            "INSERT INTO account VALUES (5, 0)",
            json!({ "reads": { "/db/account/5": null }, "writes": { "/db/account/5": { "balance": 1 } } }),
            409,
        ),
        (
            "INSERT INTO account VALUES (6, 0)",
            json!({ "writes": { "/db/account/6": { "balance": 1 } } }),
            200,
        ),
    ] {
        let mut rival = backend.superuser();
        rival.run(&format!("BEGIN; {first}"));
        std::thread::scope(|scope| {
            let commit = scope.spawn(|| site.commit(&body));
            waiting("1");
            rival.run("COMMIT");
            commit.join().unwrap().expect(status, "");
        });
    }

    // A deadlock. PostgreSQL looks for one only once in each wait, so ours must be the wait that
    // closes the circle. The gate holds our commit between rows 1 and 3 until the rival waits.
    let deadlocks = || backend.log().matches("deadlock detected").count();
    let (mut gate, mut rival) = (backend.superuser(), backend.superuser());
    gate.run("BEGIN; UPDATE account SET name = 'c' WHERE id = 2");
    rival.run("SET deadlock_timeout = '1h'; BEGIN; UPDATE account SET name = 'd' WHERE id = 3");
    let author = json!({ "author": "x" });
    let body = json!({ "writes": { one: author, two: author, "/db/account/3": author } });
    std::thread::scope(|scope| {
        let commit = scope.spawn(|| site.commit(&body));
        waiting("1");
        scope.spawn(|| rival.run("UPDATE account SET name = 'e' WHERE id = 1; COMMIT"));
        waiting("2");
        gate.run("COMMIT");
        commit.join().unwrap().expect(200, "");
    });
    assert!(deadlocks() > 0);
    assert_eq!(accounts(&mut direct), "1:100 2:100 3:100 4:100 5:0 6:1");

    // Transfers in both directions, each of which names its rows in its own order.
    let before = deadlocks();
    std::thread::scope(|scope| {
        for (from, to, amount) in [(1, 2, 1), (2, 1, 2), (2, 3, 3), (3, 1, 4)] {
            let site = &site;
            let transfer = move || {
                let entry = |id, change: i64| {
                    let (url, row) =
                        (format!("/db/account/{id}"), site.get(&format!("/db/account/{id}")));
                    let balance = row.json()["balance"].as_i64().unwrap() + change;
                    (
                        format!("{url:?}: {:?}", row.header("etag")),
                        format!(r#"{url:?}: {{"balance": {balance}}}"#),
                    )
                };
                let ((a, b), (c, d)) = (entry(from, -amount), entry(to, amount));
                let answer =
                    site.commit(&format!(r#"{{"reads": {{{a}, {c}}}, "writes": {{{b}, {d}}}}}"#));
                assert!(matches!(answer.status, 200 | 409), "{answer:?}");
                answer.status == 200
            };
            scope.spawn(move || (0..8).for_each(|_| wait_until("a transfer commits", transfer)));
        }
    });
    assert_eq!(accounts(&mut direct), "1:140 2:68 3:92 4:100 5:0 6:1");
    assert_eq!(deadlocks(), before);
}
