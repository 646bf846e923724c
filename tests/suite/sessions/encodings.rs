//! Encodings: the same bytes can be different values, and the same value different bytes.

use super::script::play;
use crate::harness::{Backend, Client, Proxy, SHOP, SHOP_GROUP, World};

#[test]
fn replies_and_values_are_in_the_clients_encoding() {
    let schema = "
        UPDATE customer SET name = 'é' WHERE id = 2;
        UPDATE customer SET name = '表' WHERE id = 3;
        CREATE TABLE word (spelling text PRIMARY KEY, n int, größe int);
        INSERT INTO word VALUES ('é', 1), ('Ã©', 2), ('表', 3);";
    let script = "
        hit LOOKUP 2
        hit SELECT n FROM word WHERE spelling = 'é'
        hit > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        hit SELECT * FROM word WHERE spelling = 'none'
        ok SET client_encoding = LATIN1
        hit LOOKUP 2
        fails 22P05 LOOKUP 3
        hit SELECT * FROM word WHERE spelling = 'none'
        # The two bytes of é are now Ã and ©.
        relayed SELECT n FROM word WHERE spelling = 'é'
        ok > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        ok > Run _ é | Run _ %E9 | Sync
        ok > Run _ é | Sync
        ok > BindBinary _ _ é | Execute _ | Sync
        ok RESET client_encoding
        hit > Parse _ SELECT n FROM word WHERE spelling = $1 | Run _ é | Sync
        fails 22021 > Run _ %E9 | Sync

        # In Shift JIS the second byte of 表 is a backslash.
        login app client_encoding=SJIS
        hit LOOKUP 3
        relayed SELECT n FROM word WHERE spelling = E'%95%5C'
        ok SELECT E'%95%5C'; SET search_path = ''; --'
        fails 42P01 LOOKUP 3

        login app client_encoding=SQL_ASCII
        hit LOOKUP 3

        # A statement that was parsed in another encoding.
        hit > Close statement a | Parse a SELECT n FROM word WHERE spelling = 'é' | Run a | Sync
        ok SET client_encoding = LATIN1
        ok > Run a | Parse b SELECT n FROM word WHERE spelling = 'é' | Sync
        ok SET client_encoding = UTF8
        ok > Run b | Sync
        ok > Run b | Sync";
    let config = format!("{SHOP_GROUP}\n[[group]]\nfill = [\"word.spelling\"]");
    play(&mut World::new(&format!("{SHOP}{schema}"), &config), script);
}

/// A server encoding, and two texts in it as hex. Unless it is `LATIN1`, the first has no form in
/// UTF-8, or shares one with the second.
const SERVER_ENCODINGS: [(&str, &str, &str); 4] = [
    ("SQL_ASCII", "9d", "c3a9"),
    ("WIN1252", "9d", "80"),
    ("EUC_JP", "adf0", "a2e2"),
    ("LATIN1", "9d", "e9"),
];

#[test]
fn rows_keep_their_bytes_in_every_kind_of_server_encoding() {
    for (encoding, odd, other) in SERVER_ENCODINGS {
        let backend = Backend::start("");
        let mut admin = Client::connect(backend.port, "postgres", "postgres");
        admin.run("DROP DATABASE db WITH (FORCE)");
        admin.run(&format!("CREATE DATABASE db OWNER app TEMPLATE template0 ENCODING {encoding}"));
        let [odd, other] =
            [odd, other].map(|hex| format!("convert_from('\\x{hex}', '{encoding}')"));
        backend.client().run(&format!(
            "CREATE TABLE tag (name text PRIMARY KEY, note text); INSERT INTO tag VALUES ({odd}, 'a'), ({other}, {odd});
             CREATE TABLE post (id int PRIMARY KEY, tag text); INSERT INTO post VALUES (1, {odd}), (2, 'plain');
             CREATE TABLE small (LIKE tag INCLUDING ALL); INSERT INTO small TABLE tag"
        ));
        // Not even a name has to have a form in UTF-8.
        backend
            .client()
            .run(&format!("DO $$ BEGIN EXECUTE format('CREATE TABLE %I ()', {odd}); END $$"));
        let group =
            "[[group]]\nfill = ['post.id']\nrcc = ['post.tag -> tag.name']\nwhole = ['small']";
        let mut world = World::of(Proxy::start(&backend.url(), group), backend);
        let join =
            "SELECT * FROM post LEFT JOIN tag ON name = tag WHERE id IN (1, 2, 3) ORDER BY id";
        for write in [
            "SELECT".into(),
            format!("INSERT INTO post VALUES (3, {other}), (99, {odd})"),
            format!("UPDATE tag SET note = note || {odd}; UPDATE small SET note = {other} || note"),
            format!("DELETE FROM tag WHERE name = {odd}; DELETE FROM small WHERE name = {other}"),
        ] {
            world.write(&write);
            world.hit(join);
            world.hit("SELECT * FROM small ORDER BY name");
            assert_eq!(world.proxy.admin().run("CACHE VERIFY"), [[""; 3]; 0], "{encoding}");
        }
        // A client of UTF-8 gets the backend's conversion, or its error.
        world.both("SET client_encoding = UTF8");
        for _ in 0..3 {
            world.both(join);
            world.both("SELECT note FROM tag WHERE name = 'é'");
        }
        world.proxy.assert_never_restarted();
    }
}
