//! The session's transaction, as far as the replies so far show it.

use crate::cache::GenerationId;
use crate::sql::{Begin, Control, Does, Effect, Targets};
use crate::wire::reply::Status;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    /// Outside a transaction block.
    #[default]
    Idle,
    /// The client is in a block whose `BEGIN` was answered here. The backend gets it ahead of the
    /// first relayed statement, and never if all the block's statements hit.
    Deferred(Begin),
    Open,
    Failed,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Isolation {
    /// The backend must be asked.
    #[default]
    Unknown,
    ReadCommitted,
    Stricter,
}

impl Isolation {
    pub fn of(is_read_committed: Option<bool>) -> Self {
        match is_read_committed {
            None => Self::Unknown,
            Some(true) => Self::ReadCommitted,
            Some(false) => Self::Stricter,
        }
    }
}

#[derive(Default)]
pub struct Transaction {
    pub state: State,
    /// The isolation level of the block that is open on the backend.
    pub isolation: Isolation,
    /// What the backend has done in it. Outside a block, that is what the current batch has done.
    pub done: Does,
    /// If `done` has a write: the tables that its statements name as written, unless one of them may
    /// have done more than that.
    targets: Option<Targets>,
    /// Whether it has run DDL, be it only on temporary objects.
    pub has_ddl: bool,
    /// The generation by whose catalog its first statement was judged.
    judged_under: Option<GenerationId>,
}

impl Transaction {
    /// The status that the client knows.
    pub fn status(&self) -> Status {
        match self.state {
            State::Idle => Status::Idle,
            State::Deferred(_) | State::Open => Status::InBlock,
            State::Failed => Status::Failed,
        }
    }

    /// Whether the backend is inside a transaction block.
    pub fn is_on_backend(&self) -> bool {
        matches!(self.state, State::Open | State::Failed)
    }

    /// The `BEGIN` that the backend has yet to get.
    pub fn deferred(&self) -> Option<Begin> {
        if let State::Deferred(begin) = self.state { Some(begin) } else { None }
    }

    /// Records whether a batch that was answered here has left a block of its own open.
    pub fn set_deferred(&mut self, begin: Option<Begin>) {
        if !self.is_on_backend() {
            self.state = begin.map_or(State::Idle, State::Deferred);
        }
    }

    pub fn has_written(&self) -> bool {
        self.done.contains(Does::WRITE)
    }

    /// Whether no query of this transaction can hit, whatever it reads. The cache lacks its writes, and
    /// its snapshot.
    pub fn bars_hits(&self) -> bool {
        self.state == State::Failed
            || (self.has_written() && self.targets.is_none())
            || self.isolation == Isolation::Stricter
    }

    /// What it has written, if that is known. Under a later generation than its first it is not, since
    /// a statement that passed for a plain read may have met a function that the catalog then lacked.
    pub fn targets_under(&self, generation: GenerationId) -> Option<&Targets> {
        self.targets
            .as_ref()
            .filter(|_| self.has_written() && self.judged_under == Some(generation))
    }

    /// Notes that the backend says it has written, which may be by a statement that passed for a read.
    pub fn confirm_write(&mut self) {
        if !self.has_written() {
            (self.done, self.targets) = (self.done | Does::WRITE, None);
        }
    }

    /// Notes the generation under which one of its statements has ended.
    pub fn note_generation(&mut self, generation: GenerationId) {
        self.judged_under.get_or_insert(generation);
    }

    /// Takes in a statement that has ended, well or not, and has done `does`. `by_default` is whether
    /// a plain `BEGIN` is READ COMMITTED in this session, if that is known.
    pub fn complete(&mut self, effect: &Effect, does: Does, by_default: Option<bool>) {
        // A return to a savepoint takes no target away, which costs only hits.
        if does.contains(Does::WRITE) {
            self.targets = effect.add_targets(self.has_written(), self.targets.as_ref());
        }
        self.done |= does;
        match effect.control {
            // After a query or a `SET` in the same batch, a `BEGIN` takes over their transaction.
            Some(Control::Begin(begin))
                if !self.is_on_backend()
                    && !self.done.intersects(Does::READ | Does::SET | Does::END) =>
            {
                self.isolation = Isolation::of(begin.read_committed.or(by_default));
            }
            Some(Control::Chain) => {}
            _ if does.intersects(Does::BEGIN | Does::SET | Does::END) => {
                self.isolation = Isolation::Unknown;
            }
            _ => {}
        }
    }

    /// Takes in the status of the backend's `ReadyForQuery`.
    pub fn ready(&mut self, status: Status) {
        match status {
            Status::InBlock => self.state = State::Open,
            Status::Failed => self.state = State::Failed,
            // While a block is deferred, the backend is idle after each request of our own.
            Status::Idle => {
                let state = self.deferred().map_or(State::Idle, State::Deferred);
                *self = Self { state, ..Self::default() };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::lexer;

    /// The transaction after simple queries, each with the status that the backend then reports.
    fn after(queries: &[(&str, Status)]) -> Transaction {
        let (mut transaction, catalog) =
            (Transaction::default(), crate::catalog::fake::catalog("t: id"));
        for (sql, status) in queries {
            let effect = Effect::of(&lexer::tokens(sql).unwrap(), Some(&catalog));
            transaction.complete(&effect, effect.does, Some(true));
            transaction.ready(*status);
        }
        transaction
    }

    #[test]
    fn a_lock_a_failure_or_a_stricter_level_bars_hits_until_the_end() {
        use Status::{Failed, Idle, InBlock};
        let begin = ("BEGIN", InBlock);
        for (queries, bars) in [
            (&[begin, ("SELECT id FROM t", InBlock)][..], false),
            (&[begin, ("DELETE FROM t", InBlock)], false),
            (&[begin, ("LOCK t", InBlock), ("DELETE FROM t", InBlock)], true),
            (&[begin, ("DELETE FROM t; SELECT unseen()", InBlock)], true),
            (&[begin, ("TABLE t FOR UPDATE; DELETE FROM t", InBlock)], true),
            (&[begin, ("LOCK t", InBlock), ("COMMIT", Idle)], false),
            (&[begin, ("SELECT id FROM t", Failed)], true),
            (&[("BEGIN ISOLATION LEVEL SERIALIZABLE", InBlock)], true),
        ] {
            assert_eq!(after(queries).bars_hits(), bars, "{queries:?}");
        }
    }

    #[test]
    fn a_set_makes_the_isolation_level_unknown() {
        let begin = ("BEGIN", Status::InBlock);
        assert_eq!(after(&[begin]).isolation, Isolation::ReadCommitted);
        let set = ("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", Status::InBlock);
        assert_eq!(after(&[begin, set]).isolation, Isolation::Unknown);
    }

    #[test]
    fn a_deferred_block_outlasts_our_own_requests() {
        let mut transaction = Transaction::default();
        transaction.set_deferred(Some(Begin::default()));
        transaction.ready(Status::Idle);
        assert_eq!((transaction.status(), transaction.is_on_backend()), (Status::InBlock, false));
    }
}
