//! What `docker-compose.yml` runs in its containers, without the containers.

use super::url_as;
use crate::harness::backend::tool;
use crate::harness::{Backend, Client, Proxy, wait_until};

#[test]
fn the_compose_files_script_and_configuration_give_hits() {
    let backend = Backend::start("SELECT");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/docker/backend.sql");
    let mut psql = tool("psql", backend.port);
    assert!(
        psql.args(["-qU", "postgres", "-v", "ON_ERROR_STOP=1", "-f", script])
            .status()
            .unwrap()
            .success()
    );
    let file = include_str!("../../../docker/accache.toml").split_once("0.0.0.0:6432\"").unwrap().1;
    let proxy =
        Proxy::start(&url_as(&backend, "accache"), &file.replace("0.0.0.0:9432", "127.0.0.1:0"));
    let [mut cached, mut direct] =
        [proxy.port, backend.port].map(|port| Client::connect(port, "demo", "db"));
    cached.run("INSERT INTO film (title, year, director_id, genre_id) VALUES ('New', 2030, 7, 1)");
    cached.run("CACHE LOAD director.id = 7");
    let sql = "SELECT title FROM film WHERE director_id = 7 ORDER BY id";
    let calls = "SELECT sum(calls) FROM pg_stat_statements WHERE userid = 'demo'::regrole";
    wait_until("the backend is spared", || {
        let (expected, before) = (direct.query(sql), backend.ask(calls));
        assert_eq!((expected.rows().len(), cached.query(sql)), (11, expected));
        backend.ask(calls) == before
    });
}
