//! The notices that the backend sends each time it parses a shape.
//!
//! It cuts a name of over 63 bytes short, and says so once for each place where the name stands. ORMs
//! make such names from paths of associations. The notice is in the session's language and names a line
//! of the server's source, so we do not write it: we listen while the backend parses the shape, and
//! repeat what it said.

use std::sync::{Arc, OnceLock};

use crate::wire::ServerError;

const NAME_TOO_LONG: &str = "42622";

pub struct Notices {
    /// How many the backend sends.
    due: usize,
    frames: OnceLock<Box<[u8]>>,
}

/// Listens to the backend while it parses the shape once.
pub struct Listener {
    notices: Arc<Notices>,
    frames: Vec<u8>,
    heard: usize,
}

impl Notices {
    pub fn new(due: usize) -> Arc<Self> {
        Arc::new(Self { due, frames: OnceLock::new() })
    }

    /// Their messages, unless the backend has yet to be heard.
    pub fn frames(&self) -> Option<&[u8]> {
        if self.due == 0 { Some(&[]) } else { self.frames.get().map(AsRef::as_ref) }
    }

    /// A listener, if there is anything to hear.
    pub fn listener(self: &Arc<Self>) -> Option<Box<Listener>> {
        let listener = || Listener { notices: Arc::clone(self), frames: Vec::new(), heard: 0 };
        (self.due > 0).then(|| listener().into())
    }
}

impl Listener {
    /// Takes in a notice, and returns whether it is one of the shape's. Those come before any other.
    /// `pg_stat_statements` may repeat them, since it scans a statement again when it first meets it.
    pub fn hear(&mut self, frame: &[u8]) -> bool {
        if self.heard == self.notices.due || ServerError::read(frame).state != NAME_TOO_LONG {
            return false;
        }
        self.frames.extend_from_slice(frame);
        self.heard += 1;
        if self.heard == self.notices.due {
            let _ = self.notices.frames.set(std::mem::take(&mut self.frames).into());
        }
        true
    }
}
