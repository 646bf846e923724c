//! The messages of the extended protocol. Concatenate them, and give them to [`Client::talk`].

use super::client::message;
use super::{Client, Reply};

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    parse_typed(name, sql, &[])
}

/// A Parse that declares the OIDs of its parameters' types.
pub fn parse_typed(name: &str, sql: &str, types: &[u32]) -> Vec<u8> {
    let oids: Vec<_> = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
    message(b'P', &[name.as_bytes(), b"\0", sql.as_bytes(), b"\0", &count(types.len()), &oids])
}

/// A Bind with parameters and results as text.
pub fn bind(portal: &str, statement: &str, values: &[&str]) -> Vec<u8> {
    let values: Vec<_> = values.iter().map(|value| Some(value.as_bytes())).collect();
    bind_formats(portal, statement, &[], &values, &[])
}

/// A Bind with format codes for its parameters and its results: 0 is text, and 1 is binary.
pub fn bind_formats(
    portal: &str,
    statement: &str,
    formats: &[u16],
    values: &[Option<&[u8]>],
    results: &[u16],
) -> Vec<u8> {
    let codes = |codes: &[u16]| {
        count(codes.len())
            .into_iter()
            .chain(codes.iter().flat_map(|code| code.to_be_bytes()))
            .collect()
    };
    let mut body: Vec<u8> = codes(formats);
    body.extend(count(values.len()));
    for value in values {
        body.extend(value.map_or(-1, |bytes| i32::try_from(bytes.len()).unwrap()).to_be_bytes());
        body.extend(value.unwrap_or_default());
    }
    body.extend(codes(results));
    message(b'B', &[portal.as_bytes(), b"\0", statement.as_bytes(), b"\0", &body])
}

pub fn describe_statement(name: &str) -> Vec<u8> {
    message(b'D', &[b"S", name.as_bytes(), b"\0"])
}

pub fn describe_portal(name: &str) -> Vec<u8> {
    message(b'D', &[b"P", name.as_bytes(), b"\0"])
}

/// A `limit` of zero asks for all rows.
pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
    message(b'E', &[portal.as_bytes(), b"\0", &limit.to_be_bytes()])
}

pub fn close_statement(name: &str) -> Vec<u8> {
    message(b'C', &[b"S", name.as_bytes(), b"\0"])
}

pub fn close_portal(name: &str) -> Vec<u8> {
    message(b'C', &[b"P", name.as_bytes(), b"\0"])
}

pub fn flush() -> Vec<u8> {
    message(b'H', &[])
}

pub fn sync() -> Vec<u8> {
    message(b'S', &[])
}

/// Bind, Describe and Execute of a prepared statement, without a Sync.
pub fn run_prepared(statement: &str, values: &[&str]) -> Vec<u8> {
    [bind("", statement, values), describe_portal(""), execute("", 0)].concat()
}

/// What libpq's `PQexecParams` sends, without the Sync.
pub fn run_unnamed(sql: &str, values: &[&str]) -> Vec<u8> {
    [parse("", sql), run_prepared("", values)].concat()
}

fn count(count: usize) -> [u8; 2] {
    u16::try_from(count).unwrap().to_be_bytes()
}

impl Client {
    /// Sends the messages in one piece, and reads one `ReadyForQuery` for each Sync, Query and
    /// `FunctionCall` among them.
    #[track_caller]
    pub fn talk(&mut self, messages: &[Vec<u8>]) -> Reply {
        let bytes = messages.concat();
        self.send(&bytes);
        let (mut rest, mut reply) = (&bytes[..], Reply::default());
        while let Some(&[tag, a, b, c, d]) = rest.first_chunk() {
            if b"SQF".contains(&tag) {
                reply.0.extend(self.read_until(b"Z").0);
            }
            rest = &rest[1 + u32::from_be_bytes([a, b, c, d]) as usize..];
        }
        reply
    }
}
