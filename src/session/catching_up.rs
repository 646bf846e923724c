//! The waits for settings: giving the backend those of the client, learning lessons, and reading them.
//!
//! The client's next statement is sent only once the backend has confirmed its settings. If it were sent
//! along, and a cancel request ended `SET ROLE`, it would run as the role that has logged in.

use std::io;

use super::Session;
use super::lessons::Topic;
use super::protocol::Protocol;
use super::study::Wish;
use crate::router::Outlook;
use crate::sql::session::Assigned;
use crate::wire::request::Request;

/// Only a cancel request or a timeout should keep the backend from taking settings that it took before.
const TRIES: usize = 3;

impl Session {
    /// Gives the connection these settings. Returns whether it has taken them.
    async fn assign(&mut self, wanted: &Assigned) -> io::Result<bool> {
        for _ in 0..TRIES {
            if !self.protocol.start_assignment(wanted) {
                return Ok(true);
            }
            self.await_replies().await?;
            if self.protocol.end_assignment(wanted) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives the connection the settings that the client has outside its current block.
    pub(super) async fn assign_base(&mut self) -> io::Result<()> {
        if self.protocol.client.deferred.settings {
            if !self.assign(&self.protocol.client.assignments.base.clone()).await? {
                return Err(self.refuse_settings());
            }
            self.protocol.client.deferred.settings = false;
            self.protocol.tell_reports();
        }
        Ok(())
    }

    /// Gives the connection all the client's settings, ahead of the batch that `first` begins.
    pub(super) async fn assign_all(&mut self, first: Request<'_>) -> io::Result<()> {
        self.assign_base().await?;
        if self.protocol.client.assignments.block.is_some() {
            self.step(|protocol, _| protocol.catch_up_to_block(first));
            self.await_replies().await?;
            // If one of the block's statements has failed, the backend refuses all that follows by itself.
            if !self.protocol.transaction.is_on_backend() {
                return Err(self.refuse_settings());
            }
            self.protocol.tell_reports();
        }
        Ok(())
    }

    fn refuse_settings(&mut self) -> io::Error {
        self.end_with(
            "08006",
            "the backend has refused a SET that accache had confirmed; connect again",
        )
    }

    /// Has the backend teach a lesson, and returns whether it has. The backend must be quiet.
    pub(super) async fn learn(&mut self, wish: &Wish) -> io::Result<bool> {
        if !self.get_backend().await? || !self.assign(&wish.assigned).await? {
            return Ok(false);
        }
        self.step(|protocol, around| protocol.start_study(wish, around));
        self.await_replies().await?;
        Ok(self.step(|protocol, around| protocol.end_study(wish, around)))
    }

    /// Finds the settings out, from a lesson or from the backend, which must be quiet.
    pub(super) async fn read_settings(&mut self) -> io::Result<()> {
        if self.step(Protocol::recall_settings) || !self.get_backend().await? {
            return Ok(());
        }
        let assignments = &self.protocol.client.assignments;
        if assignments.block.is_some() {
            self.learn(&Wish::new(assignments.current().clone(), Topic::State)).await?;
            self.step(Protocol::recall_settings);
        } else if !self.step(Protocol::recall_settings) {
            self.assign_base().await?;
            self.step(Protocol::ask_for_settings);
            self.await_replies().await?;
        }
        Ok(())
    }

    /// Finds the settings out if they are in doubt. The backend must be quiet.
    pub(super) async fn refresh_settings(&mut self) -> io::Result<()> {
        // The first answer may only show that there is a temporary schema to ask about.
        for _ in 0..2 {
            if matches!(self.outlook(), Outlook::Unknown) {
                self.read_settings().await?;
            }
        }
        Ok(())
    }
}
