//! Conversations as text. Each line goes to the proxy and to the backend, whose replies must be the
//! same bytes. A paragraph is one pair of connections.
//!
//! | Line | Also checks that |
//! |---|---|
//! | `ok TALK` | there is no error |
//! | `fails CODE TALK` | the first error has this SQLSTATE |
//! | `denied TALK` | it fails with 42501, however often it is said |
//! | `relayed TALK` | it succeeds and is no hit, however often it is said |
//! | `hit TALK` | it is a hit, if need be after some repetitions |
//! | `local TALK` | it is a hit at once, if need be after some repetitions of the paragraph |
//!
//! `login ROLE [NAME=VALUE]...` opens new connections. `admin SQL` is run once, by a superuser,
//! through the proxy, and `backend SQL` past it.
//!
//! TALK is a simple query, or `>` and messages with `|` between them. `_` is the unnamed statement
//! or portal, and `%E9` a byte. After `=>` stand the tags of the reply, where no Sync ends it.

use percent_encoding::percent_decode_str;

use crate::harness::client::message;
use crate::harness::extended::{
    bind_formats, close_portal, close_statement, describe_portal, describe_statement, execute,
    flush, sync,
};
use crate::harness::{Client, Reply, World, eventually};

const SHORTHANDS: [(&str, &str); 2] = [
    ("LOOKUP", "SELECT name FROM customer WHERE id ="),
    ("ORDERS", "SELECT id, placed FROM orders WHERE customer_id ="),
];

fn bytes(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// The first word, and the rest.
fn word(text: &str) -> (&str, &str) {
    let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
    (if first == "_" { "" } else { first }, rest.trim_start())
}

fn encode(text: &str) -> Vec<u8> {
    let (kind, rest) = word(text.trim());
    let (name, tail) = word(rest);
    let parse =
        |sql, types: &[u8]| message(b'P', &[name.as_bytes(), b"\0", &bytes(sql), b"\0", types]);
    match (kind, name) {
        ("Query", _) => message(b'Q', &[&bytes(rest), b"\0"]),
        ("Parse", _) => parse(tail, &[0, 0]),
        // With the OID of its one parameter's type.
        ("ParseTyped", _) => {
            let (oid, sql) = word(tail);
            parse(sql, &[&[0, 1], &oid.parse::<u32>().unwrap().to_be_bytes()[..]].concat())
        }
        ("Bind" | "BindBinary", _) => {
            let (statement, values) = word(tail);
            let values: Vec<_> = values.split_whitespace().map(bytes).collect();
            let values = values.iter().map(|value| Some(&value[..]).filter(|v| v != b"NULL"));
            let format = [u16::from(kind == "BindBinary")];
            bind_formats(name, statement, &format, &values.collect::<Vec<_>>(), &format)
        }
        // Bind, Describe and Execute.
        ("Run", _) => {
            [encode(&format!("Bind _ {rest}")), describe_portal(""), execute("", 0)].concat()
        }
        ("Execute", _) => execute(name, tail.parse().unwrap_or(0)),
        ("Describe", "statement") => describe_statement(word(tail).0),
        ("Describe", "portal") => describe_portal(word(tail).0),
        ("Close", "statement") => close_statement(word(tail).0),
        ("Close", "portal") => close_portal(word(tail).0),
        ("Sync", _) => sync(),
        ("Flush", _) => flush(),
        // Any message, by its tag and its body.
        ("Raw", _) => message(name.as_bytes()[0], &[&bytes(tail)]),
        _ => panic!("unknown message {text}"),
    }
}

/// Sends one TALK, and reads its reply.
pub fn say(client: &mut Client, talk: &str) -> Reply {
    let talk =
        SHORTHANDS.iter().fold(talk.to_owned(), |talk, (short, long)| talk.replace(short, long));
    let (talk, tags) = talk.split_once(" => ").map_or((&*talk, None), |(a, b)| (a, Some(b)));
    let messages: Vec<_> = match talk.strip_prefix('>') {
        Some(list) => list.split(" | ").map(encode).collect(),
        None => vec![encode(&format!("Query {talk}"))],
    };
    let Some(tags) = tags else { return client.talk(&messages) };
    client.send(&messages.concat());
    let read = |tag| {
        let got = client.read_message().unwrap_or_else(|error| panic!("{talk}: {error}"));
        assert_eq!(char::from(got.0), tag, "{talk}: {}", got.1.escape_ascii());
        got
    };
    Reply(tags.chars().map(read).collect())
}

/// Checks that a session through the proxy and a direct one get the same replies. Returns the
/// SQLSTATE of the first error.
#[track_caller]
pub fn agree(pair: &mut [Client; 2], talks: &[&str]) -> Option<String> {
    let mut code = None;
    for talk in talks {
        let [cached, direct] = pair.each_mut().map(|side| say(side, talk).with_sorted_statuses());
        assert_eq!(cached, direct, "{talk} in {talks:?}");
        code = code.or(direct.error().map(|error| error[..5].to_owned()));
    }
    code
}

struct Stage<'a> {
    world: &'a mut World,
    watcher: Client,
}

impl Stage<'_> {
    fn login(&mut self, line: &str) {
        let (role, rest) = word(line);
        let pairs = rest.split_whitespace().map(|pair| pair.split_once('=').unwrap());
        let more: Vec<_> = pairs.collect();
        let connect = |port| Client::try_connect(port, role, "db", &more).unwrap();
        self.world.cached = connect(self.world.proxy.port);
        self.world.direct = connect(self.world.backend.port);
    }

    /// The backend counts a statement only when its portal is closed, so the proxy is asked too.
    fn work(&mut self) -> (u64, Vec<String>) {
        let status = self.watcher.run("SHOW CACHE STATUS");
        (self.world.backend.calls(), status.into_iter().find(|row| row[0] == "relayed").unwrap())
    }

    /// Returns whether the backend was spared. `code` is the SQLSTATE that is expected, if any.
    fn compare(&mut self, talk: &str, code: Option<&str>, place: &str) -> bool {
        let before = self.work();
        let cached = say(&mut self.world.cached, talk);
        let spared = self.work() == before;
        assert_eq!(cached, say(&mut self.world.direct, talk), "{talk}\nin\n{place}");
        let error = cached.error();
        assert_eq!(error.as_ref().map(|text| &text[..5]), code, "{talk}: {error:?}\nin\n{place}");
        spared
    }

    /// Fails softly if a `local` line was no hit.
    fn play(&mut self, paragraph: &str) -> Result<(), String> {
        self.login("app");
        let mut outcome = Ok(());
        for line in paragraph.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (verb, talk) = word(line);
            let missed = || format!("no hit for {talk}\nin\n{paragraph}");
            match verb {
                "#" => {}
                "login" => self.login(talk),
                "admin" => drop(self.world.proxy.admin().run(talk)),
                "backend" => {
                    self.world.backend.superuser().run(talk);
                    self.world.proxy.catch_up(&self.world.backend);
                }
                "ok" => drop(self.compare(talk, None, paragraph)),
                "fails" => drop(self.compare(word(talk).1, Some(word(talk).0), paragraph)),
                "denied" | "relayed" => {
                    self.world.proxy.wait_for("serving");
                    for _ in 0..3 {
                        let code = (verb == "denied").then_some("42501");
                        let spared = self.compare(talk, code, paragraph);
                        assert!(!spared || code.is_some(), "a hit for {talk}\nin\n{paragraph}");
                    }
                }
                "hit" => eventually(|| {
                    self.compare(talk, None, paragraph).then_some(()).ok_or_else(missed)
                }),
                "local" if self.compare(talk, None, paragraph) => {}
                "local" => outcome = Err(missed()),
                _ => panic!("unknown line {line}"),
            }
        }
        outcome
    }
}

/// Plays a script in a world with the tables of `SHOP`, after loading its first three customers and
/// having the backend admit the shorthands.
pub fn play(world: &mut World, script: &str) {
    let mut stage = Stage { watcher: world.proxy.client(), world };
    let warm_up = "
        hit LOOKUP 1
        hit LOOKUP 2
        hit LOOKUP 3
        hit ORDERS 1 ORDER BY id
        hit > Parse _ LOOKUP $1 | Run _ 1 | Sync
        hit > Parse _ ORDERS $1 ORDER BY id | Run _ 1 | Sync";
    for paragraph in [warm_up].into_iter().chain(script.split("\n\n")) {
        eventually(|| stage.play(paragraph));
    }
}
