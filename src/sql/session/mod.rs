//! Statements that concern only the session: its settings, pings, and what drivers look up at login.
//!
//! | File | Says |
//! |---|---|
//! | `names.rs` | Which settings can be made later, or again on another connection. |
//! | `assigned.rs` | What a session has made of them. |
//! | `script.rs` | What a statement does to them. |
//! | `lookup.rs` | Whether a query gives all sessions with equal settings the same reply. |
//! | `residue.rs` | What else a statement may leave on its connection. |

mod assigned;
mod lookup;
mod names;
mod residue;
mod script;

pub use assigned::Assigned;
pub use lookup::Lookup;
pub use names::{MAX_CUSTOMS, is_custom, is_listed, is_plain_custom};
pub use residue::{Residue, Traces};
pub use script::{Call, Operand, Script, Set, Step, reads_settings_when_parsed};
