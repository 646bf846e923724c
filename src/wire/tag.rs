//! The first byte of each message. Client and server give the same letter different meanings.

// From a client.
pub const QUERY: u8 = b'Q';
pub const PARSE: u8 = b'P';
pub const BIND: u8 = b'B';
pub const DESCRIBE: u8 = b'D';
pub const EXECUTE: u8 = b'E';
pub const CLOSE: u8 = b'C';
pub const SYNC: u8 = b'S';
pub const TERMINATE: u8 = b'X';
pub const FLUSH: u8 = b'H';
pub const FUNCTION_CALL: u8 = b'F';
pub const COPY_FAIL: u8 = b'f';
/// Any answer to an authentication request.
pub const PASSWORD: u8 = b'p';

// From either side.
pub const COPY_DATA: u8 = b'd';
pub const COPY_DONE: u8 = b'c';

// From a server.
pub const AUTHENTICATION: u8 = b'R';
pub const BACKEND_KEY: u8 = b'K';
pub const PARAMETER_STATUS: u8 = b'S';
pub const READY_FOR_QUERY: u8 = b'Z';
pub const PARSE_COMPLETE: u8 = b'1';
pub const BIND_COMPLETE: u8 = b'2';
pub const CLOSE_COMPLETE: u8 = b'3';
pub const PARAMETER_DESCRIPTION: u8 = b't';
pub const ROW_DESCRIPTION: u8 = b'T';
pub const NO_DATA: u8 = b'n';
pub const DATA_ROW: u8 = b'D';
pub const COMMAND_COMPLETE: u8 = b'C';
pub const EMPTY_QUERY: u8 = b'I';
pub const PORTAL_SUSPENDED: u8 = b's';
pub const FUNCTION_RESULT: u8 = b'V';
pub const COPY_IN: u8 = b'G';
pub const COPY_BOTH: u8 = b'W';
pub const ERROR: u8 = b'E';
pub const NOTICE: u8 = b'N';
pub const NOTIFICATION: u8 = b'A';

// The single bytes with which a server answers a request for TLS or GSS encryption.
pub const ENCRYPTION_ACCEPTED: u8 = b'S';
pub const ENCRYPTION_REFUSED: u8 = b'N';
