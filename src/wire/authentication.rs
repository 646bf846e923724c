//! Answering a server's requests for a password.

use std::io;

use bytes::{BufMut, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};

use super::Socket;
use super::conninfo::Parameters;
use super::frame::{self, Fields};
use super::reply::auth;
use super::tls;

/// The methods of libpq's `require_auth` by which we can log in, each with the server's request.
const METHODS: [(&str, u32); 4] = [
    ("none", auth::OK),
    ("password", auth::CLEARTEXT),
    ("md5", auth::MD5),
    ("scram-sha-256", auth::SASL),
];
const OTHER_METHODS: [&str; 3] = ["gss", "sspi", "oauth"];

/// What `require_auth` and `channel_binding` demand of the server.
#[derive(Clone, Default)]
pub struct Demands {
    /// The requests with which the server must not begin.
    refused: Vec<u32>,
    channel_binding: bool,
}

impl Demands {
    pub(super) fn take(given: &mut Parameters) -> Result<Self, String> {
        let channel_binding =
            given.choice("channel_binding", &["prefer", "disable", "require"])? == "require";
        let Some(list) = given.take("require_auth") else {
            return Ok(Self { refused: Vec::new(), channel_binding });
        };
        // Either all of the list is negated, or none of it.
        let mark = if list.starts_with('!') { "!" } else { "" };
        let is_known = |name: &&str| {
            OTHER_METHODS.contains(name) || METHODS.iter().any(|(known, _)| known == name)
        };
        let names = list.split(',').map(|name| name.strip_prefix(mark).filter(is_known));
        let names: Vec<_> = names.collect::<Option<_>>().ok_or("its require_auth is invalid")?;
        let refused = METHODS.iter().filter(|(name, _)| names.contains(name) != mark.is_empty());
        let refused: Vec<_> = refused.map(|(_, request)| *request).collect();
        if refused.len() == METHODS.len() {
            return Err("its require_auth leaves no method that accache logs in by".into());
        }
        Ok(Self { refused, channel_binding })
    }

    fn check(&self, request: u32) -> io::Result<()> {
        if self.refused.contains(&request) {
            Err(io::Error::other("its method of authentication is not among require_auth"))
        } else if self.channel_binding && request != auth::SASL {
            Err(io::Error::other("it does not ask for SCRAM, and channel_binding requires that"))
        } else {
            Ok(())
        }
    }

    fn mechanism(&self, socket: &Socket) -> io::Result<(&'static str, ChannelBinding)> {
        if !self.channel_binding {
            return Ok((SCRAM_SHA_256, ChannelBinding::unsupported()));
        }
        let hash = socket.peer_certificate().and_then(tls::end_point_hash).ok_or_else(|| {
            io::Error::other("channel_binding needs TLS, with an RSA or ECDSA certificate")
        })?;
        Ok((SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)))
    }
}

/// Who logs in, and on what terms.
pub struct Credentials<'a> {
    pub user: &'a str,
    pub password: Option<&'a [u8]>,
    pub demands: &'a Demands,
}

/// Answers the server's authentication requests, of which `frame` is the first. Returns the
/// message that ends the exchange: `AuthenticationOk` or an `ErrorResponse`.
pub async fn log_in(
    socket: &mut Socket,
    input: &mut BytesMut,
    mut frame: BytesMut,
    Credentials { user, password, demands }: Credentials<'_>,
) -> io::Result<BytesMut> {
    let password =
        || password.ok_or_else(|| io::Error::other("it wants a password; none is given"));
    if frame[0] == b'R' {
        demands.check(Fields::of(&frame).u32()?)?;
    }
    let mut scram: Option<ScramSha256> = None;
    let mut is_first = true;
    while frame[0] == b'R' {
        let mut fields = Fields::of(&frame);
        let mut out = BytesMut::new();
        match (fields.u32()?, &mut scram) {
            // A server that began SCRAM must finish it, which proves that it knows the password too.
            (auth::OK, None) => break,
            (auth::CLEARTEXT, None) if is_first => {
                let password = password()?;
                frame::put(&mut out, b'p', |out| frame::put_string(out, password));
            }
            (auth::MD5, None) if is_first => {
                let hash = md5_hash(user.as_bytes(), password()?, fields.u32()?.to_be_bytes());
                frame::put(&mut out, b'p', |out| frame::put_string(out, hash));
            }
            (auth::SASL, None) if is_first => {
                let (mechanism, binding) = demands.mechanism(socket)?;
                let exchange = scram.insert(ScramSha256::new(password()?, binding));
                frame::put(&mut out, b'p', |out| {
                    frame::put_string(out, mechanism);
                    frame::put_value(out, Some(exchange.message()));
                });
            }
            (auth::SASL_CONTINUE, Some(exchange)) => {
                exchange.update(fields.0)?;
                frame::put(&mut out, b'p', |out| out.put_slice(exchange.message()));
            }
            (auth::SASL_FINAL, Some(exchange)) => {
                exchange.finish(fields.0)?;
                scram = None;
            }
            (code, _) => {
                return Err(io::Error::other(format!(
                    "unsupported authentication request {code}; accache logs in by password, \
                     certificate, peer or trust"
                )));
            }
        }
        is_first = false;
        socket.send(&out).await?;
        frame = socket.frame(input, usize::MAX).await?;
    }
    Ok(frame)
}
