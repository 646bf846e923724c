//! What a step of the protocol may know of the world outside its session.

use std::sync::Arc;

use crate::cache::{Freshness, Generation, Moment};
use crate::catalog::Catalog;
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

    /// Looks at the generation's catalog, or while the cache is down at the last one that was read.
    pub fn with_catalog<T>(&self, look: impl FnOnce(&Catalog) -> T) -> Option<T> {
        match self.generation {
            Some(generation) => Some(look(&generation.catalog)),
            None => self.proxy.cache.last_catalog.load().as_deref().map(look),
        }
    }

    /// Whether the backend's catalog may have changed in a way that `generation` does not show.
    pub fn is_catalog_outdated(&self) -> bool {
        // A barrier is passed only after the old generation has been retired, so in this order one
        // of the two is seen.
        self.freshness().has_barrier() || self.generation.is_some_and(|it| it.is_retired())
    }
}
