//! The settings that a server reports by itself, in `ParameterStatus` messages.

use std::sync::Arc;

use bytes::Bytes;

use super::frame::Fields;

/// The last message about each setting.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Reports(Arc<Vec<Bytes>>);

impl Reports {
    /// Takes in a message, and returns whether it says anything new.
    pub fn note(&mut self, frame: &[u8]) -> bool {
        let name = Fields::of(frame).string();
        let found = self.0.iter().position(|known| Fields::of(known).string() == name);
        if found.is_some_and(|at| self.0[at] == frame) {
            return false;
        }
        let (all, frame) = (Arc::make_mut(&mut self.0), Bytes::copy_from_slice(frame));
        match found {
            Some(at) => all[at] = frame,
            None => all.push(frame),
        }
        true
    }

    /// The value of a setting, as it was sent.
    pub fn get(&self, name: &str) -> &[u8] {
        let value = |frame| {
            let mut fields = Fields::of(frame);
            (fields.string().ok()? == name.as_bytes()).then(|| fields.string().ok())?
        };
        self.0.iter().find_map(|frame| value(frame)).unwrap_or_default()
    }

    /// The messages that are news to somebody who has had `known`.
    pub fn beyond<'a>(&'a self, known: &'a Self) -> impl Iterator<Item = &'a Bytes> {
        let all = if self == known { &[][..] } else { &self.0 };
        all.iter().filter(|frame| !known.0.contains(frame))
    }
}
