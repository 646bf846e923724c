//! libpq's password file: lines of `host:port:database:user:password`, where `*` matches anything.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The password in `file`, which defaults to `~/.pgpass`.
pub fn look_up(
    file: Option<&Path>,
    host: &str,
    port: u16,
    database: &str,
    user: &str,
) -> Option<String> {
    let file = file.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    if std::fs::metadata(&file).ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!("ignoring {}: others can read it; run chmod 600 on it", file.display());
        return None;
    }
    let (text, port) = (std::fs::read_to_string(file).ok()?, port.to_string());
    // To libpq, `localhost` also stands for the socket folder that it was built with.
    let alias = host.starts_with('/').then_some("localhost");
    [host].into_iter().chain(alias).find_map(|host| find(&text, [host, &port, database, user]))
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = split(line);
        let matches = fields.iter().zip(wanted).all(|(have, want)| have == "*" || have == want);
        fields.into_iter().nth(4).filter(|_| matches)
    })
}

fn split(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.extend(characters.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_matching_line_wins() {
        let text = "# note\ndb:1:shop:other:no\n*:1:*:me:a\\:b\n*:*:*:*:last";
        assert_eq!(super::find(text, ["db", "1", "shop", "me"]).unwrap(), "a:b");
        assert_eq!(super::find(text, ["db", "2", "shop", "me"]).unwrap(), "last");
    }
}
