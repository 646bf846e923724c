//! Passwords are checked by the backend, over any pair of plain and TLS legs, and are never logged.

use std::fs::{self, File};

use super::tls::{Authority, admit_only, secure_backend};
use crate::harness::backend::{open_folder, tool};
use crate::harness::proxy::{accache, pool_flag};
use crate::harness::{Client, Proxy, SHOP_GROUP, eventually};

/// Every password starts with this, so one search of a log finds any of them.
const SECRET: &str = "hunter2";

/// A proxy that logs all that it and its libraries can.
fn verbose_proxy(config: &str) -> Proxy {
    let folder = open_folder();
    let text = format!("listen = \"127.0.0.1:0\"\n{config}\n{SHOP_GROUP}");
    fs::write(folder.path().join("accache.toml"), text).unwrap();
    let log = File::create(folder.path().join("log")).unwrap();
    let mut command = accache(folder.path());
    let process = command
        .arg("serve")
        .args(pool_flag())
        .env("ACCACHE_LOG", "trace")
        .stderr(log)
        .spawn()
        .unwrap();
    let mut proxy = Proxy { port: 0, process, folder };
    proxy.port = eventually(|| {
        let log = proxy.log();
        let rest = log.split_once("listening on 127.0.0.1:").map(|(_, rest)| rest);
        rest.and_then(|rest| rest.split_once('\n')?.0.parse().ok()).ok_or(log)
    });
    proxy
}

/// Runs a query with psql, and returns its output or its complaint.
fn psql(port: u16, options: &str, password: &str, sql: &str) -> Result<String, String> {
    let mut command = tool("psql", port);
    command.env("PGPASSWORD", password).args(["-wAt", "-d", options, "-c", sql]);
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

#[test]
fn passwords_work_over_all_four_pairs_of_legs_and_reach_no_log() {
    let authority = Authority::new();
    let Some(backend) = secure_backend(&authority) else { return };
    backend.superuser().run(&format!(
        "CREATE ROLE cache SUPERUSER LOGIN PASSWORD '{SECRET}-cache';
         CREATE ROLE scram LOGIN PASSWORD '{SECRET} scram é'; CREATE ROLE clear LOGIN PASSWORD '{SECRET} clear é';
         SET password_encryption = md5; CREATE ROLE md5 LOGIN PASSWORD '{SECRET} md5 é';
         GRANT SELECT ON customer TO PUBLIC"
    ));
    let rules =
        "host all cache,scram all scram-sha-256\nhost all md5 all md5\nhost all clear all password";
    admit_only(&backend, rules);
    let (cert, key) = authority.issue("proxy", "127.0.0.1");
    for (mode, backend_tls) in [("disable", "f"), ("verify-full", "t")] {
        let url = format!(
            "postgres://cache:{SECRET}-cache@127.0.0.1:{}/db?sslmode={mode}&sslrootcert={}",
            backend.port,
            authority.root()
        );
        let proxy =
            verbose_proxy(&format!("backend = {url:?}\n[tls]\ncert = {cert:?}\nkey = {key:?}"));
        proxy.wait_for("serving");
        let verified = format!("sslmode=verify-full sslrootcert={}", authority.root());
        // With no option libpq takes TLS, and channel binding if it is offered.
        for leg in ["sslmode=disable", "", &verified] {
            for user in ["scram", "md5", "clear"] {
                let (options, password) =
                    (format!("user={user} {leg}"), format!("{SECRET} {user} é"));
                let sql = "SELECT current_user, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
                assert_eq!(
                    psql(proxy.port, &options, &password, sql),
                    Ok(format!("{user}|{backend_tls}")),
                    "{leg}"
                );
                let refusal =
                    psql(proxy.port, &options, &format!("{SECRET}-wrong"), sql).unwrap_err();
                assert!(
                    refusal
                        .contains(&format!("password authentication failed for user \"{user}\"")),
                    "{refusal}"
                );
            }
            let (options, password) = (format!("user=scram {leg}"), format!("{SECRET} scram é"));
            eventually(|| {
                let before = backend.calls();
                let name =
                    psql(proxy.port, &options, &password, "SELECT name FROM customer WHERE id = 1");
                assert_eq!(name.unwrap(), "customer 1");
                (backend.calls() == before).then_some(()).ok_or("no hit".into())
            });
        }
        let refusal = psql(proxy.port, "user=scram", "", "SELECT 1").unwrap_err();
        assert!(refusal.contains("no password supplied"), "{refusal}");
        let refusal = psql(proxy.port, "user=scram channel_binding=require", SECRET, "SELECT 1");
        assert!(refusal.unwrap_err().contains("channel binding"));
        let refusal = psql(proxy.port, "user=stranger", SECRET, "SELECT 1").unwrap_err();
        assert!(refusal.contains("no pg_hba.conf entry"), "{refusal}");

        let mut admin = proxy.admin();
        admin.run(&format!("ALTER ROLE app PASSWORD '{SECRET}-new'"));
        let shown = ["STATUS", "QUERIES"].map(|what| admin.query(&format!("SHOW CACHE {what}")));
        let log = proxy.log();
        assert!(log.contains("DEBUG"), "the log is not verbose");
        let as_numbers = format!("{:?}", SECRET.as_bytes()).replace(['[', ']'], "");
        for text in [log, format!("{shown:?}")] {
            assert!(!text.contains(SECRET) && !text.contains(&as_numbers), "{text}");
        }
    }
}

#[test]
fn required_tls_refuses_plain_clients_and_allow_retries_with_tls() {
    let authority = Authority::new();
    let Some(backend) = secure_backend(&authority) else { return };
    backend.superuser().run("CREATE ROLE plain LOGIN; CREATE ROLE secure LOGIN");
    admit_only(&backend, "hostnossl all plain all trust\nhostssl all secure all trust");
    let (cert, key) = authority.issue("proxy", "127.0.0.1");
    let config = format!("[tls]\ncert = {cert:?}\nkey = {key:?}\nrequired = true\n{SHOP_GROUP}");
    let proxy = Proxy::spawn(open_folder(), &format!("{}?sslmode=allow", backend.url()), &config);
    let refusal = Client::try_connect(proxy.port, "app", "db", &[]).err().unwrap();
    assert!(refusal.contains("28000") && refusal.contains("sslmode=require"), "{refusal}");
    let sql = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    for (user, ssl) in [("app", "f"), ("plain", "f"), ("secure", "t")] {
        assert_eq!(psql(proxy.port, &format!("user={user}"), "", sql).unwrap(), ssl, "{user}");
    }
}
