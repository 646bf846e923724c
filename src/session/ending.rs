//! How a session ends: the last replies, the error that says why, and what becomes of its connection.

use std::io;
use std::time::Duration;

use super::Session;
use super::protocol::Protocol;
use crate::wire::frame::Malformed;
use crate::wire::{Outbox, Report, request};

/// How long the last messages of a session may take to leave.
const FAREWELL: Duration = Duration::from_secs(10);

impl Session {
    /// Serves the client until either side closes.
    pub async fn run(&mut self) -> io::Result<()> {
        let result = self.serve().await;
        let cause = result.as_ref().err().and_then(io::Error::get_ref);
        let report = if cause.is_some_and(<dyn std::error::Error + Send + Sync>::is::<Malformed>) {
            // The requests before the damaged one still get their replies.
            Box::pin(self.finish()).await;
            Some(Report::fatal("08P01", "invalid message format"))
        } else if self.member.is_killed() {
            Box::pin(self.stop_backend()).await;
            // An error in the middle of another message would be read as a part of that.
            let is_between_messages = self.backend.as_ref().is_none_or(|it| it.peer.passing == 0);
            is_between_messages.then(|| {
                Report::fatal("57P01", "terminating connection due to administrator command")
            })
        } else {
            let message = "terminating connection because accache is shutting down";
            (self.is_idle() && self.router.proxy.is_draining())
                .then(|| Report::fatal("57P01", message))
        };
        if let Some(report) = report {
            report.put(&mut self.protocol.client.outbox.tail);
        }
        Box::pin(self.say_farewell()).await;
        match result {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            other => other,
        }
    }

    /// Has the client told why its session ends, and returns the error that ends it.
    pub(super) fn end_with(&mut self, state: &str, message: &str) -> io::Error {
        Report::fatal(state, message).put(&mut self.protocol.client.outbox.tail);
        io::Error::other(message.to_owned())
    }

    /// Cancels what the backend is running for a session that has been killed, and sends it nothing more.
    async fn stop_backend(&mut self) {
        self.protocol.backend.outbox = Outbox::default();
        if let Some(key) = self.member.aim_cancel().filter(|_| !self.protocol.pipeline.is_empty()) {
            let _ = tokio::time::timeout(FAREWELL, self.router.proxy.config().backend.cancel(&key))
                .await;
        }
    }

    /// Tells the backend that no further request will come, and waits for its last replies. A pooled
    /// connection stays open if those requests are complete.
    pub(super) async fn finish(&mut self) {
        let Some(backend) = &mut self.backend else { return };
        let is_complete = !self.protocol.backend.is_in_batch()
            && !self.protocol.backend.is_copying()
            && self.client.passing == 0;
        if self.tenancy.is_none() || !is_complete {
            backend.peer.close_after_writing();
        }
        if self.protocol.backend.is_in_batch() && self.client.passing == 0 {
            request::flush(&mut self.protocol.backend.outbox.tail);
        }
        (self.protocol.backend.keepalive, self.protocol.client.deferred.parses_due) = (None, None);
        while (!self.protocol.pipeline.is_empty() || self.protocol.fence.holds_replies())
            && self.turn().await.is_ok()
        {}
        if is_complete {
            self.leave_pool().await;
        }
    }

    /// Gives each side the other's last words: a Terminate, or the error that ends the session.
    async fn say_farewell(&mut self) {
        let Protocol { client, backend, fence, .. } = &mut self.protocol;
        fence.give_up(&self.router.proxy.cache.freshness);
        let to_backend = async {
            let Some(connection) = &mut self.backend else { return Ok(()) };
            connection.peer.flush(&mut backend.outbox).await
        };
        let both = async { tokio::join!(self.client.flush(&mut client.outbox), to_backend) };
        let _ = tokio::time::timeout(FAREWELL, both).await;
        // What is left of a pooled session cannot be shared. Closing it rolls its transaction back.
        if let Some(connection) = self.backend.take().filter(|_| self.tenancy.is_some()) {
            self.router.proxy.pool.abandon(connection);
        }
    }
}
