//! The `[web]` section, and the tier under TLS.

use std::fs::{self, File};
use std::sync::Arc;

use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::http::{self, basic};
use super::site::{self, Site, WRITER};
use crate::harness::backend::open_folder;
use crate::harness::proxy::{accache, pool_flag};
use crate::harness::{Proxy, SHOP, SHOP_GROUP, eventually};

#[test]
fn a_faulty_section_is_refused_with_its_line_and_a_remedy() {
    let backend = site::backend(SHOP);
    backend
        .client()
        .run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY; REVOKE ALL ON line FROM reader");
    let folder = open_folder();
    let run = |command, web: &str| {
        let text = format!("backend = {:?}\n[web]\n{web}\n{SHOP_GROUP}", backend.url());
        fs::write(folder.path().join("accache.toml"), text).unwrap();
        let output = accache(folder.path()).arg(command).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let valid = "role = 'reader'\ntables = ['customer']";
    assert!(run("check", valid).0);
    let serving = |tables| format!("role = 'reader'\ntables = [{tables}]");
    let with = |line| format!("{valid}\n{line}");
    for (web, line, problem, remedy) in [
        ("tables = ['customer']".into(), 2, "has no role", "role = "),
        ("role = 'reader'".into(), 2, "has no tables", "tables = "),
        (with("tll = '1s'"), 5, "unknown key tll", "did you mean ttl?"),
        (with("ttl = '1500ms'"), 5, "invalid value", "whole seconds"),
        (with("purge = ['localhost:6081']"), 5, "invalid value", "http://127.0.0.1:6081"),
        (with("origins = ['https://a.example/app']"), 5, "invalid value", "a scheme and a host"),
        (with("expected_changes = 0"), 5, "out of range", "from 1 to"),
        (with("false_positive_rate = 1"), 5, "out of range", "a fraction"),
        (serving("'visit'"), 4, "visit is in no cache group", "a group's fill"),
        (serving("'custmer'"), 4, "in no cache group", "did you mean customer?"),
        (serving("'customer', 'public.customer'"), 4, "listed twice", "keep one"),
        (serving("'line'"), 4, "cannot read all of line", "GRANT SELECT ON"),
        (serving("'orders'"), 4, "orders is under row security", "out of web.tables"),
        (valid.replace("reader", "nobody"), 3, "cannot read as \"nobody\"", "CREATE ROLE"),
        (valid.replace("reader", "none"), 3, "cannot read as \"none\"", "CREATE ROLE"),
    ] {
        let (succeeded, error) = run("check", &web);
        let expected = [problem, &format!("accache.toml:{line}:"), remedy];
        assert!(!succeeded && expected.iter().all(|text| error.contains(text)), "{web}\n{error}");
    }
    let (succeeded, error) = run("serve", &serving("'orders'"));
    assert!(!succeeded && error.contains("under row security"), "{error}");
}

#[test]
fn the_tier_speaks_tls_and_works_where_sql_clients_must() {
    let backend = site::backend(SHOP);
    backend.superuser().run(
        "CREATE ROLE cache LOGIN REPLICATION PASSWORD 'own' IN ROLE reader, app; GRANT CREATE ON DATABASE db TO cache",
    );
    let folder = open_folder();
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let config = format!(
        "backend = 'postgres://cache:own@127.0.0.1:{}/db'\nlisten = '0.0.0.0:0'\n\
         [tls]\ncert = 'crt'\nkey = 'key'\nrequired = true\n\
         [web]\nlisten = '127.0.0.1:0'\nrole = 'reader'\ntables = ['customer']\norigins = ['*']\n{SHOP_GROUP}",
        backend.port
    );
    let files = [
        ("crt", identity.cert.pem()),
        ("key", identity.signing_key.serialize_pem()),
        ("accache.toml", config),
    ];
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let log = File::create(folder.path().join("log")).unwrap();
    let process =
        accache(folder.path()).arg("serve").args(pool_flag()).stderr(log).spawn().unwrap();
    let proxy = Proxy { port: 0, process, folder };
    let site = Site { port: eventually(|| site::port_in(&proxy.log()).ok_or(proxy.log())), proxy };
    let row = site.get_kept("/db/customer/1");
    assert_eq!((row.header("access-control-allow-origin"), row.header("vary")), ("*", ""));

    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "ring is the only provider that is built")]
    let mut client = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    client.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let session = ClientConnection::new(Arc::new(client), "localhost".try_into().unwrap()).unwrap();
    let body = r#"{"writes": {"/db/customer/1": {"credit": 1}}}"#;
    let request =
        http::request("POST /commit", &[&basic(WRITER), "X-Forwarded-For: 192.0.2.1"], body);
    http::exchange(http::connect(site.port), &request).expect(403, "need TLS");
    http::exchange(StreamOwned::new(session, http::connect(site.port)), &request)
        .expect(200, "etags");
    eventually(|| {
        let before = backend.calls();
        site.get("/db/customer/1").expect(200, "\"credit\":1}");
        (backend.calls() == before).then_some(()).ok_or("no hit".into())
    });
}
