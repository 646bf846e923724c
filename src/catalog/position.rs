//! Points in the backend's history: WAL positions and snapshots.

use std::str::FromStr;

use anyhow::Context;

/// A position in the backend's write-ahead log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lsn(pub u64);

impl Lsn {
    /// The position at which the stream has delivered everything before this one.
    ///
    /// When the last record ends with its page, the insert position lies behind the next page's
    /// header, where no record ends and so the stream never arrives.
    pub fn reachable(self) -> Self {
        const PAGE: u64 = 8192;
        const PAGE_HEADER: u64 = 24;
        if self.0 % PAGE == PAGE_HEADER { Self(self.0 - PAGE_HEADER) } else { self }
    }
}

impl FromStr for Lsn {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (high, low) = text.split_once('/').context("invalid WAL position")?;
        Ok(Self(u64::from_str_radix(high, 16)? << 32 | u64::from_str_radix(low, 16)?))
    }
}

impl std::fmt::Display for Lsn {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:X}/{:X}", self.0 >> 32, self.0 & 0xffff_ffff)
    }
}

/// Which transactions had ended at one moment, as `pg_current_snapshot()` gives it.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    /// All transactions with a lower id had ended.
    pub xmin: u64,
    /// No transaction with this id or a higher one had ended.
    pub xmax: u64,
    /// The transactions between those two that had not ended.
    pub running: Vec<u64>,
}

impl Snapshot {
    /// Whether a committed transaction is visible. The stream gives only the low 32 bits of its
    /// id, which PostgreSQL keeps within 2^31 of the newest.
    pub fn sees(&self, xid: u32) -> bool {
        #[expect(clippy::cast_possible_truncation, reason = "the comparison is modulo 2^32")]
        let age = (self.xmax as u32).wrapping_sub(xid).cast_signed();
        age > 0 && !self.running.contains(&self.xmax.wrapping_sub(age.unsigned_abs().into()))
    }
}

impl FromStr for Snapshot {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut numbers = text.split([':', ',']).filter(|part| !part.is_empty()).map(str::parse);
        Ok(Self {
            xmin: numbers.next().context("invalid snapshot")??,
            xmax: numbers.next().context("invalid snapshot")??,
            running: numbers.collect::<Result<_, _>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visibility_holds_across_the_wrap_of_transaction_ids() {
        let wrap = 1_u64 << 32;
        let snapshot: Snapshot = format!("{0}:{1}:{0}", wrap - 2, wrap + 5).parse().unwrap();
        let seen = [u32::MAX - 2, u32::MAX - 1, u32::MAX, 4, 5].map(|xid| snapshot.sees(xid));
        assert_eq!(seen, [true, false, true, true, false]);
    }
}
