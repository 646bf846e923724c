//! The sketch: the URLs of which some HTTP cache may still hold an old copy. It does no I/O and
//! reads no clock.
//!
//! A copy that was served just before a change can be cached for one TTL. So a URL enters the
//! sketch when its row changes, and leaves one *life* (the TTL plus the margin) after its last
//! change.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::filter::{Filter, Size};
use super::url::EVERYTHING;

pub struct Sketch {
    filter: Filter,
    life: Duration,
    capacity: usize,
    /// When each URL in the filter last changed.
    changed: HashMap<Arc<str>, Instant>,
    /// One item for each URL in the filter, due no later than that URL expires. A further change
    /// adds no item; the item is put back when it comes up too early.
    expiries: BinaryHeap<Reverse<(Instant, Arc<str>)>>,
    /// When everything last counted as changed.
    everything: Option<Instant>,
}

impl Sketch {
    pub fn new(size: Size, capacity: usize, life: Duration) -> Self {
        let (changed, expiries) = Default::default();
        Self { filter: Filter::new(size), life, capacity, changed, expiries, everything: None }
    }

    /// Records a change of `url`. If the sketch is full, every URL counts as changed instead.
    pub fn note(&mut self, url: &Arc<str>, now: Instant) {
        if let Some(changed) = self.changed.get_mut(url) {
            *changed = now;
        } else if **url == *EVERYTHING || self.changed.len() >= self.capacity {
            self.everything = Some(now);
        } else {
            self.filter.add(url);
            self.changed.insert(Arc::clone(url), now);
            self.expiries.push(Reverse((now + self.life, Arc::clone(url))));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.everything.take_if(|changed| *changed + self.life <= now);
        while self.expiries.peek().is_some_and(|Reverse((due, _))| *due <= now)
            && let Some(Reverse((_, url))) = self.expiries.pop()
        {
            let end = self.changed[&url] + self.life;
            if end > now {
                self.expiries.push(Reverse((end, url)));
            } else {
                self.filter.remove(&url);
                self.changed.remove(&url);
            }
        }
    }

    /// The bit array, unless everything counts as changed.
    pub fn bits(&self) -> Option<&[u8]> {
        self.everything.is_none().then(|| self.filter.bits())
    }

    pub fn entries(&self) -> usize {
        self.changed.len()
    }

    pub fn changed_since(&self, url: &str, moment: Instant) -> bool {
        self.changed.get(url).copied().max(self.everything) >= Some(moment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIFE: Duration = Duration::from_secs(20);

    #[test]
    fn a_url_stays_for_one_life_after_its_last_change_and_no_longer() {
        let size = Size::new(30, 0.05);
        let urls: Vec<Arc<str>> = (0..100).map(|n| format!("/db/t/{n}").into()).collect();
        let mut random = fastrand::Rng::with_seed(7);
        let (mut sketch, mut now) = (Sketch::new(size, 100, LIFE), Instant::now());
        let mut last = HashMap::new();
        for _ in 0..5000 {
            now += Duration::from_millis(random.u64(..1500));
            let url = random.choice(&urls).unwrap();
            sketch.note(url, now);
            sketch.expire(now);
            last.insert(url, now);
            last.retain(|_, changed| *changed + LIFE > now);
            let mut exact = vec![0; size.bytes()];
            for url in last.keys() {
                size.set(&mut exact, url);
            }
            assert_eq!(sketch.bits(), Some(&exact[..]));
            assert_eq!(sketch.expiries.len(), last.len());
        }
    }

    #[test]
    fn a_change_that_finds_no_room_makes_everything_count_for_one_life() {
        let (mut sketch, start) = (Sketch::new(Size::new(1, 0.01), 1, LIFE), Instant::now());
        sketch.note(&"/db/t/1".into(), start);
        assert!(sketch.bits().is_some());
        sketch.note(&"/db/t/2".into(), start + LIFE / 2);
        sketch.expire(start + LIFE);
        assert_eq!(sketch.bits(), None);
        sketch.expire(start + LIFE * 3 / 2);
        assert_eq!(sketch.bits(), Some(&[0, 0][..]));
    }
}
