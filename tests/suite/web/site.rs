//! A backend, and a proxy whose tier reads as the role `reader`.

use std::ops::Deref;

use base64::prelude::*;
use serde_json::Value;

use super::http::{self, Answer};
use crate::harness::{Backend, Proxy, eventually};

/// The credentials of a role that may write all tables.
pub const WRITER: &str = "writer:sécret";

/// A backend with `schema`, on which all roles but `app` and `postgres` need their password.
pub fn backend(schema: &str) -> Backend {
    let backend = Backend::start(schema);
    let rules =
        "host all app,postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(backend.data().join("pg_hba.conf"), rules).unwrap();
    backend.superuser().run(
        "CREATE ROLE reader; GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader;
         CREATE ROLE writer LOGIN PASSWORD 'sécret'; GRANT ALL ON ALL TABLES IN SCHEMA public TO writer;
         SELECT pg_reload_conf()",
    );
    backend
}

pub struct Site {
    pub port: u16,
    pub proxy: Proxy,
}

impl Site {
    /// `config` goes on from the `[web]` section's `listen` and `role`.
    pub fn start(backend: &str, config: &str) -> Self {
        Self::with_head(backend, "", config)
    }

    /// `head` comes before the `[web]` section.
    pub fn with_head(backend: &str, head: &str, config: &str) -> Self {
        let config =
            format!("{head}\n[web]\nlisten = \"127.0.0.1:0\"\nrole = \"reader\"\n{config}");
        let proxy = Proxy::start(backend, &config);
        Self { port: port_in(&proxy.log()).unwrap(), proxy }
    }

    #[track_caller]
    pub fn get(&self, url: &str) -> Answer {
        http::send(self.port, &format!("GET {url}"), &[], "")
    }

    /// Asks until the answer may be kept, which on a busy machine the first may not.
    #[track_caller]
    pub fn get_kept(&self, url: &str) -> Answer {
        eventually(|| {
            let answer = self.get(url);
            if answer.may_be_kept() { Ok(answer) } else { Err(format!("{answer:?}")) }
        })
    }

    #[track_caller]
    pub fn etag(&self, url: &str) -> String {
        self.get(url).expect(200, "").header("etag").into()
    }

    #[track_caller]
    pub fn commit(&self, body: &impl ToString) -> Answer {
        http::send(self.port, "POST /commit", &[&http::basic(WRITER)], &body.to_string())
    }

    #[track_caller]
    pub fn sketch(&self) -> Sketch {
        Sketch(self.get("/sketch").expect(200, "").json())
    }

    /// Waits until every change has left the sketch.
    #[track_caller]
    pub fn wait_for_calm(&self) {
        eventually(|| {
            let set = self.sketch().set();
            std::thread::sleep(std::time::Duration::from_millis(if set == 0 { 0 } else { 100 }));
            (set == 0).then_some(()).ok_or(format!("{set} bits are set"))
        });
    }
}

/// One of the purge metrics of `cache`, from the monitor on `port`.
pub fn metric(port: u16, name: &str, cache: &str) -> u64 {
    let metrics = http::send(port, "GET /metrics", &[], "").body;
    let name = format!("accache_web_{name}{{cache=\"{cache}\"}} ");
    metrics.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok()).expect(&metrics)
}

pub fn port_in(log: &str) -> Option<u16> {
    log.split_once("serving rows at http://127.0.0.1:")?.1.split_once('/')?.0.parse().ok()
}

pub struct Sketch(Value);

impl Deref for Sketch {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.0
    }
}

impl Sketch {
    fn filter(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(self["filter"].as_str().unwrap()).unwrap()
    }

    fn set(&self) -> u32 {
        self.filter().iter().map(|byte| byte.count_ones()).sum()
    }

    pub fn has(&self, url: &str) -> bool {
        let number = |name: &str| u32::try_from(self[name].as_u64().unwrap()).unwrap();
        let filter = self.filter();
        let mut bits = (0..number("hashes")).map(|seed| murmur3(url, seed) % number("bits"));
        bits.all(|bit| filter[bit as usize / 8] >> (bit % 8) & 1 == 1)
    }

    pub fn has_everything(&self) -> bool {
        self["everything"] == true && self.filter().iter().all(|&byte| byte == 0xff)
    }
}

fn murmur3(text: &str, mut hash: u32) -> u32 {
    for chunk in text.as_bytes().chunks(4) {
        let word = chunk.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
        hash ^= word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        if chunk.len() == 4 {
            hash = hash.rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64);
        }
    }
    hash ^= u32::try_from(text.len()).unwrap();
    for (shift, factor) in [(16, 0x85eb_ca6b), (13, 0xc2b2_ae35), (16, 1)] {
        hash = (hash ^ hash >> shift).wrapping_mul(factor);
    }
    hash
}
