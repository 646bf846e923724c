//! Where a PostgreSQL server is and how to log in to it: the meaning of libpq's parameters.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use socket2::TcpKeepalive;

use super::authentication::Demands;
use super::conninfo::{Environment, Parameters};
use super::passfile;
use super::tls::ClientTls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Where the usual builds of libpq look for the server's socket when no host is given.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// A server, or several to choose from, with all that is needed to connect and log in. It is
/// deliberately not `Debug`, since it holds passwords.
#[derive(Clone)]
pub struct Address {
    /// The servers to try. There is at least one.
    pub(super) hosts: Vec<Host>,
    /// Whether no host was given, so that `hosts` are the usual ways to one server on this machine.
    pub(super) has_default_hosts: bool,
    pub(super) choice: Arc<HostChoice>,
    pub(super) target_session_attrs: TargetSessionAttrs,
    pub user: String,
    /// If this is `None`, each host uses its own entry in the password file.
    pub password: Option<String>,
    pub database: String,
    pub options: Option<String>,
    /// How long each host gets to accept a connection.
    pub timeout: Duration,
    pub(super) keepalive: Option<TcpKeepalive>,
    pub(super) tcp_user_timeout: Option<Duration>,
    /// The system user that must own the other end of a Unix socket.
    pub(super) peer: Option<String>,
    pub(super) demands: Demands,
    pub tls: ClientTls,
}

/// One of the servers of an [`Address`].
#[derive(Clone)]
pub struct Host {
    /// A name, an IP address, or the folder of a Unix socket.
    pub name: String,
    pub port: u16,
    /// libpq's `hostaddr`, which takes the place of looking the name up.
    pub(super) ip: Option<IpAddr>,
    pub(super) password: Option<String>,
}

/// Which of several hosts is in use. All copies of an [`Address`] share it, so that the clients and
/// the cache are on one server.
#[derive(Default)]
pub(super) struct HostChoice {
    pub host: AtomicUsize,
    /// When we last checked, for a client, that this is the right host. The lock is held during the
    /// check, so that clients which arrive together share one.
    pub confirmed: tokio::sync::Mutex<Option<Instant>>,
}

/// The values of libpq's `target_session_attrs` that we support. Those that ask for a standby or a
/// read-only server are refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TargetSessionAttrs {
    Any,
    Primary,
    ReadWrite,
}

impl Host {
    fn new(name: &str, port: u16) -> Self {
        Self { name: name.into(), port, ip: None, password: None }
    }

    /// The path of its Unix socket, if it is not reached by TCP.
    pub(super) fn socket(&self) -> Option<String> {
        (self.ip.is_none() && self.name.starts_with('/'))
            .then(|| format!("{}/.s.PGSQL.{}", self.name, self.port))
    }
}

impl Address {
    /// A server that is reached without TLS and without a password, whatever the environment says.
    pub fn local(host: &str, port: u16, user: &str, database: &str) -> Self {
        Self {
            hosts: vec![Host::new(host, port)],
            has_default_hosts: false,
            choice: Arc::default(),
            target_session_attrs: TargetSessionAttrs::Any,
            user: user.into(),
            password: None,
            database: database.into(),
            options: None,
            timeout: CONNECT_TIMEOUT,
            keepalive: None,
            tcp_user_timeout: None,
            peer: None,
            demands: Demands::default(),
            tls: ClientTls::default(),
        }
    }

    /// Reads a libpq connection string. What it leaves out comes from its service, the environment
    /// and the password file. An error never repeats the string, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_in(text, &|name| std::env::var(name).ok())
    }

    /// Like [`Self::parse`], with `environment` in place of the process's variables.
    pub fn parse_in(text: &str, environment: Environment<'_>) -> Result<Self, String> {
        let mut given = Parameters::read(text.trim(), environment)?;
        let own_name = || nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten();
        let user = given.take("user").or_else(|| own_name().map(|user| user.name));
        let user = user.ok_or("it names no user")?;
        let database = given.take("dbname").unwrap_or_else(|| user.clone());
        let mut address = Self::local("", 0, &user, &database);
        address.take_hosts(&mut given)?;
        address.take_timeouts(&mut given)?;
        address.password = given.take("password");
        let file = given.take("passfile").map(PathBuf::from);
        for host in address.hosts.iter_mut().filter(|_| address.password.is_none()) {
            host.password =
                passfile::look_up(file.as_deref(), &host.name, host.port, &database, &user);
        }
        address.options = given.take("options");
        address.peer = given.take("requirepeer");
        address.demands = Demands::take(&mut given)?;
        let uses_tcp = address.hosts.iter().any(|host| host.socket().is_none());
        address.tls = ClientTls::take(&mut given, uses_tcp)?;
        // These parameters are accepted and have no effect. Each of our connections sets its own
        // name and encoding, and a client brings its own. The rest concern Kerberos, which our own
        // logins never use.
        for name in ["application_name", "fallback_application_name", "client_encoding"]
            .into_iter()
            .chain(["krbsrvname", "gsslib", "gssdelegation"])
        {
            given.take(name);
        }
        given.choice("gssencmode", &["prefer", "disable"])?;
        given.choice("replication", &["false", "off", "no", "0"])?;
        given.choice("min_protocol_version", &["3.0"])?;
        given.choice("max_protocol_version", &["3.0", "3.2", "latest"])?;
        given.finish().map(|()| address)
    }

    fn take_hosts(&mut self, given: &mut Parameters) -> Result<(), String> {
        let [names, ips, ports] = ["host", "hostaddr", "port"].map(|name| given.take(name));
        self.has_default_hosts = names.is_none() && ips.is_none();
        let [names, ips, ports] = [&names, &ips, &ports].map(|list| -> Vec<_> {
            list.iter().flat_map(|list| list.split(',')).map(str::trim).collect()
        });
        let count = names.len().max(ips.len()).max(1);
        if [&names, &ips].iter().any(|list| !list.is_empty() && list.len() != count)
            || (ports.len() > 1 && ports.len() != count)
        {
            return Err("its lists of host, hostaddr and port differ in length".into());
        }
        let host = |at: usize| {
            let [name, ip, port] = [names.get(at), ips.get(at), ports.get(at).or(ports.first())]
                .map(|item| item.copied().filter(|item| !item.is_empty()));
            let port = port.map_or(Ok(5432), str::parse);
            let port = port.map_err(|_| "its port is not a number from 0 to 65535")?;
            if name.is_some_and(|name| name.starts_with('@')) {
                return Err("its host is an abstract socket, which is not supported");
            }
            let parsed = ip.map(str::parse).transpose();
            let host = Host::new(name.or(ip).unwrap_or("localhost"), port);
            Ok(Host { ip: parsed.map_err(|_| "its hostaddr is not an IP address")?, ..host })
        };
        self.hosts = (0..count).map(host).collect::<Result<_, _>>()?;
        if self.has_default_hosts {
            // TCP comes first. A Unix socket usually has `peer` authentication, which sees our
            // system user and would refuse every client that logs in as another.
            let sockets = SOCKET_FOLDERS.map(|folder| Host::new(folder, self.hosts[0].port));
            let exists = |host: &Host| host.socket().is_some_and(|path| Path::new(&path).exists());
            self.hosts.extend(sockets.into_iter().filter(exists));
        }
        if given.choice("load_balance_hosts", &["disable", "random"])? == "random" {
            self.choice.host.store(fastrand::usize(..count), Relaxed);
        }
        self.target_session_attrs =
            match given.choice("target_session_attrs", &["any", "primary", "read-write"])? {
                "any" => TargetSessionAttrs::Any,
                "primary" => TargetSessionAttrs::Primary,
                _ => TargetSessionAttrs::ReadWrite,
            };
        Ok(())
    }

    fn take_timeouts(&mut self, given: &mut Parameters) -> Result<(), String> {
        let enabled = given.number("keepalives")? != Some(0);
        let mut positive = |name| {
            let number = given.number(name)?.filter(|&number| number > 0);
            Ok::<_, String>(number.map(i32::unsigned_abs))
        };
        let seconds = |count: u32| Duration::from_secs(count.into());
        self.timeout = positive("connect_timeout")?.map_or(CONNECT_TIMEOUT, seconds);
        self.tcp_user_timeout = positive("tcp_user_timeout")?.map(|count| seconds(count) / 1000);
        let mut keepalive = TcpKeepalive::new();
        if let Some(idle) = positive("keepalives_idle")? {
            keepalive = keepalive.with_time(seconds(idle));
        }
        if let Some(interval) = positive("keepalives_interval")? {
            keepalive = keepalive.with_interval(seconds(interval));
        }
        if let Some(count) = positive("keepalives_count")? {
            keepalive = keepalive.with_retries(count);
        }
        self.keepalive = enabled.then_some(keepalive);
        Ok(())
    }

    /// The host that is in use.
    pub fn host(&self) -> &Host {
        &self.hosts[self.choice.host.load(Relaxed)]
    }

    /// Our own password for `host`.
    pub fn password_for<'a>(&'a self, host: &'a Host) -> Option<&'a str> {
        self.password.as_deref().or(host.password.as_deref())
    }

    /// Makes this address use the same host as `running`, from here on. `running` is the same
    /// address as it was read before a reload.
    pub fn share_choice(&mut self, running: &Self) {
        if self.hosts.len() == running.hosts.len() {
            self.choice = Arc::clone(&running.choice);
        }
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.name, self.port)
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let given = if self.has_default_hosts { &self.hosts[..1] } else { &self.hosts };
        let hosts: Vec<_> = given.iter().map(Host::to_string).collect();
        write!(f, "{}/{}", hosts.join(","), self.database)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::tls::SslMode;

    fn parse(text: &str) -> Result<Address, String> {
        Address::parse_in(text, &|_| None)
    }

    #[test]
    fn urls_are_read_as_libpq_reads_them() {
        let address = parse("postgres://a%40b:p%2Fw@[::1]:5433/shop").unwrap();
        assert_eq!((address.user.as_str(), address.password.as_deref()), ("a@b", Some("p/w")));
        assert_eq!(address.to_string(), "::1:5433/shop");
        let address = parse("postgresql:///shop?host=/run/db&port=1&user=u").unwrap();
        assert_eq!(address.to_string(), "/run/db:1/shop");
        assert_eq!(parse("postgres://u@a:1,b/d").unwrap().to_string(), "a:1,b:5432/d");
        assert_eq!(parse("host=a,b port=1 dbname=d").unwrap().to_string(), "a:1,b:1/d");
    }

    #[test]
    fn no_tls_parameter_is_silently_ignored() {
        let parse = |parameters| parse(&format!("postgres://u@h/d?{parameters}"));
        assert_eq!(parse("sslrootcert=system").unwrap().tls.mode, SslMode::VerifyFull);
        assert!(parse("sslrootcert=system&sslmode=prefer").err().unwrap().contains("verify-full"));
        assert!(parse("sslcert=own.crt").err().unwrap().contains("sslkey"));
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name() {
        for pair in [
            "gssencmode=require",
            "target_session_attrs=standby",
            "sslcrl=list.crl",
            "sslpassword=x",
            "sslcertmode=require",
            "sslnegotiation=direct",
            "ssl_max_protocol_version=TLSv1.1",
            "require_auth=gss",
            "min_protocol_version=3.2",
            "oauth_issuer=x",
            "replication=database",
            "hostaddr=localhost",
            "port=1,2",
            "colour=red",
        ] {
            let error = parse(&format!("host=h {pair}")).err().unwrap();
            assert!(error.contains(pair.split('=').next().unwrap()), "{pair}: {error}");
        }
    }

    #[test]
    fn errors_do_not_repeat_the_password() {
        for url in [
            "u:secret@h/d",
            "u:secret@h/d?a=b",
            "postgres://u:secret@h:x/d",
            "postgres://u:secret/x@h/d",
            "password=a secret port=1",
        ] {
            assert!(!parse(url).err().unwrap().contains("secret"));
        }
    }
}
