//! The bytes by which `pgoutput` marks its messages and their parts.

// The first byte of a message.
pub const BEGIN: u8 = b'B';
pub const COMMIT: u8 = b'C';
pub const RELATION: u8 = b'R';
pub const INSERT: u8 = b'I';
pub const UPDATE: u8 = b'U';
pub const DELETE: u8 = b'D';
pub const TRUNCATE: u8 = b'T';
pub const ORIGIN: u8 = b'O';
pub const TYPE: u8 = b'Y';
pub const MESSAGE: u8 = b'M';

// The byte before a tuple. The reader treats both kinds of old tuple alike.
pub const NEW_TUPLE: u8 = b'N';
#[cfg(test)]
pub const OLD_KEY: u8 = b'K';
#[cfg(test)]
pub const OLD_TUPLE: u8 = b'O';

// The byte before a column's value.
pub const NULL: u8 = b'n';
pub const UNCHANGED_TOAST: u8 = b'u';
pub const TEXT: u8 = b't';
