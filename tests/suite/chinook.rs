//! The proxy in front of Luis Rocha's Chinook sample database, which is not part of this project.
//! `ACCACHE_TEST_CHINOOK` names a copy of its `Chinook_PostgreSql.sql`.

use crate::harness::backend::tool;
use crate::harness::{Backend, Proxy, World, eventually};

const JOIN: &str = "SELECT c.last_name, i.invoice_date, l.unit_price, t.name, al.title, ar.name \
    FROM customer c JOIN invoice i ON i.customer_id = c.customer_id \
    JOIN invoice_line l ON l.invoice_id = i.invoice_id JOIN track t ON t.track_id = l.track_id \
    JOIN album al ON al.album_id = t.album_id JOIN artist ar ON ar.artist_id = al.artist_id \
    WHERE c.customer_id = $1 ORDER BY l.invoice_line_id";

fn psql(port: u16, customer: i32) -> Vec<u8> {
    let output = tool("psql", port)
        .args(["-c", &JOIN.replace("$1", &customer.to_string())])
        .output()
        .unwrap();
    assert!(output.status.success());
    output.stdout
}

/// The binary values of the join, as tokio-postgres gets them.
fn driver(port: u16, customer: i32) -> Vec<Vec<u8>> {
    struct Raw(Vec<u8>);
    impl tokio_postgres::types::FromSql<'_> for Raw {
        fn from_sql(
            _: &tokio_postgres::types::Type,
            raw: &[u8],
        ) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
            Ok(Self(raw.into()))
        }
        fn accepts(_: &tokio_postgres::types::Type) -> bool {
            true
        }
    }
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let url = format!("postgres://app@127.0.0.1:{port}/db");
        let (client, connection) =
            tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        let rows = client.query(JOIN, &[&customer]).await.unwrap();
        rows.iter().flat_map(|row| (0..row.len()).map(|at| row.get::<_, Raw>(at).0)).collect()
    })
}

#[test]
#[ignore = "needs ACCACHE_TEST_CHINOOK"]
fn one_lookup_makes_a_customers_six_table_join_a_hit_through_all_changes() {
    let script = std::fs::read_to_string(std::env::var("ACCACHE_TEST_CHINOOK").unwrap()).unwrap();
    let backend = Backend::start(script.split_once("\\c chinook;").unwrap().1);
    let example = include_str!("../../cachegroups/chinook.toml");
    let mut world = World::of(
        Proxy::start(&backend.url(), &example[example.find("[[group]]").unwrap()..]),
        backend,
    );
    let (cached, direct) = (world.proxy.port, world.backend.port);
    // Only the lookup loads customer 7: the join is admitted with one who does not exist.
    psql(cached, 0);
    driver(cached, 0);
    world.cached.run("SELECT first_name FROM customer WHERE customer_id = 7");
    world.proxy.wait_for_fills();
    world.assert_route(&JOIN.replace("$1", "7"), "store");
    let mut before = Vec::new();
    for write in [
        "SELECT",
        "INSERT INTO invoice VALUES (9000, 7, now(), '', '', '', '', '', 1); INSERT INTO invoice_line VALUES (9000, 9000, 3000, 1, 1)",
        "UPDATE invoice SET customer_id = 7 WHERE invoice_id = 1",
        "UPDATE invoice SET customer_id = 8 WHERE invoice_id = 78",
        "UPDATE track SET album_id = 100 WHERE track_id = 3000",
        "DELETE FROM invoice_line WHERE invoice_id = 89",
    ] {
        world.write(write);
        let expected = (psql(direct, 7), driver(direct, 7));
        assert_ne!(expected.0, before, "{write}");
        eventually(|| {
            let calls = world.backend.calls();
            assert_eq!((psql(cached, 7), driver(cached, 7)), expected, "{write}");
            (world.backend.calls() == calls).then_some(()).ok_or(format!("no hit after {write}"))
        });
        before = expected.0;
    }
}
