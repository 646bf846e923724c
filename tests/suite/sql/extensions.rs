//! Extensions whose answers depend on more than rows: on an index, or on a table of their own.

use super::script::run;
use crate::harness::backend::other_installation;
use crate::harness::{Backend, Proxy, World, assert_has, wait_until};

fn world(extension: &str, schema: &str, group: &str) -> Option<World> {
    let backend = Backend::start("");
    if other_installation().is_some() || !backend.install(extension) {
        return None;
    }
    backend.superuser().run(&format!("{schema}; GRANT ALL ON ALL TABLES IN SCHEMA public TO app"));
    Some(World::of(Proxy::start(&backend.url(), group), backend))
}

#[test]
fn no_approximate_index_answers_a_query() {
    let schema = "CREATE TABLE exact (id int PRIMARY KEY, e vector(2));
        INSERT INTO exact SELECT i, ARRAY[sin(i), cos(i * 7)] FROM generate_series(1, 300) i;
        CREATE TABLE near (LIKE exact INCLUDING ALL); INSERT INTO near TABLE exact;
        CREATE INDEX ON near USING hnsw (e vector_l2_ops); CREATE INDEX ON near USING ivfflat (e vector_cosine_ops)";
    let Some(mut world) = world("vector", schema, "[[group]]\nwhole = ['exact', 'near']") else {
        return;
    };
    let script = "
hit   SELECT * FROM exact ORDER BY e <-> '[0.5,0.5]' LIMIT 100
hit   SELECT * FROM near ORDER BY e <#> '[0.5,0.5]' LIMIT 100
relay SELECT id FROM near ORDER BY e <-> '[0.5,0.5]' LIMIT 100
   => approximate index
relay SELECT id FROM near ORDER BY e <=> '[0.5,0.5]' LIMIT 100
   => approximate index";
    run(&mut world, script);
    let methods = "SELECT string_agg(DISTINCT amname, ' ') FROM pg_class JOIN pg_am a ON a.oid = relam WHERE relname ~ '^near_'";
    assert_eq!(world.proxy.in_store(methods).unwrap(), "btree");
}

#[test]
fn nothing_is_computed_from_the_stores_own_reference_systems() {
    let schema = "INSERT INTO spatial_ref_sys (srid, proj4text) VALUES (900002, '+proj=longlat +a=3396190 +b=3376200');
        UPDATE spatial_ref_sys SET auth_name = 'OWN' WHERE srid = 3857;
        CREATE TABLE site (id int PRIMARY KEY, name varchar(9), g geography, m geometry, mars geography(Point, 900002));
        INSERT INTO site VALUES (1, 'a', 'POINT(1 1)', 'SRID=3857;POINT(1 1)'), (2, 'b', 'SRID=900002;POINT(1 1)', NULL)";
    let Some(mut world) = world("postgis", schema, "[[group]]\nfill = ['site.id']") else { return };
    let script = "
hit   SELECT g, m, ST_X(m), ST_AsText(m) FROM site WHERE id = 1 AND name = 'a'
relay SELECT ST_Transform(m, 4326) FROM site WHERE id = 1
   => st_transform
relay SELECT to_json(m) FROM site WHERE id = 1
   => a user's cast
relay SELECT g <-> g FROM site WHERE id = 1
   => overload of <->";
    run(&mut world, script);
    wait_until("the row is known to be refused", || {
        world.both("SELECT g FROM site WHERE id = 2");
        world.proxy.uncached().contains("a value of site.id")
    });
    assert_has(&world.proxy.uncached(), &["has a row of site that the store cannot hold"]);
    world.hit("SELECT g FROM site WHERE id = 1");
    world.proxy.assert_never_restarted();
}

#[test]
fn an_array_of_an_extensions_type_can_be_part_of_a_key() {
    let schema = "CREATE TABLE k (id int, tags citext[], PRIMARY KEY (id, tags)); INSERT INTO k VALUES (1, '{A}'), (1, '{b}')";
    let Some(mut world) = world("citext", schema, "[[group]]\nfill = ['k.id']") else { return };
    world.hit("SELECT * FROM k WHERE id = 1");
    world.write("DELETE FROM k WHERE tags = '{a}'");
    assert_eq!(world.hit("SELECT * FROM k WHERE id = 1").rows().len(), 1);
}
