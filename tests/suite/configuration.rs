//! `accache check`, and what a wrong configuration gets.

use std::process::Output;

use crate::harness::backend::{free_port, open_folder, url};
use crate::harness::proxy::accache;
use crate::harness::{Backend, SHOP, SHOP_GROUP};

fn run(command: &str, file: &[u8]) -> Output {
    let folder = open_folder();
    std::fs::write(folder.path().join("accache.toml"), file).unwrap();
    accache(folder.path()).arg(command).output().unwrap()
}

fn refusal(command: &str, file: &str) -> String {
    let output = run(command, file.as_bytes());
    assert_eq!(output.status.code(), Some(1), "{file}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn check_prints_the_zones_and_the_fill_order_and_changes_nothing() {
    let backend = Backend::start(SHOP);
    let file = format!("backend = {:?}\n{SHOP_GROUP}", backend.url());
    let output = run("check", file.as_bytes());
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success());
    assert!(printed.contains("  1. customer\n  2. orders\n  3. line\n  4. product\n"), "{printed}");
    assert!(printed.contains("customer.id: product, line, orders, customer\n"), "{printed}");
    assert_eq!(backend.client().value("SELECT count(*) FROM pg_publication"), "0");

    let spelled =
        file.replace(" -> ", "->").replace("customer.id", "Customer . ID").replace('\n', "\r\n");
    let utf16: Vec<_> =
        format!("\u{feff}{spelled}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(String::from_utf8(run("check", &utf16).stdout).unwrap(), printed);
}

#[test]
fn a_wrong_configuration_is_refused_with_file_line_and_remedy() {
    let backend = Backend::start(&format!(
        "{SHOP} CREATE TABLE log (at date, text text); CREATE TABLE point (id int PRIMARY KEY, x float8); \
         CREATE UNLOGGED TABLE scratch (id int PRIMARY KEY); CREATE VIEW rich AS TABLE customer"
    ));
    // Each case is the file from its second line on, the error, where it is, and how the help starts.
    for (text, error, place, help) in [
        ("[[group]]\nfill = [customer.id]", "", "3:9", "the file is TOML"),
        ("[group]\nfill = ['customer.id']", "", "2:1", "a group starts with [[group]]"),
        ("[[group]]\nfil = ['customer.id']", "unknown key fil", "3:1", "did you mean fill?"),
        (
            "consistency = 'best'\n[[group]]\nfill = ['customer.id']",
            "invalid value \"best\"",
            "2:15",
            "use off, eventual",
        ),
        (
            "[store]\nmax_size = '1 ton'\n[[group]]\nfill = ['customer.id']",
            "invalid value \"1 ton\"",
            "3:12",
            "write a size",
        ),
        ("[learn]\nexclude = ['secret_%']", "is not a pattern", "3:12", "write table or"),
        ("[[group]]\nfill = ['customer']", "cannot be read", "3:9", "write \"table.column\""),
        (
            "[[group]]\nfill = ['custmer.id']",
            "there is no table custmer",
            "3:9",
            "did you mean customer?",
        ),
        (
            "[[group]]\nfill = ['customer.id']\nrcc = [\n  'customer.id -> orders.custmer_id']",
            "rcc \"customer.id -> orders.custmer_id\": table orders has no column custmer_id",
            "5:3",
            "did you mean customer_id?",
        ),
        (
            "[[group]]\nfill = ['customer.id']\nrcc = ['customer.id -> orders.note']",
            "the key types do not match: integer and text",
            "4:8",
            "both sides need",
        ),
        (
            "[[group]]\nfill = ['point.x']",
            "unsupported key type double precision",
            "3:9",
            "use another column",
        ),
        (
            "[[group]]\nfill = ['log.at']",
            "log has no replica identity",
            "3:9",
            "give it a primary key",
        ),
        ("[[group]]\nwhole = ['scratch']", "scratch is unlogged", "3:10", "run ALTER TABLE"),
        ("[[group]]\nwhole = ['rich']", "rich is not a table", "3:10", "name tables"),
        (
            "[[group]]\nfill = [{ column = 'customer.id', only = ['one'] }]",
            "one is not a value of this column",
            "3:9",
            "write one value",
        ),
        (
            "[[group]]\nfill = ['customer.id']\nrcc = ['line.product_id -> product.id']",
            "nothing fills table line",
            "4:8",
            "give line a fill column",
        ),
        (
            "[[group]]\nfill = ['orders.id']\nrcc = ['orders.id -> line.order_id', 'line.n -> orders.id']",
            "heterogeneous cycle: line.n -> orders.id, orders.id -> line.order_id",
            "4:38",
            "rows enter by line.order_id and lead on by line.n",
        ),
    ] {
        for command in ["check", "serve"] {
            let message = refusal(command, &format!("backend = {:?}\n{text}", backend.url()));
            let tail = format!("\n  --> accache.toml:{place}\n  help: {help}");
            assert!(
                message.starts_with("error: ")
                    && message.contains(error)
                    && message.contains(&tail),
                "{text}\n{message}"
            );
        }
    }
    assert_eq!(
        backend.client().value(
            "SELECT (SELECT count(*) FROM pg_publication) + count(*) FROM pg_replication_slots"
        ),
        "0"
    );
}

#[test]
fn a_backend_that_cannot_be_followed_is_refused_with_the_remedy() {
    let backend = Backend::with_settings("wal_level = replica", SHOP);
    let file = |url: &str| format!("backend = {url:?}\n{SHOP_GROUP}");
    assert!(
        refusal("serve", &file(&backend.url())).contains("ALTER SYSTEM SET wal_level = logical")
    );
    assert!(
        refusal("serve", &file(&backend.url().replace("/db", "/other")))
            .contains("database \"other\" does not exist")
    );
    assert!(refusal("check", &file(&url(free_port()))).contains("cannot connect to 127.0.0.1:"));
}

#[test]
fn missing_server_programs_get_the_command_that_installs_them() {
    let backend = Backend::start(SHOP);
    let message = refusal(
        "serve",
        &format!("backend = {:?}\n[store]\nbin_dir = 'nowhere'\n{SHOP_GROUP}", backend.url()),
    );
    assert!(message.contains("sudo apt-get install postgresql"), "{message}");
}

#[test]
fn the_example_configurations_fit_the_sample_schemas() {
    let tables = |sql: &str| {
        sql.split_inclusive(';').filter(|part| part.contains("CREATE TABLE")).collect::<String>()
    };
    let backend = Backend::start(
        &(tables(include_str!("../../sql/shop.sql"))
            + &tables(include_str!("../../sql/films.sql"))),
    );
    for example in ["cachegroups/shop.toml", "cachegroups/films.toml"] {
        let mut check = accache(env!("CARGO_MANIFEST_DIR").as_ref());
        let output =
            check.args(["check", example]).env("ACCACHE_BACKEND", backend.url()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
