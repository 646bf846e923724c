//! A client that sends any message and keeps every byte of the reply.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};

use super::PATIENCE;

/// The messages of a reply, each as its tag and its body.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Reply(pub Vec<(u8, Vec<u8>)>);

impl Reply {
    /// The rows as text, with `NULL` for a null.
    pub fn rows(&self) -> Vec<Vec<String>> {
        self.0.iter().filter(|(tag, _)| *tag == b'D').map(|(_, body)| fields(body)).collect()
    }

    /// The tags of its messages, such as `TDCZ`.
    pub fn tags(&self) -> String {
        self.0.iter().map(|(tag, _)| char::from(*tag)).collect()
    }

    /// Sorts each run of `ParameterStatus` messages, whose order means nothing.
    pub fn with_sorted_statuses(mut self) -> Self {
        self.0.chunk_by_mut(|a, b| a.0 == b'S' && b.0 == b'S').for_each(<[_]>::sort);
        self
    }

    /// The SQLSTATE and the message of the first error, as `42P01: …`.
    pub fn error(&self) -> Option<String> {
        let (_, body) = self.0.iter().find(|(tag, _)| *tag == b'E')?;
        let field = |code| {
            body.split(|&byte| byte == 0)
                .find_map(|field| field.strip_prefix(&[code]))
                .map(String::from_utf8_lossy)
        };
        Some(format!("{}: {}", field(b'C')?, field(b'M')?))
    }
}

fn fields(body: &[u8]) -> Vec<String> {
    let mut rest = &body[2..];
    let mut fields = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        fields.push(
            length.map_or("NULL".into(), |length| String::from_utf8_lossy(&after[..length]).into()),
        );
        rest = &after[length.unwrap_or(0)..];
    }
    fields
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(tag, body)| match tag {
            b'D' => write!(f, "\n  D {:?}", fields(body)),
            _ => write!(f, "\n  {} {}", char::from(*tag), body.escape_ascii()),
        })
    }
}

/// One message, with its header.
pub fn message(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[tag], &u32::try_from(body.len() + 4).unwrap().to_be_bytes()[..], &body].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', &[sql.as_bytes(), b"\0"])
}

/// A start-up packet of protocol 3.0.
pub fn startup(pairs: &[(&str, &str)]) -> Vec<u8> {
    let parameters: Vec<_> =
        pairs.iter().flat_map(|(name, value)| [name, "\0", value, "\0"]).collect();
    message(0, &[&[0, 3, 0, 0], parameters.concat().as_bytes(), b"\0"]).split_off(1)
}

/// Sends a cancel request, and waits until the server has dealt with it.
pub fn cancel(port: u16, key: &[u8]) {
    let mut other = Client::dial(port).unwrap();
    other.send(&message(0, &[&80_877_102_u32.to_be_bytes(), key])[1..]);
    assert_eq!(other.read_until(b"").tags(), "");
}

/// An error without its place in PostgreSQL's source. In a pool a statement may be parsed only when it is
/// first run, so the same error can come from another place, or from the proxy.
pub fn without_source(error: &[u8]) -> Vec<u8> {
    let fields = error.split_inclusive(|&byte| byte == 0);
    fields.filter(|field| !b"FLR".contains(&field[0])).flatten().copied().collect()
}

pub struct Client {
    socket: BufReader<TcpStream>,
    /// The server's reply to the start-up packet.
    pub greeting: Reply,
}

impl Client {
    /// Opens a connection, and sends nothing.
    pub fn dial(port: u16) -> io::Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket: BufReader::new(socket), greeting: Reply::default() })
    }

    #[track_caller]
    pub fn connect(port: u16, user: &str, database: &str) -> Self {
        Self::try_connect(port, user, database, &[]).unwrap()
    }

    /// Logs in without a password, with further start-up parameters.
    pub fn try_connect(
        port: u16,
        user: &str,
        database: &str,
        more: &[(&str, &str)],
    ) -> Result<Self, String> {
        let mut client = Self::dial(port).map_err(|error| error.to_string())?;
        client.send(&startup(&[&[("user", user), ("database", database)], more].concat()));
        client.greeting = client.read_until(b"Z");
        if client.greeting.tags().ends_with('Z') {
            Ok(client)
        } else {
            Err(format!("{:?}", client.greeting))
        }
    }

    /// The body of its `BackendKeyData`, for [`cancel`].
    pub fn key(&self) -> Vec<u8> {
        self.greeting.0.iter().find(|(tag, _)| *tag == b'K').unwrap().1.clone()
    }

    /// The socket again, for a thread that writes while this one reads.
    pub fn writer(&self) -> TcpStream {
        self.socket.get_ref().try_clone().unwrap()
    }

    /// Ends our half of the connection, and reads until the server has ended its own.
    #[track_caller]
    pub fn finish(mut self) -> Reply {
        let _ = self.socket.get_ref().shutdown(Shutdown::Write);
        self.read_until(b"")
    }

    /// Sends bytes. If the connection is gone, the next read shows that.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.socket.get_mut().write_all(bytes);
    }

    pub fn read_message(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        self.socket.read_exact(&mut header)?;
        let mut body = vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
        self.socket.read_exact(&mut body)?;
        if header[0] == b'E' && super::proxy::is_pooled() {
            body = without_source(&body);
        }
        Ok((header[0], body))
    }

    /// Reads up to a message with one of these tags, or to the end of the connection.
    #[track_caller]
    pub fn read_until(&mut self, tags: &[u8]) -> Reply {
        let mut reply = Reply::default();
        while !reply.0.last().is_some_and(|(tag, _)| tags.contains(tag)) {
            match self.read_message() {
                Ok(message) => reply.0.push(message),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    panic!("no further reply after {reply:?}")
                }
                Err(_) => break,
            }
        }
        reply
    }

    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Reply {
        self.send(&query(sql));
        self.read_until(b"Z")
    }

    /// Runs a simple query that must succeed, and returns its rows.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> Vec<Vec<String>> {
        let reply = self.query(sql);
        assert!(
            reply.error().is_none() && reply.0.last().is_some_and(|(tag, _)| *tag == b'Z'),
            "{sql}: {reply:?}"
        );
        reply.rows()
    }

    /// The first column of the first row.
    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        self.run(sql).into_iter().flatten().next().unwrap_or_else(|| panic!("no row from {sql}"))
    }
}
