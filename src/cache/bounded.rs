//! The map that holds memos and plans within a limit on their bytes.

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

#[derive(Clone)]
struct ByBytes;

impl<V> Weighter<Box<[u8]>, (V, usize)> for ByBytes {
    fn weight(&self, key: &Box<[u8]>, (_, bytes): &(V, usize)) -> u64 {
        const OVERHEAD: usize = 96;
        (key.len() + bytes + OVERHEAD) as u64
    }
}

/// A concurrent map of bounded size, in which items that are used once go first.
pub struct Bounded<V>(Cache<Box<[u8]>, (V, usize), ByBytes, foldhash::fast::RandomState>);

impl<V: Clone> Bounded<V> {
    /// An item of more than about an eighth of `bytes` is not kept.
    pub fn new(bytes: u64) -> Self {
        let items = usize::try_from(bytes / 1024).unwrap_or(0).max(1024);
        let options = OptionsBuilder::new()
            .shards(8)
            .weight_capacity(bytes)
            .estimated_items_capacity(items)
            .build();
        let options =
            options.unwrap_or_else(|error| unreachable!("the options are complete: {error}"));
        Self(Cache::with_options(
            options,
            ByBytes,
            foldhash::fast::RandomState::default(),
            DefaultLifecycle::default(),
        ))
    }

    pub fn get(&self, key: &[u8]) -> Option<V> {
        self.0.get(key).map(|(value, _)| value)
    }

    pub fn insert(&self, key: &[u8], value: V, bytes: usize) {
        self.0.insert(key.into(), (value, bytes));
    }

    /// Inserts `value` unless another has got there first. Returns the one that stays.
    pub fn agree(&self, key: &[u8], value: V, bytes: usize) -> V {
        let own = || Ok::<_, std::convert::Infallible>((value, bytes));
        let Ok((agreed, _)) = self.0.get_or_insert_with(&Box::<[u8]>::from(key), own);
        agreed
    }

    pub fn remove(&self, key: &[u8]) {
        self.0.remove(key);
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> u64 {
        self.0.weight()
    }
}
