//! The classic anomalies come out through the proxy as they do directly, at each isolation level.

use super::{require, spared};
use crate::harness::client::query;
use crate::harness::{World, eventually, wait_until};

const SCHEMA: &str = "CREATE TABLE account (id int PRIMARY KEY, team int, balance int)";
const GROUP: &str = "[[group]]\nfill = ['account.team']";
const RESET: &str = "DELETE FROM account; INSERT INTO account VALUES (1, 1, 10), (2, 1, 20)";

/// The isolation levels. PostgreSQL runs the first as the second.
const LEVELS: [&str; 4] = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

struct Anomaly {
    name: &'static str,
    /// Steps of the transactions `a` and `b`, which have begun. One that ends in `&` blocks, and
    /// `wait` takes its reply.
    script: &'static str,
    /// The values read and the SQLSTATEs raised, at READ COMMITTED, REPEATABLE READ and SERIALIZABLE.
    outcomes: [&'static str; 3],
}

const ANOMALIES: [Anomaly; 7] = [
    Anomaly {
        name: "dirty read",
        script: "a set 1 = 11 | b get 1 | a ROLLBACK | b get 1 | b COMMIT",
        outcomes: ["10 10"; 3],
    },
    Anomaly {
        name: "dirty write",
        script: "a set 1 = 11 | b set 1 = 12 & | a set 2 = 21 | a COMMIT | b wait | b set 2 = 22 \
            | b COMMIT | a get 1 | a get 2",
        outcomes: ["12 22", "40001 25P02 11 21", "40001 25P02 11 21"],
    },
    Anomaly {
        name: "lost update",
        script: "a get 1 | b get 1 | a set 1 = 11 | b set 1 = 12 & | a COMMIT | b wait | b COMMIT | a get 1",
        outcomes: ["10 10 12", "10 10 40001 11", "10 10 40001 11"],
    },
    Anomaly {
        name: "non-repeatable read",
        script: "a get 1 | b set 1 = 11 | b COMMIT | a get 1 | a COMMIT",
        outcomes: ["10 11", "10 10", "10 10"],
    },
    Anomaly {
        name: "phantom",
        script: "a sum | b INSERT INTO account VALUES (3, 1, 5) | b COMMIT | a sum | a COMMIT",
        outcomes: ["30 35", "30 30", "30 30"],
    },
    Anomaly {
        name: "read skew",
        script: "a get 1 | b set 1 = 5 | b set 2 = 25 | b COMMIT | a get 2 | a COMMIT",
        outcomes: ["10 25", "10 20", "10 20"],
    },
    Anomaly {
        name: "write skew",
        script: "a sum | b sum | a set 1 = -20 | b set 2 = -10 | a COMMIT | b COMMIT | a sum",
        outcomes: ["30 30 -30", "30 30 -30", "30 30 40001 0"],
    },
];

fn sql(step: &str) -> String {
    match step.split(' ').collect::<Vec<_>>()[..] {
        ["get", id] => format!("SELECT balance FROM account WHERE team = 1 AND id = {id}"),
        ["sum"] => "SELECT sum(balance) FROM account WHERE team = 1".into(),
        ["set", id, "=", to] => format!("UPDATE account SET balance = {to} WHERE id = {id}"),
        _ => step.into(),
    }
}

/// Returns the outcome, and whether every read was a hit.
fn play(world: &mut World, script: &str, level: &str, proxied: bool) -> (String, bool) {
    world.cached.run(RESET);
    let mut clients =
        [(); 2].map(|()| if proxied { world.proxy.client() } else { world.backend.client() });
    for client in &mut clients {
        client.run(&sql("sum"));
        client.run(&format!("BEGIN ISOLATION LEVEL {level}"));
    }
    let (mut outcome, mut all_hit) = (Vec::new(), true);
    for step in script.split(" | ") {
        let (client, step) = (&mut clients[usize::from(step.starts_with('b'))], &step[2..]);
        if let Some(blocked) = step.strip_suffix(" &") {
            client.send(&query(&sql(blocked)));
            let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
            wait_until("it is blocked", || world.backend.ask(waiting) == "1");
            continue;
        }
        let (reply, hit) = spared(&world.backend, || match step {
            "wait" => client.read_until(b"Z"),
            _ => client.query(&sql(step)),
        });
        all_hit &= hit || reply.rows().is_empty();
        outcome.extend(reply.rows().concat());
        outcome.extend(reply.error().map(|error| error[..5].to_owned()));
    }
    (outcome.join(" "), all_hit)
}

#[test]
fn each_anomaly_is_allowed_exactly_where_postgresql_allows_it() {
    let mut world = World::new(SCHEMA, GROUP);
    for Anomaly { name, script, outcomes } in ANOMALIES {
        for (level, expected) in LEVELS.into_iter().zip([0, 0, 1, 2].map(|at| outcomes[at])) {
            assert_eq!(play(&mut world, script, level, false).0, expected, "{name}, {level}");
            eventually(|| {
                let (outcome, all_hit) = play(&mut world, script, level, true);
                assert_eq!(outcome, expected, "{name}, {level}, through the proxy");
                require(all_hit || level != "READ COMMITTED", format!("{name}: a read was relayed"))
            });
        }
    }
}
