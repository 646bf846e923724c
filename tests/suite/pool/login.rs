//! The backend decides who gets in. The proxy only repeats its decision, for `max_staleness` at most.

use std::time::Duration;

use super::{CACHED, RELAYED, world, world_with};
use crate::harness::client::{message, query, startup};
use crate::harness::{Client, World, at_the_latest_after, wait_until};
use crate::sessions::admit_only;

const PASSWORD: &str = "open sesame é";

/// Logs in through the proxy, which must ask for the password in clear. An error is its SQLSTATE.
#[track_caller]
fn login(world: &World, role: &str, password: &str) -> Result<Client, String> {
    let mut client = Client::dial(world.proxy.port).unwrap();
    client.send(&startup(&[("user", role), ("database", "db")]));
    let mut reply = client.read_until(b"RE");
    if reply.error().is_none() {
        assert_eq!(reply.0, [(b'R', vec![0, 0, 0, 3])], "{role}");
        client.send(&message(b'p', &[password.as_bytes(), b"\0"]));
        reply = client.read_until(b"Z");
    }
    assert!(reply.tags().ends_with(['Z', 'E']), "{role}: {reply:?}");
    reply.error().map_or(Ok(client), |error| Err(error[..5].into()))
}

fn create_role(world: &World, role: &str, encryption: &str) {
    world.backend.superuser().run(&format!(
        "SET password_encryption = '{encryption}'; CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'"
    ));
    world.proxy.catch_up(&world.backend);
}

/// Logs in until the backend is not asked.
#[track_caller]
fn trusted(world: &World, role: &str) -> Client {
    let mut client = None;
    wait_until("a login is taken on trust", || {
        let before = world.logins(role);
        let fresh = client.insert(login(world, role, PASSWORD).unwrap());
        assert_eq!(fresh.value(CACHED), "customer 1");
        world.logins(role) == before
    });
    client.unwrap()
}

fn refusals(world: &World) -> usize {
    world.backend.log().matches("password authentication failed").count()
}

#[test]
fn only_a_password_that_the_backend_has_accepted_is_taken_on_trust() {
    let world = world("");
    let rules = "host all md5 all md5\nhost all all all scram-sha-256";
    admit_only(&world.backend, rules);
    for (role, encryption) in [("scram", "scram-sha-256"), ("md5", "md5")] {
        create_role(&world, role, encryption);
        let mut client = trusted(&world, role);
        for (role, password) in
            [(role, "wrong"), (role, "wrong"), (role, "open"), ("ann", PASSWORD)]
        {
            let before = refusals(&world);
            assert_eq!(login(&world, role, password).err().as_deref(), Some("28P01"), "{role}");
            wait_until("the backend has refused it", || refusals(&world) > before);
        }
        // The proxy can still open a connection for a client that it let in by itself.
        world.terminate(role);
        assert_eq!(client.value("SELECT session_user FROM visit"), role);
    }
    assert!(!world.proxy.log().contains("sesame"), "{}", world.proxy.log());
}

#[test]
fn a_role_whose_password_the_backend_wants_in_clear_is_not_pooled() {
    let world = world("");
    create_role(&world, "clear", "md5");
    admit_only(&world.backend, "host all clear all password\nhost all all all scram-sha-256");
    let mut clients = [(); 3].map(|()| login(&world, "clear", PASSWORD).unwrap());
    assert_eq!(clients[0].value(RELAYED), "/home");
    wait_until("each client has a connection", || world.connections("clear") == clients.len());
    assert_eq!(login(&world, "clear", "wrong").err().as_deref(), Some("28P01"));
}

#[test]
fn a_client_whose_password_has_changed_is_ended_if_there_is_no_connection_to_wait_for() {
    let world = world("wait_timeout = '5min'");
    admit_only(&world.backend, "host all all all scram-sha-256");
    create_role(&world, "carol", "scram-sha-256");
    let mut client = trusted(&world, "carol");
    world.backend.superuser().run("ALTER ROLE carol PASSWORD 'new'");
    world.terminate("carol");
    assert!(client.query(RELAYED).error().unwrap().starts_with("28P01"));
}

#[test]
fn the_backends_new_decision_holds_for_logins_after_max_staleness() {
    let world = world_with("", "max_staleness = '2s'\n[pool]");
    let rule = "host all all all scram-sha-256";
    admit_only(&world.backend, rule);
    for (role, change, code) in [
        ("changed", Some("ALTER ROLE changed PASSWORD 'new'"), "28P01"),
        ("dropped", Some("DROP ROLE dropped"), "28P01"),
        ("barred", Some("ALTER ROLE barred NOLOGIN"), "28000"),
        ("expired", Some("ALTER ROLE expired VALID UNTIL '2001-01-01'"), "28P01"),
        ("rejected", None, "28000"),
    ] {
        create_role(&world, role, "scram-sha-256");
        trusted(&world, role);
        match change {
            Some(sql) => drop(world.backend.superuser().run(sql)),
            None => admit_only(&world.backend, &format!("host all {role} all reject\n{rule}")),
        }
        // The logins that are still taken on trust must not prolong it.
        at_the_latest_after(Duration::from_secs(3), &format!("{role} is refused"), || {
            login(&world, role, PASSWORD).is_err()
        });
        assert_eq!(login(&world, role, PASSWORD).err().as_deref(), Some(code), "{role}");
    }
    assert_eq!(login(&world, "changed", "new").unwrap().value(RELAYED), "/home");
}

#[test]
fn a_login_without_a_password_is_not_trusted_once_the_backend_asks_for_one() {
    let world = world_with("", "max_staleness = '2s'\n[pool]");
    world.warm_up("ann");
    admit_only(&world.backend, "host all all all scram-sha-256");
    at_the_latest_after(Duration::from_secs(3), "a password is asked for", || {
        let mut client = Client::dial(world.proxy.port).unwrap();
        client.send(&startup(&[("user", "ann"), ("database", "db")]));
        client.read_until(b"RE").0 != [(b'R', vec![0; 4])]
    });
    assert_eq!(login(&world, "ann", PASSWORD).err().as_deref(), Some("28P01"));
}

#[test]
fn clients_are_ended_when_their_role_may_no_longer_connect() {
    let mut world = world_with("", "[pool]");
    for (role, change) in [
        ("dropped", "DROP ROLE dropped"),
        ("barred", "ALTER ROLE barred NOLOGIN"),
        ("stranger", "REVOKE CONNECT ON DATABASE db FROM PUBLIC"),
    ] {
        create_role(&world, role, "scram-sha-256");
        world.warm_up(role);
        let mut client = world.login(role);
        assert_eq!(client.value(CACHED), "customer 1");
        world.backend.superuser().run(change);
        wait_until(&format!("{role} is ended"), || !client.query(CACHED).tags().ends_with('Z'));
        // The owner of the database is not affected.
        world.both(RELAYED);
    }
}

#[test]
fn a_role_that_takes_over_a_name_shares_nothing_with_the_one_that_had_it() {
    let world = world_with("", "[pool]");
    let mut former = world.login("ann");
    former.run(RELAYED);
    world.backend.superuser().run("ALTER ROLE ann RENAME TO anne; CREATE ROLE ann LOGIN");
    world.proxy.catch_up(&world.backend);
    let sql = "SELECT session_user, pg_has_role('app', 'member') FROM visit";
    assert_eq!(world.login("ann").run(sql), [["ann", "f"]]);
    wait_until("the former client is ended", || !former.query(CACHED).tags().ends_with('Z'));
}

#[test]
fn a_client_whose_password_has_changed_waits_for_a_pooled_connection() {
    let world = world("");
    admit_only(&world.backend, "host all all all scram-sha-256");
    create_role(&world, "carol", "scram-sha-256");
    let [mut holder, mut waiter] = [(); 2].map(|()| trusted(&world, "carol"));
    world.terminate("carol");
    holder.run("BEGIN");
    holder.run(RELAYED);
    world.backend.superuser().run("ALTER ROLE carol PASSWORD 'new'");
    let attempts = || world.backend.log().matches("connection received").count();
    let before = attempts();
    waiter.send(&query(RELAYED));
    wait_until("the proxy has tried a new connection", || attempts() > before);
    world.wait_for_pool("carol", |pool| pool.waiting == 1);
    holder.run("COMMIT");
    assert_eq!(waiter.read_until(b"Z").rows(), [["/home"]]);
}
