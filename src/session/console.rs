//! The protocol around admin SQL: the statements and portals that the backend never gets.
//!
//! Drivers send admin SQL as they send any other, with Parse, Bind and Execute, and may mix it with
//! relayed messages in one batch. The console claims the messages that are its own, and answers them
//! as PostgreSQL would.

use bytes::BytesMut;
use hashbrown::HashMap;

use super::statement::Statements;
use crate::admin::{self, Refusal, Rows};
use crate::wire::Report;
use crate::wire::frame::Malformed;
use crate::wire::reply::{self, Status};
use crate::wire::request::{Arguments, Definition, Formats, Request, Target};

#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The current batch has had none of the console's messages.
    #[default]
    Outside,
    InBatch,
    /// One of them has failed, so everything up to the next Sync is ignored.
    Refusing,
}

struct Portal {
    sql: Vec<u8>,
    formats: Formats,
    /// The rows that are yet to be sent, once it has run.
    rows: Option<Rows>,
}

/// What the console must know of the rest of the session.
#[derive(Clone, Copy)]
pub struct Situation {
    pub is_in_block: bool,
    /// Whether the backend has had messages of the current batch, and so needs its Sync.
    pub is_backend_in_batch: bool,
}

#[derive(Default)]
pub struct Console {
    statements: HashMap<Box<[u8]>, Vec<u8>>,
    portals: HashMap<Box<[u8]>, Portal>,
    phase: Phase,
}

impl Console {
    pub fn is_refusing(&self) -> bool {
        self.phase == Phase::Refusing
    }

    /// Has the rest of a batch ignored, of which the backend has got nothing.
    pub fn refuse_until_sync(&mut self) {
        self.phase = Phase::Refusing;
    }

    pub fn is_empty(&self) -> bool {
        self.statements.is_empty() && self.portals.is_empty() && self.phase == Phase::Outside
    }

    // These three are called for most batches. The tests for emptiness spare them the hashing.
    pub fn has_statement(&self, name: &[u8]) -> bool {
        !self.statements.is_empty() && self.statements.contains_key(name)
    }

    /// Drops the unnamed statement, whose place a statement of the backend's has taken.
    pub fn drop_unnamed_statement(&mut self) {
        if !self.statements.is_empty() {
            self.statements.remove(&b""[..]);
        }
    }

    /// Drops a portal, whose name a portal of the backend's has taken.
    pub fn drop_portal(&mut self, name: &[u8]) {
        if !self.portals.is_empty() {
            self.portals.remove(name);
        }
    }

    /// Drops statements, as `DEALLOCATE` does.
    pub fn forget(&mut self, is_dropped: impl Fn(&[u8]) -> bool) {
        self.statements.retain(|name, _| !is_dropped(name));
    }

    /// Whether the message is the console's to answer. `others` are the client's other statements.
    pub fn claims(
        &mut self,
        request: Request<'_>,
        situation: Situation,
        others: &Statements,
    ) -> bool {
        let is_own_batch = self.phase != Phase::Outside && !situation.is_backend_in_batch;
        match request {
            Request::Sync => {
                self.phase = Phase::Outside;
                self.portals.retain(|_, _| situation.is_in_block);
                is_own_batch
            }
            _ if self.is_refusing() => true,
            Request::Flush => is_own_batch,
            Request::Query(sql) => admin::recognises(sql),
            Request::Parse { definition, .. } => {
                Definition::read(definition).is_ok_and(|found| admin::recognises(found.sql))
            }
            Request::Bind { portal, statement, .. } => {
                let is_own = self.has_statement(statement) && !others.contains_key(statement);
                if !is_own {
                    self.drop_portal(portal);
                }
                is_own
            }
            Request::Describe(Target::Statement, name)
            | Request::Close(Target::Statement, name) => {
                self.has_statement(name) && !others.contains_key(name)
            }
            Request::Execute { portal: name, .. }
            | Request::Describe(Target::Portal, name)
            | Request::Close(Target::Portal, name) => {
                !self.portals.is_empty() && self.portals.contains_key(name)
            }
            Request::Call | Request::CopyEnd | Request::Other => false,
        }
    }

    /// The SQL that must be run before the message can be answered.
    pub fn sql_to_run(&self, request: Request<'_>) -> Option<Vec<u8>> {
        match request {
            Request::Query(sql) => Some(sql.into()),
            Request::Execute { portal, .. } => {
                self.portals.get(portal).filter(|it| it.rows.is_none()).map(|it| it.sql.clone())
            }
            _ => None,
        }
    }

    /// The reply to a message that the console has claimed. `outcome` is that of [`Self::sql_to_run`].
    pub fn answer(
        &mut self,
        request: Request<'_>,
        outcome: Option<Result<Rows, Refusal>>,
        status: Status,
        others: &mut Statements,
    ) -> Result<BytesMut, Malformed> {
        let mut out = BytesMut::new();
        let result = match request {
            Request::Query(sql) => {
                others.remove(&b""[..]);
                self.drop_unnamed_statement();
                self.drop_portal(b"");
                outcome.unwrap_or(Ok(Rows::new())).and_then(|mut rows| {
                    describe(sql, &Formats::default(), b"", &mut out)?;
                    send_rows(sql, &mut rows, 0, &mut out)
                })
            }
            Request::Parse { name, definition } => {
                let result = self.parse(name, Definition::read(definition)?.sql, others);
                result.map(|()| out.extend_from_slice(reply::PARSE_COMPLETE))
            }
            Request::Bind { portal, statement, arguments } => {
                let formats = Arguments::read(arguments)?.results;
                self.sql_of(statement).map(|sql| {
                    self.portals.insert(portal.into(), Portal { sql, formats, rows: None });
                    out.extend_from_slice(reply::BIND_COMPLETE);
                })
            }
            Request::Describe(Target::Statement, name) => self.sql_of(name).and_then(|sql| {
                out.extend_from_slice(reply::NO_PARAMETERS);
                describe(&sql, &Formats::default(), reply::NO_DATA, &mut out)
            }),
            Request::Describe(Target::Portal, name) => self
                .portals
                .get(name)
                .map_or(Ok(()), |it| describe(&it.sql, &it.formats, reply::NO_DATA, &mut out)),
            Request::Execute { portal, limit } => outcome.transpose().and_then(|new_rows| {
                let Some(Portal { sql, rows, .. }) = self.portals.get_mut(portal) else {
                    return Ok(());
                };
                send_rows(sql, rows.get_or_insert(new_rows.unwrap_or_default()), limit, &mut out)
            }),
            Request::Close(target, name) => {
                match target {
                    Target::Statement => _ = self.statements.remove(name),
                    Target::Portal => self.drop_portal(name),
                }
                out.extend_from_slice(reply::CLOSE_COMPLETE);
                Ok(())
            }
            _ => Ok(()),
        };
        if let Err(Refusal(code, message)) = &result {
            Report::error(code, message).put(&mut out);
        }
        self.phase = if matches!(request, Request::Query(_) | Request::Sync) {
            reply::ready(&mut out, status);
            Phase::Outside
        } else if result.is_ok() {
            Phase::InBatch
        } else {
            Phase::Refusing
        };
        Ok(out)
    }

    fn parse(&mut self, name: &[u8], sql: &[u8], others: &mut Statements) -> Result<(), Refusal> {
        if !name.is_empty() && (others.contains_key(name) || self.has_statement(name)) {
            let name = String::from_utf8_lossy(name);
            return Err(Refusal("42P05", format!("prepared statement \"{name}\" already exists")));
        }
        admin::describe(sql)?;
        others.remove(name);
        self.statements.insert(name.into(), sql.into());
        Ok(())
    }

    /// A statement's text. A relayed `DEALLOCATE` may have dropped it since its message was claimed.
    fn sql_of(&self, name: &[u8]) -> Result<Vec<u8>, Refusal> {
        self.statements.get(name).cloned().ok_or_else(|| {
            let name = String::from_utf8_lossy(name);
            Refusal("26000", format!("prepared statement \"{name}\" does not exist"))
        })
    }
}

/// Appends the statement's `RowDescription`, or `otherwise` if it returns no rows.
fn describe(
    sql: &[u8],
    formats: &Formats,
    otherwise: &[u8],
    out: &mut BytesMut,
) -> Result<(), Refusal> {
    match admin::describe(sql)?.columns {
        [] => out.extend_from_slice(otherwise),
        columns => reply::text_description(out, columns, formats),
    }
    Ok(())
}

/// Takes up to `limit` rows, or with zero all, and appends them and the message that ends them.
fn send_rows(sql: &[u8], rows: &mut Rows, limit: usize, out: &mut BytesMut) -> Result<(), Refusal> {
    let is_suspended = limit > 0 && rows.len() >= limit;
    for row in rows.drain(..if is_suspended { limit } else { rows.len() }) {
        reply::data_row(out, &row);
    }
    if is_suspended {
        out.extend_from_slice(reply::PORTAL_SUSPENDED);
    } else {
        reply::complete(out, admin::describe(sql)?.tag);
    }
    Ok(())
}
