//! An HTTP client that sends a request exactly as it is written, and a cache that records purges.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use base64::prelude::*;
use serde_json::Value;

use crate::harness::PATIENCE;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Answer {
    /// Empty if there is no such header.
    pub fn header(&self, name: &str) -> &str {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields.find(|(known, _)| known.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub fn may_be_kept(&self) -> bool {
        self.header("cache-control").starts_with("public, max-age=")
    }

    /// Checks the status, and that the body has `text`.
    #[track_caller]
    pub fn expect(&self, status: u16, text: &str) -> &Self {
        assert!(self.status == status && self.body.contains(text), "not {status} {text}: {self:?}");
        self
    }
}

pub fn connect(port: u16) -> TcpStream {
    let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// `line` is a method and a URL.
pub fn request(line: &str, headers: &[&str], body: &str) -> String {
    let length = format!("Content-Length: {}", body.len());
    let lines = [&["Host: rows.test", "Connection: close", &length], headers].concat();
    format!("{line} HTTP/1.1\r\n{}\r\n\r\n{body}", lines.join("\r\n"))
}

#[track_caller]
pub fn exchange(mut socket: impl Read + Write, request: &str) -> Answer {
    socket.write_all(request.as_bytes()).unwrap();
    let mut text = String::new();
    socket.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no reply: {text}"));
    Answer { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

#[track_caller]
pub fn send(port: u16, line: &str, headers: &[&str], body: &str) -> Answer {
    exchange(connect(port), &request(line, headers, body))
}

pub fn basic(credentials: &str) -> String {
    format!("Authorization: Basic {}", BASE64_STANDARD.encode(credentials))
}

/// A cache that answers each purge with `status`, and notes those that it takes.
pub struct Purged {
    pub port: u16,
    pub status: Arc<AtomicU16>,
    urls: Arc<Mutex<Vec<String>>>,
}

impl Purged {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let cache = Self { port, status: Arc::new(AtomicU16::new(200)), urls: Arc::default() };
        let (status, urls) = (Arc::clone(&cache.status), Arc::clone(&cache.urls));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let lines = BufReader::new(&socket).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let url =
                    head.first().and_then(|line| line.strip_prefix("PURGE ")?.split(' ').next());
                let status = status.load(SeqCst);
                urls.lock().unwrap().extend(url.filter(|_| status == 200).map(String::from));
                let _ = write!(&socket, "HTTP/1.1 {status} X\r\nConnection: close\r\n\r\n");
            }
        });
        cache
    }

    /// Waits for a purge of each of `expected`, and returns all purges since the last call.
    #[track_caller]
    pub fn wait_for(&self, expected: &[&str]) -> Vec<String> {
        crate::harness::eventually(|| {
            let mut urls = self.urls.lock().unwrap();
            if expected.iter().all(|url| urls.iter().any(|seen| seen == url)) {
                return Ok(std::mem::take(&mut *urls));
            }
            Err(format!("the purges {urls:?} lack some of {expected:?}"))
        })
    }
}
