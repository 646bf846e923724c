//! Sizes and times as people write them.

use std::time::Duration;

/// As in PostgreSQL, each unit is 1024 of the one before.
const UNITS: [&str; 5] = ["B", "kB", "MB", "GB", "TB"];

/// Reads a size such as `64MB` or `1.5 GiB`, and returns it in bytes.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let unit = unit.to_ascii_lowercase().replace("ib", "b");
    let named =
        |known: &&str| known.eq_ignore_ascii_case(&unit) || known[..1].eq_ignore_ascii_case(&unit);
    let scale = 1_u64 << (10 * UNITS.iter().position(named)?);
    let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
    let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(scale)? / 10_u64.checked_pow(fraction.len().try_into().ok()?)?)
}

/// A size in the largest unit that leaves a number of at least ten.
pub fn format_size(bytes: u64) -> String {
    let power = (1..UNITS.len()).take_while(|power| bytes >> (10 * power) >= 10).count();
    format!("{}{}", bytes >> (10 * power), UNITS[power])
}

pub fn parse_duration(text: &str) -> Option<Duration> {
    // Folding the case also keeps "5M" from meaning five months.
    humantime::parse_duration(&text.trim().to_ascii_lowercase()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_in_any_case_and_spacing() {
        for text in ["8MB", "8 mb", " 8 MiB ", "8m", "8192kB"] {
            assert_eq!(parse_size(text), Some(8 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5GB"), Some(3 << 29));
        for text in ["8", "MB", "-1MB", "8 apples", "1,5GB", "99999999999TB"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
        assert_eq!(parse_duration("500 MS"), Some(Duration::from_millis(500)));
    }
}
