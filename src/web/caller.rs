//! The credentials of a commit, and whether they arrived over a private connection.

use std::net::IpAddr;

use base64::prelude::*;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap};

use super::reply::Refusal;

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
}

/// A database role and its password. This type is not `Debug`, so that the password cannot end up
/// in a log.
pub struct Caller {
    pub user: String,
    pub password: String,
}

impl Peer {
    /// Whether the request came over TLS, or never left this host.
    ///
    /// An HTTP cache on this host connects over loopback wherever its own client is. So its
    /// forwarding headers must also show that the client was local, or used HTTPS.
    fn is_private(self, headers: &HeaderMap) -> bool {
        let list = |name| {
            let lines = headers.get_all(name).iter().map(|line| line.to_str().unwrap_or_default());
            lines.flat_map(|line| line.split(',')).map(str::trim)
        };
        let is_loopback = |address: IpAddr| address.to_canonical().is_loopback();
        let only_loopback = !headers.contains_key(header::FORWARDED)
            && list("x-forwarded-for").all(|hop| hop.parse().is_ok_and(is_loopback));
        let had_tls = list("x-forwarded-proto").next_back() == Some("https");
        self.tls || (is_loopback(self.address) && (only_loopback || had_tls))
    }
}

impl Caller {
    pub fn of(peer: Peer, headers: &HeaderMap) -> Result<Self, Refusal> {
        if !peer.is_private(headers) {
            let message = "credentials need TLS, except on loopback; configure [tls] and use https";
            return Err(Refusal::new(StatusCode::FORBIDDEN, message));
        }
        Self::from_basic(headers).ok_or_else(|| {
            let message = "a commit needs HTTP Basic credentials of a database role";
            Refusal::new(StatusCode::UNAUTHORIZED, message)
        })
    }

    fn from_basic(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) =
            headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let text = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
        let (user, password) = text.split_once(':')?;
        // In the start-up packet, a zero byte would end the user name and turn the rest into
        // further parameters.
        let valid = scheme.eq_ignore_ascii_case("basic")
            && !user.is_empty()
            && !text.contains('\0')
            && text.len() <= 4096;
        valid.then(|| Self { user: user.into(), password: password.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_need_tls_except_on_loopback() {
        let (far, https) = (("x-forwarded-for", "192.0.2.1"), ("x-forwarded-proto", "https"));
        for (address, tls, headers, private) in [
            ("127.0.0.1", false, &[][..], true),
            ("::ffff:127.0.0.1", false, &[("x-forwarded-for", "::1, 127.0.0.1")], true),
            ("192.0.2.1", true, &[], true),
            ("192.0.2.1", false, &[], false),
            ("192.0.2.1", false, &[https], false),
            ("127.0.0.1", false, &[far], false),
            ("127.0.0.1", false, &[("x-forwarded-for", "127.0.0.1"), far], false),
            ("127.0.0.1", false, &[("forwarded", "for=192.0.2.1")], false),
            ("127.0.0.1", false, &[far, https], true),
        ] {
            let map =
                headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let peer = Peer { address: address.parse().unwrap(), tls };
            assert_eq!(peer.is_private(&map.collect()), private, "{address} {headers:?}");
        }
    }
}
