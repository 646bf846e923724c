//! Errors and warnings, as `ErrorResponse` and `NoticeResponse` carry them.

use bytes::BytesMut;
use pgwire::messages::response::{ErrorResponse, NoticeResponse};

use super::frame::{decode, encode};

// The codes of a report's fields.
const LOCALISED_SEVERITY: u8 = b'S';
const SEVERITY: u8 = b'V';
const SQLSTATE: u8 = b'C';
const MESSAGE: u8 = b'M';
const POSITION: u8 = b'P';
const CONTEXT: u8 = b'W';
const ROUTINE: u8 = b'R';

/// A report of our own for a client.
pub struct Report<'a> {
    severity: &'static str,
    state: &'a str,
    message: &'a str,
    routine: Option<&'a str>,
}

impl<'a> Report<'a> {
    /// An error that ends the statement. `state` is its SQLSTATE.
    pub fn error(state: &'a str, message: &'a str) -> Self {
        Self { severity: "ERROR", state, message, routine: None }
    }

    /// An error that ends the session.
    pub fn fatal(state: &'a str, message: &'a str) -> Self {
        Self { severity: "FATAL", ..Self::error(state, message) }
    }

    pub fn warning(state: &'a str, message: &'a str) -> Self {
        Self { severity: "WARNING", ..Self::error(state, message) }
    }

    /// Sets the report's routine field to the PostgreSQL function that would have raised it.
    pub fn in_routine(self, routine: &'a str) -> Self {
        Self { routine: Some(routine), ..self }
    }

    /// Appends the report: a warning as a `NoticeResponse`, and anything else as an
    /// `ErrorResponse`.
    pub fn put(&self, out: &mut BytesMut) {
        let Self { severity, state, message, routine } = *self;
        let fields = [
            (LOCALISED_SEVERITY, severity),
            (SEVERITY, severity),
            (SQLSTATE, state),
            (MESSAGE, message),
        ];
        let fields = fields.into_iter().chain(routine.map(|routine| (ROUTINE, routine)));
        let fields = fields.map(|(code, text)| (code, text.into())).collect();
        if severity == "WARNING" {
            encode(out, &NoticeResponse::new(fields));
        } else {
            encode(out, &ErrorResponse::new(fields));
        }
    }
}

/// A report from a server.
#[derive(Debug)]
pub struct ServerError {
    /// Its SQLSTATE.
    pub state: String,
    pub message: String,
    pub ends_session: bool,
    /// The function of PostgreSQL's that has raised it.
    pub routine: String,
    /// Whether it points into the statement's own text, which it does only before the statement runs.
    pub has_position: bool,
}

impl ServerError {
    /// Reads an `ErrorResponse`, or a `NoticeResponse`, which has the same fields.
    pub fn read(frame: &[u8]) -> Self {
        let fields = decode::<ErrorResponse>(frame).map(|it| it.fields).unwrap_or_default();
        let field = |wanted| {
            let found = fields.iter().find(|(code, _)| *code == wanted);
            found.map(|(_, text)| text.clone()).unwrap_or_default()
        };
        let ends_session = matches!(field(SEVERITY).as_str(), "FATAL" | "PANIC");
        let (routine, has_position) =
            (field(ROUTINE), !field(POSITION).is_empty() && field(CONTEXT).is_empty());
        Self {
            state: field(SQLSTATE),
            message: field(MESSAGE),
            ends_session,
            routine,
            has_position,
        }
    }
}

impl std::fmt::Display for ServerError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ServerError {}
