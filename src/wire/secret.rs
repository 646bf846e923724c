//! Logging in again for a client, without keeping its password.
//!
//! MD5 and SCRAM both begin by hashing the password with a salt that stays the same until the password is
//! changed. That hash is enough to log in to this one role. SCRAM is as in RFC 5802, without channel
//! binding; `postgres-protocol` has it too, but starts only from the password.

use std::fmt::Write;
use std::io;
use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::{Bytes, BytesMut};
use md5::{Digest, Md5};
use pgwire::messages::startup::{Authentication, Password, SASLInitialResponse, SASLResponse};
use postgres_protocol::authentication::sasl::SCRAM_SHA_256;
use ring::{digest, hmac, pbkdf2};

use super::dial::{MAX_AUTH, Started};
use super::frame::{self, Malformed};
use super::tag;

/// The hash of a password.
#[derive(Clone)]
pub struct Secret {
    /// SCRAM's salt and number of iterations, as the server wrote them. It is empty for MD5.
    salt: String,
    hash: [u8; 32],
}

impl Secret {
    /// Encrypts or decrypts it. A `pad` must serve for one secret only.
    pub fn xor(&self, pad: &[u8]) -> Self {
        Self { salt: self.salt.clone(), hash: std::array::from_fn(|at| self.hash[at] ^ pad[at]) }
    }
}

/// What a login has to show.
#[derive(Clone, Copy)]
pub enum Evidence<'a> {
    Nothing,
    Password(&'a [u8]),
    Secret(&'a Secret),
}

pub enum Verdict {
    /// The server has sent `AuthenticationOk`, and has asked for this secret before, if for any.
    Accepted(Option<Secret>),
    /// The server has sent this error.
    Refused(BytesMut),
    /// It asks for a password, or for the hash of another one than we have.
    WantsPassword,
    /// It asks for something that no hash can stand for, such as the password in clear or a Kerberos ticket.
    WantsOther,
}

/// Random bytes from the operating system.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let random = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new());
    let bytes =
        random.map_err(|_| io::Error::other("the system gives no random numbers"))?.expose();
    Ok(std::array::from_fn(|at| bytes[at]))
}

/// Answers the server's first message, and those that follow until it has decided.
pub async fn prove(
    server: &mut Started,
    user: &str,
    evidence: Evidence<'_>,
) -> io::Result<Verdict> {
    let first = server.first.split();
    let request = frame::decode(&first).ok().filter(|_| first[0] == tag::AUTHENTICATION);
    match request {
        _ if first[0] == tag::ERROR => Ok(Verdict::Refused(first)),
        Some(Authentication::Ok) => Ok(Verdict::Accepted(None)),
        Some(Authentication::MD5Password(salt)) => by_md5(server, user, &salt, evidence).await,
        Some(Authentication::SASL(all)) if all.iter().any(|it| it == SCRAM_SHA_256) => {
            by_scram(server, evidence).await
        }
        _ => Ok(Verdict::WantsOther),
    }
}

/// Sends a message, if there is one, and reads the next: a request, or else the error that ends the login.
async fn exchange(
    server: &mut Started,
    message: &[u8],
) -> io::Result<Result<Authentication, Verdict>> {
    server.socket.send(message).await?;
    let frame = server.socket.frame(&mut server.input, MAX_AUTH).await?;
    match frame[0] {
        tag::AUTHENTICATION => Ok(Ok(frame::decode(&frame)?)),
        tag::ERROR => Ok(Err(Verdict::Refused(frame))),
        _ => Err(Malformed.into()),
    }
}

async fn conclude(server: &mut Started, message: &[u8], secret: Secret) -> io::Result<Verdict> {
    match exchange(server, message).await? {
        Ok(Authentication::Ok) => Ok(Verdict::Accepted(Some(secret))),
        Ok(_) => Err(Malformed.into()),
        Err(refusal) => Ok(refusal),
    }
}

fn md5_hex(first: &[u8], second: &[u8]) -> String {
    let sum = Md5::new().chain_update(first).chain_update(second).finalize();
    sum.iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}

async fn by_md5(
    server: &mut Started,
    user: &str,
    salt: &[u8],
    evidence: Evidence<'_>,
) -> io::Result<Verdict> {
    let secret = match evidence {
        Evidence::Password(password) => {
            let hex = md5_hex(password, user.as_bytes());
            Secret { salt: String::new(), hash: std::array::from_fn(|at| hex.as_bytes()[at]) }
        }
        Evidence::Secret(secret) if secret.salt.is_empty() => secret.clone(),
        _ => return Ok(Verdict::WantsPassword),
    };
    let mut out = BytesMut::new();
    frame::encode(&mut out, &Password::new(format!("md5{}", md5_hex(&secret.hash, salt))));
    conclude(server, &out, secret).await
}

fn sign(key: &[u8], text: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes())
}

/// SCRAM's `SaltedPassword`. `salt` is the server's `s=…,i=…`.
fn salted(password: &[u8], salt: &str) -> Option<Secret> {
    let (bytes, iterations) = salt.strip_prefix("s=")?.split_once(",i=")?;
    let (bytes, iterations) =
        (STANDARD.decode(bytes).ok()?, iterations.parse::<NonZeroU32>().ok()?);
    // Like PostgreSQL, we take a password as it is if it cannot be normalised.
    let normalised = str::from_utf8(password).ok().and_then(|it| stringprep::saslprep(it).ok());
    let password = normalised.as_ref().map_or(password, |it| it.as_bytes());
    let mut hash = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, &bytes, password, &mut hash);
    Some(Secret { salt: salt.into(), hash })
}

async fn by_scram(server: &mut Started, evidence: Evidence<'_>) -> io::Result<Verdict> {
    if matches!(evidence, Evidence::Nothing) {
        return Ok(Verdict::WantsPassword);
    }
    let own_nonce = format!("r={}", STANDARD.encode(random::<18>()?));
    let mut out = BytesMut::new();
    let hello = Bytes::from(format!("n,,n=,{own_nonce}"));
    frame::encode(&mut out, &SASLInitialResponse::new(SCRAM_SHA_256.into(), Some(hello)));
    let challenge = match exchange(server, &out.split()).await? {
        Ok(Authentication::SASLContinue(data)) => String::from_utf8_lossy(&data).into_owned(),
        Ok(_) => return Err(Malformed.into()),
        Err(refusal) => return Ok(refusal),
    };
    let parts = challenge.split_once(',').filter(|(nonce, _)| nonce.starts_with(&own_nonce));
    let (nonce, salt) = parts.ok_or(Malformed)?;
    let secret = match evidence {
        Evidence::Password(password) => salted(password, salt).ok_or(Malformed)?,
        Evidence::Secret(secret) if secret.salt == salt => secret.clone(),
        _ => return Ok(Verdict::WantsPassword),
    };
    let response = format!("c=biws,{nonce}");
    let transcript = format!("n=,{own_nonce},{challenge},{response}");
    let key = sign(&secret.hash, "Client Key");
    let signature = sign(digest::digest(&digest::SHA256, key.as_ref()).as_ref(), &transcript);
    let proof: Vec<_> = key.as_ref().iter().zip(signature.as_ref()).map(|(a, b)| a ^ b).collect();
    let response = format!("{response},p={}", STANDARD.encode(proof));
    frame::encode(&mut out, &SASLResponse::new(response.into()));
    let expected = sign(sign(&secret.hash, "Server Key").as_ref(), &transcript);
    match exchange(server, &out).await? {
        Ok(Authentication::SASLFinal(data))
            if data == format!("v={}", STANDARD.encode(expected)) =>
        {
            conclude(server, &[], secret).await
        }
        Ok(_) => Err(io::Error::other("it has not proved that it knows the password")),
        Err(refusal) => Ok(refusal),
    }
}
