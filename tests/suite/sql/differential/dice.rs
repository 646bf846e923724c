//! Seeded choices.

use std::cell::RefCell;

pub struct Dice(RefCell<fastrand::Rng>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed).into())
    }

    pub fn below(&self, end: usize) -> usize {
        self.0.borrow_mut().usize(..end)
    }

    pub fn percent(&self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn pick<'a, T>(&self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }

    /// One of the items that pass `test`, if any does.
    pub fn find<'a, T>(&self, items: &'a [T], test: impl Fn(&T) -> bool) -> Option<&'a T> {
        let passing: Vec<_> = items.iter().filter(|item| test(item)).collect();
        (!passing.is_empty()).then(|| *self.pick(&passing))
    }

    /// One of the texts between the ` | `s.
    pub fn one_of<'a>(&self, choices: &'a str) -> &'a str {
        self.pick::<&str>(&choices.split(" | ").collect::<Vec<_>>())
    }

    pub fn shuffle<T>(&self, items: &mut [T]) {
        self.0.borrow_mut().shuffle(items);
    }
}
