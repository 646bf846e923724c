//! Checking a single value of the file, and giving it its default if it is left out.

use std::net::{SocketAddr, ToSocketAddrs};

use toml::Spanned;

use super::problem::{Place, Problem};

/// Parses the `given` text, or else `default`. If that fails, the error points at the value.
pub fn setting<T>(
    given: Option<Spanned<String>>,
    default: &str,
    help: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<T, Problem> {
    let given = given.unwrap_or_else(|| Spanned::new(0..0, default.into()));
    let invalid =
        || Problem::at(Place::of(&given), format!("invalid value {:?}", given.get_ref()), help);
    parse(given.get_ref()).ok_or_else(invalid)
}

pub fn listen_address(
    given: Option<Spanned<String>>,
    default: &str,
) -> Result<SocketAddr, Problem> {
    let help = format!("write an address and a port, such as {default:?}");
    setting(given, default, &help, socket_address)
}

pub fn socket_address(text: &str) -> Option<SocketAddr> {
    text.trim().to_socket_addrs().ok()?.next()
}

/// Checks a number that must be positive. `key` is its name in the error.
pub fn count(given: Option<Spanned<i64>>, key: &str, default: usize) -> Result<usize, Problem> {
    let Some(given) = given else { return Ok(default) };
    let count = usize::try_from(*given.get_ref()).ok();
    count.filter(|count| (1..=100_000_000).contains(count)).ok_or_else(|| {
        let help = "use a number from 1 to 100000000";
        Problem::at(Place::of(&given), format!("{key} is out of range"), help)
    })
}
