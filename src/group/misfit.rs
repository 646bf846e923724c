//! A line of a group that does not fit the catalog.

use crate::config::{Group, Problem};

/// An index into one of a group's lists.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Line {
    Fill(usize),
    Whole(usize),
    Rcc(usize),
    Watch(usize),
}

pub struct Misfit {
    /// An index into the groups that are being bound.
    pub group: usize,
    pub line: Line,
    pub problem: Problem,
}

impl Line {
    pub fn remove_from(self, group: &mut Group) {
        match self {
            Self::Fill(at) => _ = group.fill.remove(at),
            Self::Whole(at) => _ = group.whole.remove(at),
            Self::Rcc(at) => _ = group.rccs.remove(at),
            Self::Watch(at) => _ = group.watch.remove(at),
        }
    }
}
