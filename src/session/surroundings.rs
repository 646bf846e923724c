//! What a step of the protocol may know of the world outside its session.

use std::sync::Arc;

use crate::cache::{Freshness, Generation, Moment};
use crate::proxy::Proxy;
use crate::router::Router;

/// It is made anew after every wait, since both the generation and the time may have moved on.
pub struct Surroundings<'a> {
    pub proxy: &'a Proxy,
    /// The running generation, unless the cache is down.
    pub generation: Option<&'a Arc<Generation>>,
    pub now: Moment,
}

impl<'a> Surroundings<'a> {
    pub fn of(router: &'a mut Router) -> Self {
        let (proxy, generation) = router.current();
        Self { proxy, generation, now: Moment::now() }
    }

    pub fn freshness(&self) -> &'a Freshness {
        &self.proxy.cache.freshness
    }

    /// Whether the backend's catalog may have changed in a way that `generation` does not show.
    pub fn is_catalog_outdated(&self) -> bool {
        // A barrier is passed only after the old generation has been retired, so in this order one
        // of the two is seen.
        self.freshness().has_barrier() || self.generation.is_some_and(|it| it.is_retired())
    }
}
