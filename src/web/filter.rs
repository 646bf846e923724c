//! A counting Bloom filter, with its plain bit array always ready.
//!
//! Hash `i` of a URL is MurmurHash3 (x86, 32 bits) of its bytes with seed `i`, modulo the number of
//! bits. Bit `b` is bit `b % 8` of byte `b / 8`. `client.js` does the same.

use std::f64::consts::LN_2;

/// The dimensions of a filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size {
    pub bits: u32,
    pub hashes: u32,
}

impl Size {
    /// The smallest filter that holds `entries` URLs at this false-positive rate.
    #[expect(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "the configuration's limits keep both between 1 and 2^25"
    )]
    pub fn new(entries: u32, rate: f64) -> Self {
        let bits = (-f64::from(entries) * rate.ln() / (LN_2 * LN_2)).ceil();
        let hashes = (bits / f64::from(entries) * LN_2).round().max(1.0);
        Self { bits: bits as u32, hashes: hashes as u32 }
    }

    pub fn bytes(self) -> usize {
        self.bits.div_ceil(8) as usize
    }

    fn positions(self, url: &str) -> impl Iterator<Item = usize> {
        (0..self.hashes).map(move |seed| (murmur3(url.as_bytes(), seed) % self.bits) as usize)
    }

    /// Adds `url` to a plain bit array.
    pub fn set(self, bits: &mut [u8], url: &str) {
        self.positions(url).for_each(|at| bits[at / 8] |= 1 << (at % 8));
    }
}

pub struct Filter {
    size: Size,
    counts: Vec<u8>,
    bits: Vec<u8>,
}

impl Filter {
    pub fn new(size: Size) -> Self {
        Self { size, counts: vec![0; size.bits as usize], bits: vec![0; size.bytes()] }
    }

    pub fn bits(&self) -> &[u8] {
        &self.bits
    }

    pub fn add(&mut self, url: &str) {
        for at in self.size.positions(url) {
            self.counts[at] = self.counts[at].saturating_add(1);
            self.bits[at / 8] |= 1 << (at % 8);
        }
    }

    /// Removes `url`, which must have been added. A counter that has reached its maximum is never
    /// decremented, since its true count is unknown.
    pub fn remove(&mut self, url: &str) {
        for at in self.size.positions(url) {
            if self.counts[at] < u8::MAX {
                self.counts[at] -= 1;
            }
            if self.counts[at] == 0 {
                self.bits[at / 8] &= !(1 << (at % 8));
            }
        }
    }
}

fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let scramble =
        |word: u32| word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
    let (words, tail) = bytes.as_chunks::<4>();
    let mut hash = words.iter().fold(seed, |hash, &word| {
        let mixed = (hash ^ scramble(u32::from_le_bytes(word))).rotate_left(13);
        mixed.wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    hash ^= scramble(tail.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)));
    hash ^= u32::try_from(bytes.len()).unwrap_or(u32::MAX);
    hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
    hash ^ hash >> 16
}

#[cfg(test)]
impl Size {
    pub fn is_set(self, bits: &[u8], url: &str) -> bool {
        self.positions(url).all(|at| bits[at / 8] & 1 << (at % 8) != 0)
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;

    use super::*;

    #[test]
    fn the_published_vectors_hold() {
        #[derive(serde::Deserialize)]
        struct Vectors {
            hashes: Vec<(String, u32, u32)>,
            sketch: Example,
        }
        #[derive(serde::Deserialize)]
        struct Example {
            bits: u32,
            hashes: u32,
            urls: Vec<String>,
            filter: String,
        }
        let Vectors { hashes, sketch } =
            serde_json::from_str(include_str!("../../tests/web/vectors.json")).unwrap();
        for (text, seed, hash) in hashes {
            assert_eq!(murmur3(text.as_bytes(), seed), hash, "{text}");
        }
        let mut filter = Filter::new(Size { bits: sketch.bits, hashes: sketch.hashes });
        sketch.urls.iter().for_each(|url| filter.add(url));
        assert_eq!(BASE64_STANDARD.encode(filter.bits()), sketch.filter);
    }

    #[test]
    fn the_false_positive_rate_is_within_a_fifth_of_the_formulas() {
        assert_eq!(Size::new(10_000, 0.01), Size { bits: 95_851, hashes: 7 });
        let sequential = |n: u32| format!("/db/film/{n}");
        let composite = |n: u32| format!("/db/line/{}/{}", n / 10, n % 10);
        let random = |n: u32| format!("/db/t/{:032x}", fastrand::Rng::with_seed(n.into()).u128(..));
        let kinds: [(&str, &dyn Fn(u32) -> String); 3] =
            [("sequential", &sequential), ("composite", &composite), ("random", &random)];
        for (kind, url) in kinds {
            for (rate, trials) in [(0.1, 20_000), (0.01, 100_000), (0.001, 500_000)] {
                let entries = 10_000;
                let size = Size::new(entries, rate);
                let mut filter = Filter::new(size);
                (0..entries).for_each(|n| filter.add(&url(n)));
                let has = |n: &u32| size.is_set(filter.bits(), &url(*n));
                assert!((0..entries).all(|n| has(&n)));
                let wrong: f64 = (entries..entries + trials).filter(has).map(|_| 1.0).sum();
                let measured = wrong / f64::from(trials);
                println!("{kind} keys: {measured} for {rate}");
                assert!((measured / rate - 1.0).abs() < 0.2, "{kind}: {measured} for {rate}");
            }
        }
    }

    #[test]
    fn a_full_counter_is_never_cleared() {
        let mut filter = Filter::new(Size { bits: 1, hashes: 1 });
        (0..300).for_each(|_| filter.add("/db/t/1"));
        (0..299).for_each(|_| filter.remove("/db/t/1"));
        assert_eq!(filter.bits(), [1]);
    }
}
