//! A synchronous standby that stores nothing, behind a delayed link.

use std::time::{Duration, Instant};

use crate::harness::client::{message, query};
use crate::harness::{Backend, Client, Link, wait_until};

/// Once in this time it stalls for so long that a client could see a commit in the cache, and then
/// miss it on the backend.
const STALL_EVERY: Duration = Duration::from_secs(1);
const STALL: Duration = Duration::from_millis(45);

/// It ends with the backend.
pub struct Standby {
    _link: Link,
}

impl Standby {
    /// From now on, the backend shows a commit only `round_trip` after it has streamed it.
    pub fn join(backend: &Backend, round_trip: Duration) -> Self {
        let link = Link::to(backend.port, round_trip);
        let parameters = [("replication", "true"), ("application_name", "standby")];
        let mut client = Client::try_connect(link.port, "postgres", "db", &parameters).unwrap();
        let start = client.run("IDENTIFY_SYSTEM").remove(0).remove(2);
        client.send(&query(&format!("START_REPLICATION PHYSICAL {start}")));
        std::thread::spawn(move || {
            let mut stalled = Instant::now();
            while let Ok((tag, body)) = client.read_message() {
                if stalled.elapsed() > STALL_EVERY {
                    std::thread::sleep(STALL);
                    stalled = Instant::now();
                }
                let end = match (tag, body.first()) {
                    (b'd', Some(b'w')) => {
                        let start = u64::from_be_bytes(body[1..9].try_into().unwrap());
                        (start + body[25..].len() as u64).to_be_bytes()
                    }
                    (b'd', Some(b'k')) => body[1..9].try_into().unwrap(),
                    _ => continue,
                };
                client.send(&message(b'd', &[b"r", &end, &end, &end, &[0; 9]]));
            }
        });
        let mut admin = backend.superuser();
        admin.run("ALTER SYSTEM SET synchronous_standby_names = 'standby'");
        admin.run("SELECT pg_reload_conf()");
        wait_until("the standby counts", || {
            admin.run("SELECT pg_logical_emit_message(true, 'test', '')");
            admin.run("SELECT sync_state FROM pg_stat_replication") == [["sync"]]
        });
        Self { _link: link }
    }
}
