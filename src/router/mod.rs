//! Who answers a query: a memo, the store, a kept reply or the backend.
//!
//! Sessions and `EXPLAIN CACHE` ask the same two functions, so an explanation shows the route that a
//! simple query would take. A session may also relay a batch because of its messages. Every other
//! [`Reason`] for a miss comes from one of these steps:
//!
//! | Step | File | Asks |
//! |---|---|---|
//! | [`Router::outlook`] | `view.rs` | Can this session be served at all, in its transaction and under its settings? |
//! | [`Router::route`] | `route.rs` | Is there a memo that still holds? If so, that is all. |
//! | | `planner.rs` | What shape is it, and does that shape have a plan? |
//! | | `execution.rs` | Are the rows for these values complete, and has the backend admitted the shape? |
//! | | `kept.rs` | If the store will not answer it: does the backend's last reply still hold? |
//! | | `recency.rs` | Is the cache as new as this session needs? |
//!
//! [`Reason`]: crate::sql::Reason

mod decision;
mod execution;
mod kept;
mod planner;
mod recency;
mod route;
mod view;

use std::sync::Arc;

pub use decision::{Decision, Keeps, Purpose, Question, Recording, Route, Subject};
pub use planner::Meaning;
pub use recency::Recency;
pub use view::{Outlook, Standing, Terms, View, ViewId};

use crate::cache::{Alarm, Generation};
use crate::proxy::Proxy;
use crate::roster::Cancel;

/// One session's access to the cache.
pub struct Router {
    pub proxy: Arc<Proxy>,
    pub cancel: Arc<Cancel>,
    /// The running generation is kept here, so that a hit takes no shared lock to find it.
    generation: Result<Arc<Generation>, String>,
    /// The buffer in which the keys of lookups are built.
    key: Vec<u8>,
    alarm: Alarm,
}

impl Router {
    pub fn new(proxy: Arc<Proxy>, cancel: Arc<Cancel>) -> Self {
        let generation = proxy.cache.generation();
        Self { proxy, cancel, generation, key: Vec::new(), alarm: Alarm::default() }
    }

    /// The proxy, and the generation that is running now, if there is one.
    pub fn current(&mut self) -> (&Proxy, Option<&Arc<Generation>>) {
        if !self.generation.as_ref().is_ok_and(|generation| !generation.is_retired()) {
            self.fetch_generation();
        }
        (&self.proxy, self.generation.as_ref().ok())
    }

    #[cold]
    fn fetch_generation(&mut self) {
        self.generation = self.proxy.cache.generation();
    }

    /// The key that consists of an id, and the bytes that tell the entry from others with that id.
    fn key(&mut self, id: u64, bytes: &[u8]) -> &[u8] {
        self.key.clear();
        self.key.shrink_to(4096);
        self.key.extend_from_slice(&id.to_le_bytes());
        self.key.extend_from_slice(bytes);
        &self.key
    }
}
