//! Answering a server's requests for a password.

use std::io;

use bytes::{Bytes, BytesMut};
use pgwire::messages::startup::{Authentication, Password, SASLInitialResponse, SASLResponse};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};

use super::conninfo::Parameters;
use super::frame::{self, Fields};
use super::{Socket, request, tag, tls};

/// The methods of libpq's `require_auth` by which we can log in.
const METHODS: [&str; 4] = ["none", "password", "md5", SCRAM];
const SCRAM: &str = "scram-sha-256";
const OTHER_METHODS: [&str; 3] = ["gss", "sspi", "oauth"];

/// What `require_auth` and `channel_binding` demand of the server.
#[derive(Clone, Default)]
pub struct Demands {
    /// The methods that the server must not ask for.
    refused: Vec<&'static str>,
    channel_binding: bool,
}

impl Demands {
    pub(super) fn take(given: &mut Parameters) -> Result<Self, String> {
        let channel_binding =
            given.choice("channel_binding", &["prefer", "disable", "require"])? == "require";
        let Some(list) = given.take("require_auth") else {
            return Ok(Self { refused: Vec::new(), channel_binding });
        };
        // libpq requires that either all methods in the list are negated, or none.
        let mark = if list.starts_with('!') { "!" } else { "" };
        let is_known = |name: &&str| OTHER_METHODS.contains(name) || METHODS.contains(name);
        let names = list.split(',').map(|name| name.strip_prefix(mark).filter(is_known));
        let names: Vec<_> = names.collect::<Option<_>>().ok_or("its require_auth is invalid")?;
        let refused: Vec<_> =
            METHODS.into_iter().filter(|name| names.contains(name) != mark.is_empty()).collect();
        if refused.len() == METHODS.len() {
            return Err("its require_auth leaves no method that accache logs in by".into());
        }
        Ok(Self { refused, channel_binding })
    }

    /// Fails if the server's first request is for a method that the demands rule out.
    fn check(&self, first_request: &Authentication) -> io::Result<()> {
        let method = match first_request {
            Authentication::Ok => "none",
            Authentication::CleartextPassword => "password",
            Authentication::MD5Password(_) => "md5",
            Authentication::SASL(_) => SCRAM,
            _ => "",
        };
        if self.refused.contains(&method) {
            Err(io::Error::other("its method of authentication is not among require_auth"))
        } else if self.channel_binding && method != SCRAM {
            Err(io::Error::other("it does not ask for SCRAM, and channel_binding requires that"))
        } else {
            Ok(())
        }
    }

    /// The SCRAM mechanism to use, which has channel binding only if that is required.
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
    let mut scram: Option<ScramSha256> = None;
    let mut is_first = true;
    while frame[0] == tag::AUTHENTICATION {
        let code = Fields::of(&frame).u32()?;
        let unsupported = || {
            io::Error::other(format!(
                "unsupported authentication request {code}; accache logs in by password, \
                 certificate, peer or trust"
            ))
        };
        let asked = frame::decode(&frame).map_err(|_| unsupported())?;
        if is_first {
            demands.check(&asked)?;
        }
        let mut out = BytesMut::new();
        match (asked, &mut scram) {
            // A server that began SCRAM must finish it, which proves that it knows the password too.
            (Authentication::Ok, None) => break,
            // pgwire's `Password` takes only UTF-8, and a password may be any bytes.
            (Authentication::CleartextPassword, None) if is_first => {
                request::raw(&mut out, tag::PASSWORD, &[password()?], &[]);
            }
            (Authentication::MD5Password(salt), None) if is_first => {
                let salt = salt.try_into().map_err(|_| unsupported())?;
                frame::encode(
                    &mut out,
                    &Password::new(md5_hash(user.as_bytes(), password()?, salt)),
                );
            }
            (Authentication::SASL(_), None) if is_first => {
                let (mechanism, binding) = demands.mechanism(socket)?;
                let exchange = scram.insert(ScramSha256::new(password()?, binding));
                let data = Bytes::copy_from_slice(exchange.message());
                frame::encode(&mut out, &SASLInitialResponse::new(mechanism.into(), Some(data)));
            }
            (Authentication::SASLContinue(data), Some(exchange)) => {
                exchange.update(&data)?;
                frame::encode(
                    &mut out,
                    &SASLResponse::new(Bytes::copy_from_slice(exchange.message())),
                );
            }
            (Authentication::SASLFinal(data), Some(exchange)) => {
                exchange.finish(&data)?;
                scram = None;
            }
            _ => return Err(unsupported()),
        }
        is_first = false;
        socket.send(&out).await?;
        frame = socket.frame(input, usize::MAX).await?;
    }
    Ok(frame)
}
