//! Admin SQL on a client's connection: the protocol around it. What the statements mean is the
//! [`Console`]'s business.

use std::io;

use futures_util::future::BoxFuture;
use hashbrown::HashMap;

use super::Session;
use crate::wire::reply;
use crate::wire::request::{self, Arguments, Definition, Formats, Request, Target};

/// A statement's rows, as text.
pub type Rows = Vec<Vec<Option<String>>>;

/// An SQLSTATE and a message.
pub struct Refusal(pub &'static str, pub String);

pub trait Console: Send + Sync {
    /// Whether the statement is one of the console's, well formed or not.
    fn recognises(&self, sql: &[u8]) -> bool;

    /// The names of the result's columns, if it has any, and the command tag.
    fn describe(&self, sql: &[u8]) -> Result<(&'static [&'static str], &'static str), Refusal>;

    fn run<'a>(
        &'a self,
        sql: &'a [u8],
        session: &'a mut Session,
    ) -> BoxFuture<'a, io::Result<Result<Rows, Refusal>>>;
}

struct Portal {
    sql: Vec<u8>,
    formats: Formats,
    /// The rows that are yet to be sent, once it has run.
    rows: Option<Rows>,
}

/// The console's statements and portals in one session.
#[derive(Default)]
pub struct Conversation {
    statements: HashMap<Box<[u8]>, Vec<u8>>,
    portals: HashMap<Box<[u8]>, Portal>,
    /// Whether a batch has had only the console's messages so far.
    open: bool,
    /// Whether, after an error, everything up to the next Sync is ignored.
    refusing: bool,
}

impl Conversation {
    pub fn is_refusing(&self) -> bool {
        self.refusing
    }

    pub fn is_empty(&self) -> bool {
        self.statements.is_empty() && self.portals.is_empty() && !self.open && !self.refusing
    }

    pub fn has_statement(&self, name: &[u8]) -> bool {
        !self.statements.is_empty() && self.statements.contains_key(name)
    }

    /// Drops the unnamed portal or statement, whose place another has taken.
    pub fn displace_unnamed(&mut self, portal: bool, statement: bool) {
        if portal && !self.portals.is_empty() {
            self.portals.remove(&b""[..]);
        }
        if statement && !self.statements.is_empty() {
            self.statements.remove(&b""[..]);
        }
    }

    /// Drops statements, as `DEALLOCATE ALL` does.
    pub fn forget(&mut self, dropped: impl Fn(&[u8]) -> bool) {
        self.statements.retain(|name, _| !dropped(name));
    }
}

impl Session {
    /// Whether the session's role may administer the cache.
    pub async fn is_admin(&mut self) -> io::Result<bool> {
        if self.is_quiet()
            && self.transaction.status != b'E'
            && self.settings.doubt > super::settings::Doubt::None
        {
            self.send_settings_query();
            self.drain().await?;
        }
        let (config, role) = (self.proxy.config(), self.settings.role());
        Ok(self.settings.superuser
            || role == config.backend.user
            || config.admins.iter().any(|admin| admin == role))
    }

    pub(super) fn is_for_console(&mut self, request: &Request<'_>) -> bool {
        let recognises = |sql| self.proxy.console.recognises(sql);
        let own = &mut self.console;
        let is = match *request {
            Request::Sync => {
                own.refusing = false;
                own.portals
                    .retain(|_, _| self.owed.begin.is_some() || self.transaction.status != b'I');
                std::mem::take(&mut own.open) && !self.flow.unsynced
            }
            _ if own.refusing => true,
            Request::Flush => own.open && !self.flow.unsynced,
            Request::Query(sql) => recognises(sql),
            Request::Parse { definition, .. } => {
                Definition::read(definition).is_ok_and(|found| recognises(found.sql))
            }
            Request::Bind { statement: name, .. }
            | Request::Describe(Target::Statement, name)
            | Request::Close(Target::Statement, name) => {
                own.has_statement(name) && !self.statements.contains_key(name)
            }
            Request::Execute { portal: name, .. }
            | Request::Describe(Target::Portal, name)
            | Request::Close(Target::Portal, name) => {
                !own.portals.is_empty() && own.portals.contains_key(name)
            }
            _ => false,
        };
        if let (false, Request::Bind { portal, .. }, false) = (is, request, own.portals.is_empty())
        {
            own.portals.remove(*portal);
        }
        is
    }

    /// Answers one message, in its turn.
    pub(super) async fn converse(&mut self, request: Request<'_>) -> io::Result<()> {
        if self.flow.unsynced {
            request::flush(&mut self.backend.output);
        }
        self.drain().await?;
        if self.flow.skipping || self.console.refusing {
            return Ok(());
        }
        let ends = matches!(request, Request::Query(_) | Request::Sync);
        self.console.open = !ends;
        if let Err(Refusal(code, message)) = self.reply_to(request).await? {
            crate::wire::Report::error(code, &message).put(&mut self.client.output);
            self.console.refusing = !ends;
        }
        if ends {
            let status = reply::Status::read(&[0, 0, 0, 0, 0, self.status()])?;
            reply::ready(&mut self.client.output, status);
        }
        Ok(())
    }

    async fn reply_to(&mut self, request: Request<'_>) -> io::Result<Result<(), Refusal>> {
        let out = &mut self.client.output;
        match request {
            Request::Query(sql) => {
                self.statements.remove(&b""[..]);
                self.console.displace_unnamed(true, true);
                let mut portal =
                    Portal { sql: sql.into(), formats: Formats::default(), rows: None };
                return self.run_portal(&mut portal, 0, true).await;
            }
            Request::Parse { name, definition } => {
                let sql = Definition::read(definition)?.sql;
                if !name.is_empty()
                    && (self.statements.contains_key(name) || self.console.has_statement(name))
                {
                    let name = String::from_utf8_lossy(name);
                    return Ok(Err(Refusal(
                        "42P05",
                        format!("prepared statement \"{name}\" already exists"),
                    )));
                } else if let Err(refusal) = self.proxy.console.describe(sql) {
                    return Ok(Err(refusal));
                }
                self.statements.remove(name);
                self.console.statements.insert(name.into(), sql.into());
                out.extend_from_slice(reply::PARSE_COMPLETE);
            }
            Request::Bind { portal, statement, arguments } => {
                let (sql, formats) = (
                    self.console.statements[statement].clone(),
                    Arguments::read(arguments)?.results,
                );
                self.console.portals.insert(portal.into(), Portal { sql, formats, rows: None });
                out.extend_from_slice(reply::BIND_COMPLETE);
            }
            Request::Describe(Target::Statement, name) => {
                out.extend_from_slice(reply::NO_PARAMETERS);
                self.describe(&self.console.statements[name].clone(), &Formats::default(), true);
            }
            Request::Describe(Target::Portal, name) => {
                let Portal { sql, formats, .. } = &self.console.portals[name];
                self.describe(&sql.clone(), &formats.clone(), true);
            }
            Request::Execute { portal: name, limit } => {
                if let Some((name, mut portal)) = self.console.portals.remove_entry(name) {
                    let result = self.run_portal(&mut portal, limit, false).await;
                    self.console.portals.insert(name, portal);
                    return result;
                }
            }
            Request::Close(target, name) => {
                match target {
                    Target::Statement => _ = self.console.statements.remove(name),
                    Target::Portal => _ = self.console.portals.remove(name),
                }
                out.extend_from_slice(reply::CLOSE_COMPLETE);
            }
            _ => {}
        }
        Ok(Ok(()))
    }

    fn describe(&mut self, sql: &[u8], formats: &Formats, extended: bool) {
        match self.proxy.console.describe(sql) {
            Ok((columns, _)) if !columns.is_empty() => {
                reply::text_description(&mut self.client.output, columns, formats);
            }
            _ if extended => self.client.output.extend_from_slice(reply::NO_DATA),
            _ => {}
        }
    }

    async fn run_portal(
        &mut self,
        portal: &mut Portal,
        limit: usize,
        simple: bool,
    ) -> io::Result<Result<(), Refusal>> {
        let proxy = std::sync::Arc::clone(&self.proxy);
        let rows = match &mut portal.rows {
            Some(rows) => rows,
            None => match proxy.console.run(&portal.sql, self).await? {
                Ok(rows) => portal.rows.insert(rows),
                Err(refusal) => return Ok(Err(refusal)),
            },
        };
        if simple {
            self.describe(&portal.sql, &portal.formats, false);
        }
        let suspended = limit > 0 && rows.len() >= limit;
        let out = &mut self.client.output;
        rows.drain(..if suspended { limit } else { rows.len() })
            .for_each(|row| reply::data_row(out, &row));
        if suspended {
            out.extend_from_slice(reply::PORTAL_SUSPENDED);
            return Ok(Ok(()));
        }
        Ok(proxy.console.describe(&portal.sql).map(|(_, tag)| reply::complete(out, tag)))
    }
}
