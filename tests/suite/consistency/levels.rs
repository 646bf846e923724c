//! The four levels, however they are chosen.

use super::{LAX, RAISE, credit, linked, require, spared};
use crate::harness::{Client, Link, World, eventually};

const LEVELS: [&str; 4] = ["off", "eventual", "session", "strong"];

/// Checks that each connection behaves as its level. With the stream frozen, `eventual` misses a
/// write through the proxy, `session` misses only one past it, and `off` never has a hit.
fn check(world: &mut World, link: &Link, clients: &mut [(String, &str, Client)]) {
    let mut writer = world.proxy.client();
    writer.run("SET accache.consistency = session");
    eventually(|| {
        link.freeze_stream(false);
        world.proxy.catch_up(&world.backend);
        let old = credit(&mut world.direct);
        for (how, level, client) in &mut *clients {
            eventually(|| {
                let (seen, hit) = spared(&world.backend, || credit(client));
                assert_eq!(seen, old, "{how}");
                assert!(!hit || *level != "off", "a hit with {how}");
                require(hit || *level == "off", format!("no hit with {how}"))
            });
        }
        link.freeze_stream(true);
        for (new, client, blind) in [
            (old + 1, &mut world.direct, &["eventual", "session"][..]),
            (old + 2, &mut writer, &["eventual"]),
        ] {
            client.run(RAISE);
            for (how, level, client) in &mut *clients {
                let seen = credit(client);
                if blind.contains(level) {
                    // A relay is always allowed, but then this round has shown nothing.
                    require(seen == old, format!("no old answer with {how}"))?;
                } else {
                    assert_eq!(seen, new, "{how}");
                }
            }
        }
        Ok(())
    });
    link.freeze_stream(false);
}

#[test]
fn a_level_comes_from_a_statement_a_role_or_the_connection() {
    let (mut world, link) = linked("", "", LAX);
    let (port, mut admin) = (world.proxy.port, world.backend.superuser());
    let mut clients = vec![("the default".to_owned(), "session", world.proxy.client())];
    for (level, other) in LEVELS.into_iter().zip(LEVELS.into_iter().rev()) {
        let role = format!("{level}_role");
        admin.run(&format!(
            "CREATE ROLE {role} LOGIN IN ROLE app; ALTER ROLE {role} SET accache.consistency = '{level}'"
        ));
        let (set, option) = (
            format!("SET accache.consistency = '{other}'"),
            format!("-c accache.consistency={other}"),
        );
        let function = format!("SELECT set_config('accache.consistency', '{other}', false)");
        for (parameters, sql, expected) in [
            (&[][..], String::new(), level),
            (&[("options", option.as_str())], String::new(), other),
            (&[("accache.consistency", other)], String::new(), other),
            (&[], set.clone(), other),
            (&[], function, other),
            (&[], format!("{set}; RESET accache.consistency"), level),
            (&[], format!("BEGIN; {set}; ROLLBACK"), level),
        ] {
            let mut client = Client::try_connect(port, &role, "db", parameters).unwrap();
            credit(&mut client);
            client.run(&sql);
            clients.push((format!("{role} {parameters:?} {sql}"), expected, client));
        }
    }
    check(&mut world, &link, &mut clients);
}

#[test]
fn the_file_sets_the_default_and_a_misspelt_level_is_off() {
    let (mut world, link) = linked("", "", &format!("{LAX}\nconsistency = 'eventual'"));
    let mut clients = [
        ("", "eventual"),
        ("SET accache.consistency = STRONG", "strong"),
        ("SET accache.consistency = strong; RESET ALL", "eventual"),
        ("BEGIN; SET LOCAL accache.consistency = strong", "strong"),
        ("BEGIN; SET LOCAL accache.consistency = strong; COMMIT", "eventual"),
        ("SET accache.consistency = storng", "off"),
    ]
    .map(|(sql, level)| {
        let mut client = world.proxy.client();
        client.run(sql);
        (sql.to_owned(), level, client)
    });
    check(&mut world, &link, &mut clients);
}
