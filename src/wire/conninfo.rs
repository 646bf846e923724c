//! libpq's connection strings: URLs, `key=value` lists, service files and environment variables.
//!
//! This file only collects the parameters, in libpq's order of precedence: the string, then the
//! service, then the environment. [`super::Address`] gives them their meaning.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

/// Every parameter of libpq 18, with the variable that supplies its default, if there is one.
const PARAMETERS: [(&str, &str); 50] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("client_encoding", "PGCLIENTENCODING"),
    ("replication", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("tcp_user_timeout", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslcompression", "PGSSLCOMPRESSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("sslkeylogfile", ""),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("max_protocol_version", "PGMAXPROTOCOLVERSION"),
    ("gssencmode", "PGGSSENCMODE"),
    ("gsslib", "PGGSSLIB"),
    ("gssdelegation", "PGGSSDELEGATION"),
    ("krbsrvname", "PGKRBSRVNAME"),
    ("scram_client_key", ""),
    ("scram_server_key", ""),
    ("oauth_issuer", ""),
    ("oauth_client_id", ""),
    ("oauth_client_secret", ""),
    ("oauth_scope", ""),
];

/// Where the usual builds of libpq look for the system's service file.
const SYSTEM_FOLDERS: [&str; 4] =
    ["/etc/postgresql-common", "/etc/sysconfig/pgsql", "/usr/local/pgsql/etc", "/etc"];

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// The parameters that have not been taken yet. No error repeats a value, which may be a password.
#[derive(Default)]
pub struct Parameters(HashMap<&'static str, String>);

impl Parameters {
    /// Collects the parameters of a connection string, and adds those of its service and the
    /// environment.
    pub fn read(text: &str, environment: Environment<'_>) -> Result<Self, String> {
        let mut given = Self::default();
        if let Some(rest) = after_scheme(text) {
            given.add_url(rest)?;
        } else {
            for (name, value, _) in pairs(text)? {
                given.set(name, value)?;
            }
        }
        let service = given.0.remove("service").or_else(|| environment("PGSERVICE"));
        if let Some(service) = service.filter(|name| !name.is_empty()) {
            for (name, value) in Self::of_service(&service, environment)?.0 {
                given.0.entry(name).or_insert(value);
            }
        }
        for (name, variable) in PARAMETERS {
            if let Some(value) = environment(variable).filter(|_| name != "service") {
                given.0.entry(name).or_insert(value);
            }
        }
        if environment("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            given.0.entry("sslmode").or_insert("require".into());
        }
        Ok(given)
    }

    /// Removes a parameter. An empty value asks for the built-in default.
    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty())
    }

    /// Removes a parameter that must be an integer.
    pub fn number(&mut self, name: &str) -> Result<Option<i32>, String> {
        let parse = |text: String| text.trim().parse();
        self.take(name).map(parse).transpose().map_err(|_| format!("its {name} is not a number"))
    }

    /// Removes a parameter that we can honour only with one of `choices`. The first is the default.
    pub fn choice(&mut self, name: &str, choices: &[&'static str]) -> Result<&'static str, String> {
        let given = self.take(name);
        let chosen =
            |choice: &&str| given.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(choice));
        choices.iter().copied().find(chosen).ok_or_else(|| {
            format!("its {name} cannot be honoured; accache takes {}", choices.join(", "))
        })
    }

    /// Fails with the name of a parameter that nothing has taken, so that none is ever ignored.
    pub fn finish(self) -> Result<(), String> {
        let is_left = |(name, _): &(&str, _)| self.0.get(name).is_some_and(|it| !it.is_empty());
        match PARAMETERS.into_iter().find(is_left) {
            None => Ok(()),
            Some((name, "")) => Err(format!("its parameter {name} is not supported; leave it out")),
            Some((name, variable)) => {
                Err(format!("its parameter {name} is not supported; leave it and {variable} out"))
            }
        }
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        // libpq still reads two older spellings of `sslmode`.
        let (name, value) = match (name, value.as_str()) {
            ("requiressl", "1") | ("ssl", "true") => ("sslmode", "require".into()),
            ("requiressl", _) => ("sslmode", "prefer".into()),
            _ => (name, value),
        };
        let Some((known, _)) = PARAMETERS.into_iter().find(|(known, _)| *known == name) else {
            // In a mistyped string, what stands before a `=` may be part of a password.
            let plain = name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
            let shown = if plain { name } else { "that is not a plain word" };
            return Err(format!("its parameter {shown} is not one of libpq's"));
        };
        self.0.insert(known, value);
        Ok(())
    }

    /// Reads `user:password@host:port,host:port/dbname?name=value`.
    fn add_url(&mut self, url: &str) -> Result<(), String> {
        let Url { login, rest, query } = Url::split(url);
        let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = (servers.split(','))
            .map(|server| match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                Some((host, port)) => (host, port.trim_start_matches(':')),
                None => server.split_once(':').unwrap_or((server, "")),
            })
            .unzip();
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let mut pairs = vec![("host", &*hosts), ("port", &ports), ("dbname", database)];
        pairs.extend([("user", user), ("password", password)]);
        pairs.retain(|(_, value)| !value.is_empty());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            pairs.push(pair.split_once('=').ok_or("one of its parameters has no value")?);
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        pairs.into_iter().try_for_each(|(name, value)| self.set(&decode(name), decode(value)))
    }

    /// The section of that name in the user's service file, or else in the system's.
    fn of_service(service: &str, environment: Environment<'_>) -> Result<Self, String> {
        let home = || Some(std::env::home_dir()?.join(".pg_service.conf"));
        let own = environment("PGSERVICEFILE").map(PathBuf::from).or_else(home);
        let folders = environment("PGSYSCONFDIR")
            .map_or_else(|| SYSTEM_FOLDERS.map(PathBuf::from).into(), |it| vec![it.into()]);
        let header = format!("[{service}]");
        for file in own.into_iter().chain(folders.iter().map(|it| it.join("pg_service.conf"))) {
            let text = std::fs::read_to_string(&file).unwrap_or_default();
            let mut lines = text.lines().map(str::trim);
            if !lines.any(|line| line.starts_with(&header)) {
                continue;
            }
            let mut section = Self::default();
            let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
            let lines: Vec<_> = lines.take_while(|line| !line.starts_with('[')).collect();
            // If a parameter is given twice, its first line counts, so that one is applied last.
            for line in lines.into_iter().rev() {
                let pair = line.split_once('=').ok_or_else(|| "a line has no =".into());
                pair.and_then(|(name, value)| section.set(name, value.into()))
                    .map_err(|why| format!("service {service} in {}: {why}", file.display()))?;
            }
            return Ok(section);
        }
        Err(format!("its service {service} is in no service file"))
    }
}

fn after_scheme(text: &str) -> Option<&str> {
    text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"))
}

/// A URL without its scheme, as `login@rest?query`.
struct Url<'a> {
    login: &'a str,
    rest: &'a str,
    query: &'a str,
}

impl<'a> Url<'a> {
    fn split(url: &'a str) -> Self {
        let login = url.split('/').next().and_then(|authority| authority.rsplit_once('@'));
        let (login, rest) = login.map_or(("", url), |(login, _)| (login, &url[login.len() + 1..]));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        Self { login, rest, query }
    }
}

/// A name, its value, and the bytes of the connection string that spell them.
type Pair<'a> = (&'a str, String, Range<usize>);

/// Reads `name=value name = 'a value'`.
fn pairs(text: &str) -> Result<Vec<Pair<'_>>, String> {
    let malformed = "it is neither a URL that starts with postgres:// nor a list of key=value";
    let (mut pairs, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let start = text.len() - rest.len();
        let (name, after) = rest.split_once('=').ok_or(malformed)?;
        let mut characters = after.trim_start().chars();
        let quoted = characters.as_str().starts_with('\'') && characters.next().is_some();
        let mut value = String::new();
        loop {
            match characters.next() {
                Some('\\') => value.extend(characters.next()),
                Some('\'') if quoted => break,
                None if quoted => return Err("one of its quotes is not closed".into()),
                Some(other) if quoted || !other.is_whitespace() => value.push(other),
                _ => break,
            }
        }
        rest = characters.as_str().trim_start();
        pairs.push((name.trim_end(), value, start..text.len() - rest.len()));
    }
    if pairs.is_empty() { Err(malformed.into()) } else { Ok(pairs) }
}

/// The connection string as it was written, less its password.
pub fn without_password(text: &str) -> String {
    let Some(url) = after_scheme(text) else {
        let kept = pairs(text).into_iter().flatten().filter(|(name, ..)| *name != "password");
        return kept.map(|(.., span)| &text[span]).collect::<String>().trim_end().into();
    };
    let (scheme, Url { login, rest, query }) = (&text[..text.len() - url.len()], Url::split(url));
    let user = login.split(':').next().unwrap_or_default();
    let kept = query.split('&').filter(|pair| !pair.is_empty() && !pair.starts_with("password="));
    let query = kept.collect::<Vec<_>>().join("&");
    let at = if login.is_empty() { "" } else { "@" };
    format!("{scheme}{user}{at}{rest}{}{query}", if query.is_empty() { "" } else { "?" })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, variables: &[(&str, &str)]) -> Result<String, String> {
        let environment = |name: &str| {
            variables.iter().find(|(known, _)| *known == name).map(|(_, value)| (*value).into())
        };
        let all = Parameters::read(text, &environment)?.0;
        let mut all: Vec<_> = all.iter().map(|(name, value)| format!("{name}={value}")).collect();
        all.sort();
        Ok(all.join("|"))
    }

    #[test]
    fn both_notations_are_read_as_libpq_reads_them() {
        for (text, parameters) in [
            (r"host = a password='it\'s \\ ' user=b\ c", r"host=a|password=it's \ |user=b c"),
            ("port=1 port=2 requiressl=1 dbname=''", "dbname=|port=2|sslmode=require"),
            (
                "postgres://a:1,[::1],b:3/d?ssl=true",
                "dbname=d|host=a,::1,b|port=1,,3|sslmode=require",
            ),
            ("postgresql://%2Frun%2Fdb?user=a%40b", "host=/run/db|user=a@b"),
        ] {
            assert_eq!(read(text, &[]).as_deref(), Ok(parameters));
        }
    }

    #[test]
    fn the_string_wins_over_its_service_and_that_over_the_environment() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "[a]\nhost=no\n[b]\n# note\nhost=b\nhost=no\nport=2\n[c]\nuser=no")
            .unwrap();
        let mut variables = vec![("PGSERVICEFILE", file.path().to_str().unwrap())];
        variables.extend([("PGSERVICE", "b"), ("PGHOST", "no"), ("PGUSER", "u")]);
        assert_eq!(read("port=1", &variables).unwrap(), "host=b|port=1|user=u");
        assert!(read("service=d", &variables).unwrap_err().contains("service d"));
    }

    #[test]
    fn a_password_is_taken_out_wherever_it_stands() {
        for (text, public) in [
            ("postgres://u:se:c@r?t@h:1/d", "postgres://u@h:1/d"),
            ("postgresql://u@h/d?password=a@b", "postgresql://u@h/d"),
            ("postgres:///d?host=/run&password=x&port=1", "postgres:///d?host=/run&port=1"),
            ("postgres://[::1]:5/d", "postgres://[::1]:5/d"),
            ("host=h password = 'a b' user='u v' password=c", "host=h user='u v'"),
        ] {
            assert_eq!(without_password(text), public);
        }
    }
}
