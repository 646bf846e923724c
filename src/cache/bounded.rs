//! The map that holds memos and plans within a limit on their bytes.
//!
//! It outlasts generations. Each entry has the id of the generation that made it, and a later one
//! gets the entry only as a starting point for making its own.

use std::convert::Infallible;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};

use super::id::GenerationId;

pub enum Found<V> {
    Current(V),
    /// It was made by this earlier generation.
    Outdated(V, GenerationId),
    Nothing,
}

#[derive(Clone)]
struct Item<V> {
    value: V,
    bytes: usize,
    generation: GenerationId,
}

#[derive(Clone)]
struct ByBytes;

impl<V> Weighter<Box<[u8]>, Item<V>> for ByBytes {
    fn weight(&self, key: &Box<[u8]>, Item { bytes, .. }: &Item<V>) -> u64 {
        const OVERHEAD: usize = 96;
        (key.len() + bytes + OVERHEAD) as u64
    }
}

/// A concurrent map of bounded size, in which items that are used once go first.
pub struct Bounded<V> {
    items: Cache<Box<[u8]>, Item<V>, ByBytes, foldhash::fast::RandomState>,
    /// The limit on its bytes.
    pub capacity: u64,
}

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
        let items = Cache::with_options(
            options,
            ByBytes,
            foldhash::fast::RandomState::default(),
            DefaultLifecycle::default(),
        );
        Self { items, capacity: bytes }
    }

    pub fn get(&self, key: &[u8], generation: GenerationId) -> Found<V> {
        match self.items.get(key) {
            Some(item) if item.generation == generation => Found::Current(item.value),
            Some(item) if item.generation < generation => {
                Found::Outdated(item.value, item.generation)
            }
            _ => Found::Nothing,
        }
    }

    pub fn insert(&self, key: &[u8], generation: GenerationId, value: V, bytes: usize) {
        self.items.insert(key.into(), Item { value, bytes, generation });
    }

    /// Inserts `value`, unless another session of the same generation has got there first. Returns
    /// the value that the caller should go on with.
    pub fn agree(&self, key: &[u8], generation: GenerationId, value: V, bytes: usize) -> V {
        self.items.remove_if(key, |item| item.generation < generation);
        let own = || Ok::<_, Infallible>(Item { value: value.clone(), bytes, generation });
        let Ok(agreed) = self.items.get_or_insert_with(&Box::<[u8]>::from(key), own);
        if agreed.generation == generation { agreed.value } else { value }
    }

    pub fn remove(&self, key: &[u8]) {
        self.items.remove(key);
    }

    pub fn clear(&self) {
        self.items.clear();
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn bytes(&self) -> u64 {
        self.items.weight()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generation_never_goes_on_with_the_entry_of_another() {
        let map = Bounded::new(1 << 20);
        assert_eq!(["first", "second"].map(|value| map.agree(b"k", 2, value, 0)), ["first"; 2]);
        assert!(matches!(map.get(b"k", 3), Found::Outdated("first", 2)));
        assert_eq!(map.agree(b"k", 3, "newer", 0), "newer");
        assert!(matches!(map.get(b"k", 2), Found::Nothing));
        assert_eq!(map.agree(b"k", 2, "late", 0), "late");
        assert!(matches!(map.get(b"k", 3), Found::Current("newer")));
    }
}
