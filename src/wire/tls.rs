//! TLS configurations: to clients, and to the backend with the checks of libpq's `sslmode`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme, SupportedProtocolVersion, version,
};

use super::conninfo::Parameters;

/// The protocol name that PostgreSQL 17 and later use in ALPN.
const ALPN: &[u8] = b"postgresql";

/// libpq's `sslmode`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SslMode {
    #[default]
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl std::str::FromStr for SslMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text {
            "disable" => Self::Disable,
            "allow" => Self::Allow,
            "prefer" => Self::Prefer,
            "require" => Self::Require,
            "verify-ca" => Self::VerifyCa,
            "verify-full" => Self::VerifyFull,
            _ => {
                return Err(format!(
                    "sslmode {text} is not disable, allow, prefer, require, verify-ca or verify-full"
                ));
            }
        })
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

/// The configuration with which we accept TLS from clients. Both files are PEM.
pub fn server(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>, String> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_no_client_auth()
        .with_single_cert(certificates(certificate)?, private_key(key)?)
        .map_err(|error| format!("the certificate and the key cannot be used: {error}"))?;
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(Arc::new(config))
}

/// How connections to a server use TLS.
#[derive(Clone, Default)]
pub struct ClientTls {
    pub(super) mode: SslMode,
    /// Whether the handshake starts at once, without asking the server first.
    pub(super) direct: bool,
    /// The configuration for connections that carry a client's session. They must never present our
    /// certificate, or the server could let the client in as our role.
    pub(super) anonymous: Option<Arc<ClientConfig>>,
    /// The configuration for our own connections, with our certificate if we have one.
    pub(super) identified: Option<Arc<ClientConfig>>,
}

impl ClientTls {
    /// Reads libpq's `ssl…` parameters. Without `uses_tcp` they are checked, but no file is read.
    pub(super) fn take(given: &mut Parameters, uses_tcp: bool) -> Result<Self, String> {
        // Anybody can get a certificate from the system's authorities, so with those roots a valid
        // chain proves nothing unless the host name is checked too.
        let roots = given.take("sslrootcert");
        let system = roots.as_deref() == Some("system");
        let default = if system { SslMode::VerifyFull } else { SslMode::Prefer };
        let mode = given.take("sslmode").map_or(Ok(default), |mode| mode.parse())?;
        if system && mode != SslMode::VerifyFull {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        let direct = given.choice("sslnegotiation", &["postgres", "direct"])? == "direct";
        if direct && matches!(mode, SslMode::Disable | SslMode::Allow | SslMode::Prefer) {
            return Err("sslnegotiation=direct needs sslmode=require or stronger".into());
        }
        // No supported server compresses, whatever the client offers.
        given.take("sslcompression");
        let (versions, names_host) = (take_versions(given)?, given.number("sslsni")? != Some(0));
        let presents = given.choice("sslcertmode", &["allow", "disable"])? == "allow";
        let file = |given: Option<String>, default| given.map(PathBuf::from).or(user_file(default));
        let certificate = file(given.take("sslcert"), "postgresql.crt").filter(|_| presents);
        let key = file(given.take("sslkey"), "postgresql.key");
        if mode == SslMode::Disable || !uses_tcp {
            return Ok(Self::default());
        } else if certificate.is_some() && key.is_none() {
            return Err("it has an sslcert and no sslkey".into());
        } else if let Some(list) = user_file("root.crl") {
            tracing::warn!("accache reads no revocation list, so {} has no effect", list.display());
        }
        let config = |identity| {
            let mut config = client(mode, roots.as_deref(), identity, &versions)?;
            config.enable_sni = names_host;
            Ok::<_, String>(Some(Arc::new(config)))
        };
        let (anonymous, identified) = (config(None)?, config(certificate.zip(key))?);
        Ok(Self { mode, direct, anonymous, identified })
    }
}

/// A file in `~/.postgresql`, if it exists.
fn user_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|file| file.exists())
}

fn take_versions(given: &mut Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    // These names sort as the versions do.
    let lowest = ["TLSv1.2", "TLSv1.3", "TLSv1.1", "TLSv1"];
    let allowed = given.choice("ssl_min_protocol_version", &lowest)?
        ..=given.choice("ssl_max_protocol_version", &["TLSv1.3", "TLSv1.2"])?;
    let all = [("TLSv1.2", &version::TLS12), ("TLSv1.3", &version::TLS13)].into_iter();
    Ok(all.filter(|(name, _)| allowed.contains(name)).map(|(_, version)| version).collect())
}

/// The hash of a server's certificate that SCRAM binds to, as RFC 5929 defines it.
pub(super) fn end_point_hash(certificate: &[u8]) -> Option<Vec<u8>> {
    /// Takes the first DER element off `bytes`, and returns its contents.
    fn element<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = match *bytes.split_off(..2)? {
            [_, long @ 0x81..=0x84] => (bytes.split_off(..usize::from(long - 0x80))?.iter())
                .fold(0, |length, &byte| length << 8 | usize::from(byte)),
            [_, short] => usize::from(short),
            _ => return None,
        };
        bytes.split_off(..length)
    }
    // The certificate's second part names the algorithm of its signature, which chooses the hash.
    let mut parts = element(&mut &*certificate)?;
    element(&mut parts)?;
    let algorithm = element(&mut element(&mut parts)?)?;
    let rsa = algorithm.strip_prefix(b"\x2a\x86\x48\x86\xf7\x0d\x01\x01");
    let ecdsa = algorithm.strip_prefix(b"\x2a\x86\x48\xce\x3d\x04");
    match (rsa, ecdsa) {
        // SHA-256 stands in for MD5 and SHA-1 too.
        (Some([4 | 5 | 11]), _) | (_, Some([1] | [3, 2])) => {
            Some(Sha256::digest(certificate).to_vec())
        }
        (Some([12]), _) | (_, Some([3, 3])) => Some(Sha384::digest(certificate).to_vec()),
        (Some([13]), _) | (_, Some([3, 4])) => Some(Sha512::digest(certificate).to_vec()),
        _ => None,
    }
}

/// The configuration with which we connect to a server. `roots` is libpq's `sslrootcert`, and
/// `identity` is its `sslcert` and `sslkey`.
pub fn client(
    mode: SslMode,
    roots: Option<&str>,
    identity: Option<(PathBuf, PathBuf)>,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ClientConfig, String> {
    let file = roots.map(PathBuf::from).or_else(|| user_file("root.crt"));
    // As in libpq, `require` checks the chain if there is a root certificate to check it against.
    let trusted = match (mode, file) {
        (SslMode::Disable | SslMode::Allow | SslMode::Prefer, _) | (SslMode::Require, None) => None,
        (_, Some(_)) if roots == Some("system") => {
            Some(rustls_native_certs::load_native_certs().certs)
        }
        (_, Some(file)) => Some(certificates(&file)?),
        (_, None) => return Err("its sslmode needs sslrootcert=FILE or sslrootcert=system".into()),
    };
    let mut anchors = RootCertStore::empty();
    anchors.add_parsable_certificates(trusted.iter().flatten().cloned());
    let verifier = Verifier {
        trusted,
        anchors,
        check_name: mode == SslMode::VerifyFull,
        algorithms: provider().signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(versions)
        .map_err(|_| "its ssl_min_protocol_version is above its ssl_max_protocol_version")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match identity {
        None => builder.with_no_client_auth(),
        Some((certificate, key)) => builder
            .with_client_auth_cert(certificates(&certificate)?, private_key(&key)?)
            .map_err(|error| format!("sslcert and sslkey cannot be used: {error}"))?,
    };
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(config)
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read {
        Ok(found) if found.is_empty() => Err(format!("{} holds no certificate", file.display())),
        read => read.map_err(|error| format!("cannot read {}: {error}", file.display())),
    }
}

fn private_key(file: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_file(file)
        .map_err(|error| format!("cannot read a private key from {}: {error}", file.display()))
}

/// Checks as much of a server's certificate as `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate.
    trusted: Option<Vec<CertificateDer<'static>>>,
    anchors: RootCertStore,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trusted) = &self.trusted {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let (anchors, all) = (&self.anchors, self.algorithms.all);
            let chain = verify_server_cert_signed_by_trust_anchor(
                &parsed,
                anchors,
                intermediates,
                now,
                all,
            );
            // A self-signed certificate that is its own root is common with PostgreSQL, and libpq
            // accepts it. The chain check refuses it for being a CA certificate, so we overlook
            // that error. The check looks at the dates first, so an expired one still fails.
            let is_root = trusted.iter().any(|root| root == certificate);
            if !(is_root
                && matches!(chain, Err(Error::InvalidCertificate(CertificateError::Other(_)))))
            {
                chain?;
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.trusted.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // A signature by a key that nobody vouches for proves nothing, and checking it would
        // refuse the X.509 version 1 certificates that libpq accepts.
        if self.trusted.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
