//! Keeping a prepared statement's rows in the layout that the client was told of.
//!
//! PostgreSQL fixes a statement's types when it is prepared, and refuses to run it once they would
//! be others. When we answer a Parse ourselves, the backend gets it only later:
//!
//! ```text
//! client:    Parse s (SELECT n FROM t), Describe s      we say: n is an int4
//! migration: ALTER TABLE t ALTER n TYPE real
//! we:        Parse s                                    the backend fixes: n is a real
//! client:    Bind s, Execute                            reads the bytes of a real as an int4
//! ```
//!
//! So each Parse of a cacheable statement is followed by a Describe of our own. A hit needs the
//! layout that this gave, and if it is not the one that the client knows, every Bind gets the error
//! that the backend would have given.

use std::io;
use std::sync::Arc;

use super::Session;
use super::replies::{Awaited, Kind, Shown};
use super::statement::{Agreement, Statement};
use crate::wire::request::{self, Target};
use crate::wire::{Report, ServerError};

/// The name of our own statement, which is never made.
const NAME: &[u8] = b"accache.refusal";

/// It fails as a Bind would, so that the backend ends the batch and fails the transaction.
const FAILING: &str = "SELECT \"accache: the result type of a prepared statement has changed\"";

impl Session {
    /// Asks the backend for the layout of the statement that it has just been sent.
    pub(super) fn send_describe(&mut self, statement: Arc<Statement>, shown: Shown) {
        request::describe(&mut self.backend.output, Target::Statement, statement.name());
        self.expect(Awaited::new(Kind::Layout(statement), shown));
    }

    /// Whether a Bind of this statement must go through [`Self::check_layout`] first.
    pub(super) fn is_layout_in_doubt(&self, name: &[u8]) -> bool {
        self.statements.get(name).is_some_and(|it| it.state.lock().agreement != Agreement::Agreed)
    }

    /// Waits until the backend has described the statement. If it has another layout there than the
    /// client knows, has the Bind that comes next refused.
    pub(super) async fn check_layout(&mut self, name: &[u8]) -> io::Result<()> {
        let agreement =
            |session: &Self| session.statements.get(name).map(|it| it.state.lock().agreement);
        self.send_statement(name);
        if agreement(self) == Some(Agreement::Told) {
            request::flush(&mut self.backend.output);
            self.flow.unsynced = true;
            self.drain().await?;
            // The Parse may have been sent ahead of this batch, and have failed there.
            self.send_statement(name);
        }
        if agreement(self) == Some(Agreement::Outdated) {
            request::parse(&mut self.backend.output, NAME, FAILING, &[]);
            self.expect(Awaited::new(Kind::Refusal, Shown::Nothing));
        }
        Ok(())
    }

    /// Gives the client the error for which the backend's `frame` stands.
    #[cold]
    pub(super) fn refuse_outdated(&mut self, frame: &[u8]) {
        const UNDEFINED_COLUMN: &str = "42703";
        if ServerError::read(frame).state != UNDEFINED_COLUMN {
            return self.client.output.extend_from_slice(frame);
        }
        // Drivers prepare the statement again when they see this routine's name.
        let report = Report::error("0A000", "cached plan must not change result type");
        report.in_routine("RevalidateCachedQuery").put(&mut self.client.output);
    }
}
