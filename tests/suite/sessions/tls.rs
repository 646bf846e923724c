//! TLS to the backend: each `sslmode` connects where libpq does, and nowhere else.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};
use tempfile::TempDir;

use crate::harness::backend::{hand_over, open_folder, tool};
use crate::harness::proxy::accache;
use crate::harness::{Backend, Client, SHOP, SHOP_GROUP, wait_until};

/// A certificate authority, with its files in a temporary folder.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// The host is also the common name, which is where libpq 14 looks for an IP address.
fn named(host: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([host.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, host);
    parameters
}

impl Authority {
    pub fn new() -> Self {
        let mut parameters = named("authority");
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: open_folder() };
        fs::write(authority.root(), authority.issuer.pem()).unwrap();
        authority
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    pub fn root(&self) -> String {
        self.path("root.crt")
    }

    /// The files of a new certificate and its key.
    pub fn issue(&self, name: &str, host: &str) -> (String, String) {
        self.write(name, &named(host), false)
    }

    fn write(
        &self,
        name: &str,
        parameters: &CertificateParams,
        self_signed: bool,
    ) -> (String, String) {
        let (pair, [cert, key]) = (
            KeyPair::generate().unwrap(),
            ["crt", "key"].map(|end| self.path(&format!("{name}.{end}"))),
        );
        let signed = if self_signed {
            parameters.self_signed(&pair)
        } else {
            parameters.signed_by(&pair, &self.issuer)
        };
        fs::write(&cert, signed.unwrap().pem()).unwrap();
        fs::write(&key, pair.serialize_pem()).unwrap();
        fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
        hand_over(key.as_ref());
        (cert, key)
    }
}

/// A backend that offers TLS, with a certificate for its address, unless PostgreSQL was built without.
pub fn secure_backend(authority: &Authority) -> Option<Backend> {
    let backend = Backend::start(SHOP);
    if backend.ask("SHOW ssl_library").is_empty() {
        eprintln!("skipped: this PostgreSQL has no TLS");
        return None;
    }
    let ((cert, key), root) = (authority.issue("backend", "127.0.0.1"), authority.root());
    let settings =
        [("ssl_cert_file", &*cert), ("ssl_key_file", &key), ("ssl_ca_file", &root), ("ssl", "on")];
    for (name, value) in settings {
        backend.superuser().run(&format!("ALTER SYSTEM SET {name} = '{value}'"));
    }
    reload(&backend);
    Some(backend)
}

/// Has the backend read its configuration and its certificate again.
fn reload(backend: &Backend) {
    let loaded =
        || Client::connect(backend.port, "postgres", "db").value("SELECT pg_conf_load_time()");
    let before = loaded();
    backend.ask("SELECT pg_reload_conf()");
    wait_until("the backend has reloaded", || loaded() != before);
}

/// Replaces `pg_hba.conf`. The roles of the harness stay trusted.
pub fn admit_only(backend: &Backend, rules: &str) {
    let text = format!("host all postgres,app all trust\n{rules}\n");
    fs::write(backend.data().join("pg_hba.conf"), text).unwrap();
    reload(backend);
}

/// Checks that `accache check` and psql both connect, or both do not. A case is a role and the
/// parameters of its URL, and a part of our complaint if there is to be one.
#[track_caller]
fn expect(backend: &Backend, cases: &[(&str, &str, Option<&str>)]) {
    let folder = open_folder();
    for (user, parameters, complaint) in cases {
        let url = format!("postgres://{user}@127.0.0.1:{}/db?{parameters}", backend.port);
        fs::write(folder.path().join("accache.toml"), format!("backend = {url:?}\n{SHOP_GROUP}"))
            .unwrap();
        let ours = accache(folder.path()).arg("check").env("HOME", folder.path()).output().unwrap();
        let said = String::from_utf8_lossy(&ours.stderr);
        assert_eq!(ours.status.success(), complaint.is_none(), "{url}: {said}");
        assert!(said.contains(complaint.unwrap_or_default()), "{url}: {said}");
        let mut psql = tool("psql", backend.port);
        let libpq = psql.args(["-w", "-c", "", &url]).env("HOME", folder.path()).output().unwrap();
        assert_eq!(libpq.status.success(), complaint.is_none(), "{url}: {libpq:?}");
    }
}

#[test]
fn each_sslmode_connects_where_libpq_does() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let Some(backend) = secure_backend(&authority) else { return };
    for role in ["plain", "secure", "certified", "keyed"] {
        backend.superuser().run(&format!("CREATE ROLE {role} SUPERUSER LOGIN PASSWORD 'pw'"));
    }
    admit_only(
        &backend,
        "hostnossl all plain all trust\nhostssl all secure all trust\nhostssl all certified all cert\n\
         host all keyed all scram-sha-256",
    );
    let checked = |mode, root: &str| format!("sslmode={mode}&sslrootcert={root}");
    let [ca, full] = ["verify-ca", "verify-full"].map(|mode| checked(mode, &authority.root()));
    let (cert, key) = authority.issue("certified", "certified");
    let (no_entry, invalid) = (Some("no pg_hba.conf entry"), Some("invalid peer certificate"));
    expect(
        &backend,
        &[
            ("plain", "sslmode=disable", None),
            ("secure", "sslmode=disable", no_entry),
            ("plain", "sslmode=allow", None),
            ("secure", "sslmode=allow", None),
            ("plain", "sslmode=prefer", None),
            ("secure", "", None),
            ("plain", "sslmode=require", no_entry),
            ("secure", "sslmode=require", None),
            ("secure", &checked("require", &stranger.root()), invalid),
            ("secure", "sslmode=verify-ca", Some("sslrootcert")),
            ("secure", &ca, None),
            ("secure", &checked("verify-ca", &stranger.root()), invalid),
            ("secure", &full, None),
            ("certified", &full, Some("client certificate")),
            ("certified", &format!("{full}&sslcert={cert}&sslkey={key}"), None),
            ("keyed:pw", "channel_binding=require", None),
            ("keyed:pw", "channel_binding=require&sslmode=disable", Some("channel_binding")),
            ("secure", "channel_binding=require", Some("channel_binding")),
            ("secure", "sslmode=require&ssl_max_protocol_version=TLSv1.2&sslsni=0", None),
        ],
    );

    let install = |parameters, self_signed| {
        let (cert, _) = authority.write("backend", &parameters, self_signed);
        reload(&backend);
        checked("verify-full", &cert)
    };
    let expired = || {
        let mut parameters = named("127.0.0.1");
        parameters.not_after = date_time_ymd(2001, 1, 1);
        parameters
    };
    install(named("elsewhere.test"), false);
    expect(&backend, &[("secure", &ca, None), ("secure", &full, invalid)]);
    install(expired(), false);
    expect(&backend, &[("secure", "sslmode=require", None), ("secure", &ca, invalid)]);
    // What `openssl req -x509` makes is its own root.
    let mut own_root = named("127.0.0.1");
    own_root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    expect(&backend, &[("secure", &install(own_root, true), None), ("secure", &ca, invalid)]);
    expect(&backend, &[("secure", &install(expired(), true), invalid)]);

    backend.superuser().run("ALTER SYSTEM SET ssl = off");
    reload(&backend);
    expect(&backend, &[("plain", "", None), ("plain", "sslmode=require", Some("offers no TLS"))]);
}
