//! Whether a table is written so much more than it is read that following it does not pay.
//!
//! Every change of a published table costs the backend and the proxy some work, whether or not a hit
//! comes of it. The test is made over several periods in a row, so that one bulk load does not throw a
//! table out. A table that was thrown out stays out for a pause, which doubles each time.

/// A table is out of balance with more than this many changed rows per read.
const WRITES_PER_READ: u64 = 20;
/// Up to this many changed rows in a period cost too little to matter.
const FEW_WRITES: u64 = 25;

/// For how many periods a table may be written far more than it is read.
const UNREAD_PERIODS: u32 = 3;
/// The same for a table that is read, but with few hits, as when each reply ends before its next use.
/// It is longer, since a table has no hits while it is being loaded.
const FRUITLESS_PERIODS: u32 = 12;
const MAX_PAUSE: u32 = 720;

/// What has happened to a table in one period.
#[derive(Default, Clone, Copy)]
pub struct Activity {
    /// The rows that were inserted, updated or deleted.
    pub writes: u64,
    pub reads: u64,
    /// Those of the reads that the backend was spared.
    pub hits: u64,
}

#[derive(Default, Clone, Copy)]
pub struct Balance {
    unread: u32,
    fruitless: u32,
    /// While the table is out: the periods that are left of its pause.
    out: Option<u32>,
    last_pause: u32,
}

impl Balance {
    pub fn is_out(&self) -> bool {
        self.out.is_some()
    }

    /// Takes in one period. `is_published` says whether the table could have had hits in it.
    pub fn add(&mut self, Activity { writes, reads, hits }: Activity, is_published: bool) {
        let outweighs = |count: u64| writes > WRITES_PER_READ * count + FEW_WRITES;
        if let Some(left) = self.out {
            // It takes four times the reads to get back in, and not merely the end of the writes.
            let is_back = left == 0 && reads > 0 && !outweighs(reads / 4);
            self.out = (!is_back).then(|| left.saturating_sub(1));
            return;
        }
        self.unread = if outweighs(reads) { self.unread + 1 } else { 0 };
        self.fruitless = if is_published && outweighs(hits) { self.fruitless + 1 } else { 0 };
        if self.unread >= UNREAD_PERIODS || self.fruitless >= FRUITLESS_PERIODS {
            let least = if self.unread >= UNREAD_PERIODS { 1 } else { 4 * FRUITLESS_PERIODS };
            let pause = (2 * self.last_pause).clamp(least, MAX_PAUSE);
            *self = Self { out: Some(pause), last_pause: pause, ..Self::default() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each period, whether the table is out after it.
    fn story(periods: &[(u64, u64, u64)]) -> String {
        let mut balance = Balance::default();
        let each = periods.iter().map(|&(writes, reads, hits)| {
            balance.add(Activity { writes, reads, hits }, !balance.is_out());
            if balance.is_out() { 'x' } else { '.' }
        });
        each.collect()
    }

    #[test]
    fn only_lasting_writes_throw_a_table_out_and_only_reads_bring_it_back() {
        let (written, read, idle) = ((1000, 0, 0), (1000, 500, 500), (0, 0, 0));
        assert_eq!(story(&[written, written, read, written, written, idle]), "......");
        assert_eq!(story(&[written, written, written, idle, idle, read]), "..xxx.");
        assert_eq!(story(&[(20, 0, 0); 5]), ".....");
    }

    #[test]
    fn a_table_whose_reads_never_hit_is_tried_ever_more_seldom() {
        let story = story(&[(1000, 1000, 0); 200]);
        let pauses: Vec<_> = story.split('.').map(str::len).filter(|&length| length > 0).collect();
        assert_eq!(pauses[..2], [49, 97]);
    }
}
