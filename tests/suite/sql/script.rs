//! Cases as data. A script has one step a line, and `#` starts a comment:
//!
//! ```text
//! hit   SELECT …      has rows, equals the backend's reply, and spares the backend
//! none  SELECT …      the same, without rows
//! hit*  SELECT …      a hit, unless the store is of another major version
//! relay SELECT …      is relayed, and EXPLAIN CACHE gives a reason that contains
//!    => this text
//! error SELECT …      gets the backend's error
//! both  SET …         runs in both sessions
//! write CREATE …      runs on the backend as a superuser, and the cache catches up
//! ```
//!
//! An indented line continues the one before.

use crate::harness::backend::{bin_dir, major, other_installation};
use crate::harness::{Client, Reply, World, eventually};

/// The reasons that go away by themselves.
const PASSING: [&str; 6] = [
    "not loaded yet",
    "has not yet run",
    "stream is behind",
    "being changed",
    "pending value",
    "not serving",
];

const OTHER_VERSION: &str = "another major version";

/// Whether the store is of another major version than the backend.
pub fn versions_differ() -> bool {
    other_installation().is_some_and(|store| major(&store) != major(&bin_dir()))
}

/// Runs all steps, and then fails with every one that went wrong.
#[track_caller]
pub fn run(world: &mut World, script: &str) {
    let script = script.replace("\n ", " ");
    let steps = script.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let failure = |line: &str| step(world, line).err().map(|why| format!("{line}\n  {why}"));
    let failures: Vec<_> = steps.filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

fn step(world: &mut World, line: &str) -> Result<(), String> {
    let (verb, sql) = line.split_once(' ').unwrap();
    let sql = sql.trim();
    match verb {
        "hit" | "none" | "hit*" => match hit(world, sql) {
            Ok(reply) if reply.rows().is_empty() == (verb == "none") => Ok(()),
            Ok(reply) => Err(format!("unexpected rows: {reply:?}")),
            Err(why) if verb == "hit*" && versions_differ() && why.ends_with(OTHER_VERSION) => {
                Ok(())
            }
            Err(why) => Err(why),
        },
        "relay" => {
            let (sql, reason) = sql.rsplit_once("  => ").unwrap();
            relay(world, sql, reason)
        }
        "error" => {
            let (reply, _) = same(world, |client| client.query(sql))?;
            reply.error().map(drop).ok_or_else(|| format!("no error: {reply:?}"))
        }
        "both" => succeeded(same(world, |client| client.query(sql))?.0).map(drop),
        "write" => {
            world.backend.superuser().run(sql);
            world.proxy.catch_up(&world.backend);
            Ok(())
        }
        _ => panic!("unknown step: {line}"),
    }
}

/// The reply, which must be the backend's, and whether the backend was spared.
pub fn same(
    world: &mut World,
    talk: impl Fn(&mut Client) -> Reply,
) -> Result<(Reply, bool), String> {
    let (cached, direct, spared) = world.compare(talk);
    if cached == direct {
        Ok((cached, spared))
    } else {
        Err(format!("WRONG ANSWER: {cached:?}\nthe backend's: {direct:?}"))
    }
}

fn succeeded(reply: Reply) -> Result<Reply, String> {
    reply.error().map_or(Ok(reply), Err)
}

/// Why `sql` would be relayed now, if it would be.
fn reason(world: &mut World, sql: &str) -> Option<String> {
    let reply = world.cached.query(&format!("EXPLAIN CACHE {sql}"));
    let line = reply.rows().into_iter().find(|row| row[0] == "reason");
    reply.error().or(line.map(|mut row| row.remove(1)))
}

fn is_passing(reason: &str) -> bool {
    PASSING.iter().any(|part| reason.contains(part))
}

fn hit(world: &mut World, sql: &str) -> Result<Reply, String> {
    eventually(|| {
        let outcome = same(world, |client| client.query(sql));
        match outcome.and_then(|(reply, spared)| Ok((succeeded(reply)?, spared))) {
            Ok((reply, true)) => Ok(Ok(reply)),
            Ok((_, false)) => match reason(world, sql) {
                Some(reason) if !is_passing(&reason) => Ok(Err(reason)),
                reason => Err(format!("no hit for {sql}: {reason:?}")),
            },
            Err(why) => Ok(Err(why)),
        }
    })
}

fn relay(world: &mut World, sql: &str, expected: &str) -> Result<(), String> {
    // The second run would be a hit if the first had admitted the shape.
    for _ in 0..2 {
        let (reply, spared) = same(world, |client| client.query(sql))?;
        succeeded(reply)?;
        if spared {
            return Err("it was a hit".into());
        }
    }
    let reason = eventually(|| match reason(world, sql) {
        Some(reason) if is_passing(&reason) => Err(format!("{sql}: {reason}")),
        reason => Ok(reason.unwrap_or_default()),
    });
    let fits = reason.contains(expected) || (versions_differ() && reason.ends_with(OTHER_VERSION));
    if fits { Ok(()) } else { Err(format!("the reason is: {reason}")) }
}
