//! The logins that the backend has lately accepted, and that we may therefore accept without it.
//!
//! We keep no password. A login is found by a keyed hash of its start-up packet and its password, under a
//! key that exists only in this process. The secret with which a connection can be opened for it is
//! encrypted under another such hash, so it can be read only while a client shows the password.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use ring::hmac;

use super::opening::Opened;
use crate::cache::{GenerationId, Moment};
use crate::wire::{Greeting, Secret, random};

const MAX_LOGINS: usize = 4096;

/// What the backend asks a role for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Nothing,
    /// A password, by MD5 or SCRAM.
    Password,
    /// Anything else, such as the password in clear. The role's clients are then not pooled.
    Other,
}

pub struct Logins {
    key: OnceLock<hmac::Key>,
    /// Whoever has the backend judge a login holds its lock, so that its like wait for the verdict.
    accepted: Cache<Box<[u8]>, Arc<tokio::sync::Mutex<Option<Accepted>>>>,
    methods: Cache<String, (Moment, Method)>,
    /// No login from before this moment counts.
    forgotten: Mutex<Moment>,
}

pub struct Accepted {
    pub at: Moment,
    /// The greeting is right only while the backend's configuration stays that of this generation.
    pub generation: GenerationId,
    pub greeting: Arc<Greeting>,
    pub role_oid: Option<u32>,
    /// The encrypted secret, and what makes its pad differ from that of any other.
    sealed: Option<(Secret, [u8; 16])>,
}

impl Default for Logins {
    fn default() -> Self {
        let (accepted, methods) = (Cache::new(MAX_LOGINS), Cache::new(MAX_LOGINS));
        Self { key: OnceLock::new(), accepted, methods, forgotten: Mutex::default() }
    }
}

impl Logins {
    fn hash(&self, parts: [&[u8]; 3]) -> io::Result<hmac::Tag> {
        let key = if let Some(key) = self.key.get() {
            key
        } else {
            let key = hmac::Key::new(hmac::HMAC_SHA256, &random::<32>()?);
            self.key.get_or_init(|| key)
        };
        let mut context = hmac::Context::with_key(key);
        for part in parts {
            context.update(&part.len().to_le_bytes());
            context.update(part);
        }
        Ok(context.sign())
    }

    /// The place of the last verdict on this very login.
    pub fn entry(
        &self,
        packet: &[u8],
        password: Option<&[u8]>,
    ) -> io::Result<Arc<tokio::sync::Mutex<Option<Accepted>>>> {
        let purpose = if password.is_some() { &b"password"[..] } else { b"none" };
        let key = Box::from(self.hash([purpose, packet, password.unwrap_or_default()])?.as_ref());
        let Ok(entry) =
            self.accepted.get_or_insert_with(&key, || Ok::<_, Infallible>(Arc::default()));
        Ok(entry)
    }

    pub fn accept(
        &self,
        opened: Opened,
        generation: GenerationId,
        password: &[u8],
    ) -> io::Result<Accepted> {
        let Opened { at, greeting, secret, role_oid } = opened;
        let nonce = random()?;
        let pad = self.hash([b"pad", &nonce, password])?;
        let sealed = secret.map(|secret| (secret.xor(pad.as_ref()), nonce));
        Ok(Accepted { at, generation, greeting: Arc::new(greeting), role_oid, sealed })
    }

    /// The secret of a login, if the backend asked for one.
    pub fn unseal(&self, accepted: &Accepted, password: &[u8]) -> io::Result<Option<Secret>> {
        let Some((sealed, nonce)) = &accepted.sealed else { return Ok(None) };
        Ok(Some(sealed.xor(self.hash([b"pad", nonce, password])?.as_ref())))
    }

    /// What the backend has last asked this role for, and when.
    pub fn method(&self, role: &str) -> Option<(Moment, Method)> {
        self.methods.get(role)
    }

    pub fn note_method(&self, role: &str, at: Moment, method: Method) {
        self.methods.insert(role.into(), (at, method));
    }

    pub fn forget_all(&self) {
        *self.forgotten.lock() = Moment::now();
    }

    pub fn forgotten(&self) -> Moment {
        *self.forgotten.lock()
    }
}
