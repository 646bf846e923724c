//! The settings that the client has made, as far as we can make them again.

use crate::sql::session::{Assigned, is_custom};

#[derive(Clone, Default)]
pub struct Assignments {
    pub knowledge: Knowledge,
    /// Those that hold outside the current transaction block.
    pub base: Assigned,
    /// What the block has changed, as long as the backend does not know of the block.
    pub block: Option<Box<BlockChanges>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Knowledge {
    #[default]
    Known,
    /// A relayed statement may have changed them, and they have not been read since.
    Unread,
    /// They have been read, and the session has something that cannot be made again.
    Opaque,
}

#[derive(Clone)]
pub struct BlockChanges {
    current: Assigned,
    /// What a `COMMIT` would leave, which is all but the local changes.
    committed: Assigned,
    /// The statements that have made them.
    pub statements: Vec<String>,
}

/// For how long a change holds.
pub enum Scope {
    /// It is made outside a transaction block.
    Session,
    /// This statement makes it inside a block, beyond which it lasts if that commits.
    Block(String),
    /// This statement makes it until the block ends.
    Local(String),
}

impl Assignments {
    pub fn is_known(&self) -> bool {
        self.knowledge == Knowledge::Known
    }

    pub fn current(&self) -> &Assigned {
        self.block.as_ref().map_or(&self.base, |block| &block.current)
    }

    /// Gives a setting a value, or with `None` resets it.
    pub fn set(&mut self, name: &str, value: Option<&str>, scope: Scope) {
        let (is_local, statement) = match scope {
            Scope::Session => return self.base.set(name, value),
            Scope::Block(statement) => (false, statement),
            Scope::Local(statement) => (true, statement),
        };
        let base = &mut self.base;
        let block = self.block.get_or_insert_with(|| {
            Box::new(BlockChanges {
                current: base.clone(),
                committed: base.clone(),
                statements: Vec::new(),
            })
        });
        // Not even a rollback takes a new custom setting away again.
        if is_custom(name) && !base.has(name) {
            base.set(name, None);
            block.committed.set(name, None);
        }
        block.current.set(name, value);
        if !is_local {
            block.committed.set(name, value);
        }
        block.statements.push(statement);
    }

    pub fn end_block(&mut self, commits: bool) {
        if let Some(block) = self.block.take().filter(|_| commits) {
            self.base = block.committed;
        }
    }

    /// Takes out the block's statements, which the backend is about to run. Whether they last then depends
    /// on what else happens there.
    pub fn hand_over_block(&mut self) -> Vec<String> {
        let Some(block) = self.block.take() else { return Vec::new() };
        if block.committed != self.base {
            self.knowledge = Knowledge::Unread;
        }
        block.statements
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_of_a_block_undoes_what_postgresql_undoes() {
        for (commits, expected) in [(true, [Some("on"), None, None]), (false, [None; 3])] {
            let mut all = Assignments::default();
            all.set("jit", Some("on"), Scope::Block(String::new()));
            all.set("jit", Some("off"), Scope::Local(String::new()));
            all.set("a.b", Some("1"), Scope::Local(String::new()));
            assert_eq!(all.current().get("jit"), Some("off"));
            all.end_block(commits);
            assert_eq!(["jit", "a.b", "role"].map(|name| all.current().get(name)), expected);
            assert!(all.base.has("a.b"));
        }
    }
}
