//! Clients take turns on few connections. Each one's state follows it, and reaches no other client.

use super::{CACHED, RELAYED, world};
use crate::harness::{Client, wait_until};
use crate::sessions::{agree, say};

const STATE: &str = "SELECT current_user, session_user, current_setting('timezone'), \
    current_setting('work_mem'), current_setting('application_name'), \
    current_setting('app.tenant', true), count(*) FROM visit";

#[test]
fn a_client_that_only_hits_takes_no_connection_even_to_log_in() {
    let mut world = world("");
    let expected = world.direct.query(CACHED);
    world.warm_up("ann");
    world.terminate("ann");
    let before = (world.logins("ann"), world.backend.calls());
    let mut clients: Vec<_> = (0..20).map(|_| world.login("ann")).collect();
    for client in &mut clients {
        assert_eq!(client.query(CACHED), expected);
    }
    assert_eq!((world.logins("ann"), world.backend.calls()), before);
    assert_eq!(world.connections("ann"), 0);
}

#[test]
fn a_trusted_login_gets_the_backends_greeting() {
    let world = world("");
    for parameters in [&[][..], &[("application_name", "shop"), ("options", "-c timezone=CET")]] {
        for _ in 0..3 {
            let [cached, direct] = [world.proxy.port, world.backend.port].map(|port| {
                let mut client = Client::try_connect(port, "ann", "db", parameters).unwrap();
                client.greeting.0.retain(|(tag, _)| *tag != b'K');
                client.greeting.with_sorted_statuses()
            });
            assert_eq!(cached, direct, "{parameters:?}");
        }
    }
}

#[test]
fn a_connection_is_given_back_outside_a_transaction() {
    let world = world("");
    let mut clients: Vec<_> = (0..3).map(|_| world.login("ann")).collect();
    let logins = world.logins("ann");
    for talks in [
        &[RELAYED][..],
        &["UPDATE visit SET page = page WHERE id = 1"],
        &["> Parse a SELECT page FROM visit WHERE id = $1 | Run a 1 | Sync"],
        &["> Parse _ SELECT page FROM visit WHERE id = $1 | Sync"],
        &["SELECT 1 / 0"],
        &["BEGIN", RELAYED, "SAVEPOINT s", "COMMIT"],
        &["BEGIN", "SELECT 1 / 0", "ROLLBACK"],
        &["SET TIME ZONE 'Asia/Tokyo'", RELAYED],
    ] {
        for client in &mut clients {
            let mut direct = world.backend.client();
            for talk in talks {
                assert_eq!(say(client, talk), say(&mut direct, talk), "{talk}");
            }
            world.wait_for_returns("ann");
        }
    }
    assert!(world.logins("ann") <= logins + 1, "the clients did not share a connection");
    assert!(world.connections("ann") < clients.len());
}

#[test]
fn each_clients_settings_follow_it_and_reach_no_other() {
    let world = world("");
    let mut pairs = [
        "SET TIME ZONE 'Asia/Tokyo'",
        "SET ROLE guest",
        "SET app.tenant = 'a'",
        "SELECT 1",
        "SELECT set_config('app.tenant', 'b', false)",
        "SET work_mem = '7MB'; SET application_name = 'report'",
        "BEGIN; SET LOCAL app.tenant = 'c'; COMMIT",
        "BEGIN; SET work_mem = '9MB'; ROLLBACK",
    ]
    .map(|sql| {
        let mut pair = world.pair("ann");
        assert_eq!(agree(&mut pair, &[sql]), None);
        pair
    });
    for _ in 0..3 {
        for pair in &mut pairs {
            assert_eq!(agree(pair, &[STATE]), None);
        }
    }
}

#[test]
fn prepared_statements_survive_a_move_to_another_connection() {
    let world = world("");
    for (before, after) in [
        (&["> Parse a SELECT page FROM visit WHERE id = $1 | Sync"][..], "> Run a 1 | Sync"),
        (&["> Parse _ SELECT page FROM visit WHERE id = $1 | Sync"], "> Run _ 1 | Sync"),
        (
            &["> ParseTyped a 20 SELECT page FROM visit WHERE id = $1 | Run a 1 | Sync"],
            "> Describe statement a | Sync",
        ),
        // The name is still taken, or is still free.
        (&["> Parse a SELECT 7 FROM visit | Run a | Sync"], "> Parse a SELECT 7 FROM visit | Sync"),
        (&["> Parse a SELECT 7 FROM visit | Run a | Close statement a | Sync"], "> Run a | Sync"),
        // A constant keeps the meaning that it had when the statement was parsed.
        (
            &[
                "> Parse a SELECT timestamptz '2024-03-11 02:00' FROM visit | Sync",
                "SET TIME ZONE 'Asia/Tokyo'",
            ],
            "> Run a | Sync",
        ),
    ] {
        let mut pair = world.pair("ann");
        assert_eq!(agree(&mut pair, before), None);
        // Others take all idle connections, so this client needs a new one.
        let idle = world.wait_for_pool("ann", |pool| pool.borrowed <= pool.kept).idle;
        let holders: Vec<_> = (0..idle).map(|_| world.holder("ann")).collect();
        agree(&mut pair, &[after]);
        drop((pair, holders));
        world.wait_for_returns("ann");
        world.terminate("ann");
    }
}

#[test]
fn clients_may_give_one_name_to_different_statements() {
    let world = world("");
    let mut pairs = [1, 2].map(|number| {
        let mut pair = world.pair("ann");
        agree(&mut pair, &[&format!("> Parse a SELECT {number} FROM visit | Sync")]);
        pair
    });
    for _ in 0..3 {
        for pair in &mut pairs {
            assert_eq!(agree(pair, &["> Run a | Sync"]), None);
        }
        for (talk, code) in [("> Run a | Sync", "26000"), ("EXECUTE a", "26000")] {
            assert_eq!(agree(&mut world.pair("ann"), &[talk]).as_deref(), Some(code));
        }
    }
}

#[test]
fn a_client_that_vanishes_in_a_transaction_leaves_nothing_behind() {
    let world = world("");
    for talk in [
        "BEGIN; SET work_mem = '7MB'; INSERT INTO visit VALUES (2)",
        "BEGIN; SELECT 1 / 0",
        "> Parse _ INSERT INTO visit VALUES (2) | Run _ | Flush => 12nC",
        "> Query COPY visit FROM STDIN | Raw d 2%09page%0A => G",
    ] {
        say(&mut world.login("ann"), talk);
        world.wait_for_returns("ann");
        let mut next = world.pair("ann");
        assert_eq!(agree(&mut next, &[STATE, "BEGIN", "LOCK visit IN SHARE MODE", "COMMIT"]), None);
        assert_eq!(next[0].value("SELECT count(*) FROM visit"), "1", "{talk}");
    }
}

#[test]
fn connections_are_shared_only_within_one_role_and_start_up_packet() {
    let world = world("");
    let kinds = [
        ("ann", &[][..]),
        ("bob", &[]),
        ("ann", &[("options", "-c work_mem=7MB")]),
        ("ann", &[("app.tenant", "a")]),
    ];
    for (role, parameters) in kinds.repeat(2) {
        let mut pair = [world.proxy.port, world.backend.port]
            .map(|port| Client::try_connect(port, role, "db", parameters).unwrap());
        // A reset goes back to the values of the start-up packet.
        assert_eq!(agree(&mut pair, &[STATE, "RESET ALL", STATE]), None);
    }
}

#[test]
fn idle_connections_are_closed_beyond_size_and_after_idle_timeout() {
    for (keys, left) in [("size = 2", 2), ("idle_timeout = '1s'", 0)] {
        let world = world(keys);
        let mut holders: Vec<_> = (0..5).map(|_| world.holder("ann")).collect();
        assert_eq!(world.connections("ann"), 5, "{keys}");
        for holder in &mut holders {
            holder.run("COMMIT");
        }
        world.wait_for_pool("ann", |pool| (pool.borrowed, pool.idle) == (0, left));
        wait_until("the others are closed", || world.connections("ann") == left);
        assert_eq!(holders[0].value(RELAYED), "/home");
    }
}
