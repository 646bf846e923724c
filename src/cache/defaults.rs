//! Whether a backend connection has started with the settings that a new one would start with.
//!
//! `ALTER ROLE … SET` reaches only later logins, and our catalog may be a heartbeat behind. So a connection
//! is *presumed* to have the defaults that the catalog had before it was opened, and is *confirmed* once it
//! has itself seen the same afterwards. Equal hashes alone would not do:
//!
//! ```text
//! the catalog has H    ALTER ROLE app SET work_mem = '1GB'
//!                      a login, which is presumed to have H
//!                      ALTER ROLE app RESET ALL             the hash is H again
//! ```
//!
//! So no presumption outlasts any sign of a change.

use super::{Cache, Moment};
use crate::catalog::Catalog;

#[derive(Clone, Copy, Default)]
pub struct Defaults {
    /// The [`crate::catalog::Server::defaults`] before the connection was opened, unless it has seen others.
    hash: Option<i64>,
    presumed_at: Moment,
    is_confirmed: bool,
}

impl Defaults {
    /// Those of a connection that is about to be opened.
    pub async fn presume(cache: &Cache) -> Self {
        let freshness = &cache.freshness;
        // The barrier may stand for an `ALTER ROLE`. While the cache is down, it is never passed.
        let is_current = !freshness.has_barrier()
            || cache.generation().is_err()
            || freshness.pass_barrier().await;
        let presumed_at = Moment::now();
        let hash = cache.last_catalog.load().as_ref().and_then(|it| it.server.defaults);
        Self { hash: hash.filter(|_| is_current), presumed_at, is_confirmed: false }
    }

    /// Whether they are presumed, and have yet to be confirmed.
    pub fn are_unconfirmed(self) -> bool {
        self.hash.is_some() && !self.is_confirmed
    }

    /// Takes in the hash that the connection has read.
    pub fn confirm(&mut self, seen: i64) {
        (self.hash, self.is_confirmed) = (self.hash.filter(|&hash| hash == seen), true);
    }

    /// Whether nothing is known against a new connection starting as this one did.
    pub fn seem_current(self, catalog: &Catalog, cache: &Cache) -> bool {
        self.hash.is_some()
            && self.hash == catalog.server.defaults
            && self.presumed_at > *cache.defaults_changed.lock()
    }

    pub fn are_current(self, catalog: &Catalog, cache: &Cache) -> bool {
        self.is_confirmed && self.seem_current(catalog, cache)
    }
}

impl Cache {
    /// Makes this the [`Self::last_catalog`].
    pub fn note_catalog(&self, catalog: std::sync::Arc<Catalog>) {
        let last = self.last_catalog.load();
        if last.as_ref().is_some_and(|last| last.server.defaults != catalog.server.defaults) {
            self.doubt_defaults();
        }
        self.last_catalog.store(Some(catalog));
    }

    /// Notes that the connections which are open may have started otherwise than new ones will.
    pub fn doubt_defaults(&self) {
        *self.defaults_changed.lock() = Moment::now();
    }
}
