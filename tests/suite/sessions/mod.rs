//! The protocol, session state, privileges, login, drivers and limits.

mod conversations;
mod copy;
mod drivers;
mod encodings;
mod extended;
mod layouts;
mod limits;
mod login;
mod malformed;
mod privileges;
mod protocol;
mod script;
mod settings;
mod state;
mod tls;
mod tools;
mod unsynced;

pub use script::{agree, say};
pub use tls::admit_only;
