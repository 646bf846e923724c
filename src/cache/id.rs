//! Numbers that tell generations, contexts and statements apart.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Of two generations, the later has the higher id.
pub type GenerationId = u64;

/// A number that is higher than all that were returned before.
pub fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}
