//! Running admin SQL in a session. [`super::console`] has the protocol around it, and
//! [`crate::admin`] what the statements mean.

use std::io;

use super::Session;
use super::transaction::State;
use crate::admin::{self, Refusal, Rows, Statement};
use crate::cache::Specimen;
use crate::router::{Outlook, Purpose, Question, Route, Subject};
use crate::sql::Reason;
use crate::wire::request::{self, Request};

impl Session {
    /// Answers one of the console's messages, after the replies to all the requests before it.
    pub(super) async fn converse(&mut self, request: Request<'_>) -> io::Result<()> {
        if !self.protocol.can_queue_reply(request) {
            if self.protocol.backend.is_in_batch() {
                request::flush(&mut self.protocol.backend.outbox.tail);
            }
            self.await_replies().await?;
        }
        if self.protocol.backend.is_skipping() || self.protocol.client.console.is_refusing() {
            return Ok(());
        }
        let outcome = match self.protocol.client.console.sql_to_run(request) {
            Some(sql) => Some(self.run_admin(&sql).await?),
            None => None,
        };
        Ok(self.protocol.answer_for_console(request, outcome)?)
    }

    async fn run_admin(&mut self, sql: &[u8]) -> io::Result<Result<Rows, Refusal>> {
        Ok(match Statement::parse(sql) {
            Err(refusal) => Err(refusal),
            Ok(Statement::Explain(query)) => Ok(self.explain(query.as_bytes()).await?),
            Ok(statement) => {
                let is_admin = admin::depends_on_role(&statement, &self.router.proxy)
                    && self.is_admin().await?;
                admin::run(statement, &self.router.proxy, is_admin).await
            }
        })
    }

    /// The route that `sql` would take as this session's next simple query.
    async fn explain(&mut self, sql: &[u8]) -> io::Result<Rows> {
        if self.protocol.is_quiet() {
            self.refresh_settings().await?;
        }
        let reason = match self.outlook() {
            Outlook::Closed(reason) => reason,
            Outlook::Unknown => Reason::Protocol,
            Outlook::Open(view) => {
                let question = Question {
                    subject: Subject::Text(sql),
                    purpose: Purpose::Explanation,
                    read_committed: self.protocol.transaction.state != State::Idle
                        || self.protocol.client.settings.last.read_committed,
                };
                let recency = &mut self.protocol.fence.recency;
                let mut decision = self.router.route(&view, recency, question).await;
                if matches!(decision.route, Route::Session(_))
                    && !self
                        .protocol
                        .may_use_lessons(&view.generation.catalog, &self.router.proxy.cache)
                {
                    decision.route = Route::Backend(Reason::Protocol);
                }
                let specimen = str::from_utf8(sql)
                    .ok()
                    .map(|sql| Specimen { sql: sql.into(), asker: view.context.asker.clone() });
                let remedy = match &decision.route {
                    Route::Backend(reason) => {
                        admin::remedy(&self.router.proxy, reason, specimen).await
                    }
                    _ => None,
                };
                return Ok(admin::explain(
                    &decision,
                    Some(&view.generation.graph),
                    remedy.as_deref(),
                ));
            }
        };
        let remedy = reason.remedy();
        Ok(admin::explain(&Route::Backend(reason).into(), None, remedy.as_deref()))
    }

    /// Whether the session's current role may administer the cache.
    async fn is_admin(&mut self) -> io::Result<bool> {
        if self.protocol.is_quiet()
            && self.protocol.transaction.state != State::Failed
            && self.protocol.client.settings.is_in_doubt()
        {
            self.read_settings().await?;
        }
        let (config, settings) = (self.router.proxy.config(), &self.protocol.client.settings);
        Ok(settings.last.is_superuser
            || settings.role() == config.backend.user
            || config.admins.iter().any(|admin| admin == settings.role()))
    }
}
