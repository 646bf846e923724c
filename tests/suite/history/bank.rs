//! The data: banks with branches, accounts and owners, and a model of each bank.
//!
//! One writer has each bank to itself, so it knows every state that the bank goes through. No write
//! touches a branch's own row: the cache has to find out by itself which joins have changed.

use super::ledger::Subject;

pub const BANKS: usize = 10;
pub const BRANCHES: usize = 3;
const ACCOUNTS: usize = 8;
const OWNERS: usize = 8;

pub const SCHEMA: &str = "
    CREATE TABLE branch (id int PRIMARY KEY);
    CREATE TABLE owner (id int PRIMARY KEY, revision int);
    CREATE TABLE account (id int PRIMARY KEY, branch_id int, owner_id int, balance int);
    CREATE INDEX ON account (branch_id);
    CREATE TABLE journal (bank int PRIMARY KEY, writes int);";

pub const GROUP: &str = r#"
    [[group]]
    fill = ["branch.id"]
    rcc = ["branch.id -> account.branch_id", "account.owner_id -> owner.id"]"#;

/// The query with one row for each of `subjects`, which are a journal, or branches in order.
pub fn question(subjects: &[Subject]) -> String {
    let mut ids = Vec::new();
    for subject in subjects {
        match subject {
            Subject::Journal(bank) => {
                return format!("SELECT writes FROM journal WHERE bank = {bank}");
            }
            Subject::Branch(id) => ids.push(id.to_string()),
        }
    }
    format!(
        "SELECT sum(a.balance), array_agg(a.id ORDER BY a.id), array_agg(o.revision ORDER BY a.id) \
         FROM branch b JOIN account a ON a.branch_id = b.id JOIN owner o ON o.id = a.owner_id \
         WHERE b.id IN ({}) GROUP BY b.id ORDER BY b.id",
        ids.join(", ")
    )
}

#[derive(Clone, Copy)]
struct Account {
    id: usize,
    branch: usize,
    owner: usize,
    balance: i32,
}

impl Account {
    fn insert(self) -> String {
        let Self { id, branch, owner, balance } = self;
        format!("INSERT INTO account VALUES ({id}, {branch}, {owner}, {balance})")
    }
}

#[derive(Clone)]
pub struct Bank {
    pub number: usize,
    writes: usize,
    /// The first of each branch never leaves it.
    accounts: [Account; ACCOUNTS],
    revisions: [usize; OWNERS],
}

impl Bank {
    pub fn new(number: usize) -> Self {
        let accounts = std::array::from_fn(|at| Account {
            id: at * BANKS + number,
            branch: number * BRANCHES + at % BRANCHES,
            owner: number * OWNERS + at % OWNERS,
            balance: 1000,
        });
        Self { number, writes: 0, accounts, revisions: [0; OWNERS] }
    }

    fn branches(&self) -> std::ops::Range<usize> {
        self.number * BRANCHES..(self.number + 1) * BRANCHES
    }

    fn owners(&self) -> std::ops::Range<usize> {
        self.number * OWNERS..(self.number + 1) * OWNERS
    }

    /// The statements that create a new bank.
    pub fn rows(&self) -> String {
        let branches = self.branches().map(|id| format!("INSERT INTO branch VALUES ({id})"));
        let owners = self.owners().map(|id| format!("INSERT INTO owner VALUES ({id}, 0)"));
        let journal = format!("INSERT INTO journal VALUES ({}, 0)", self.number);
        let all = branches.chain(owners).chain(self.accounts.map(Account::insert)).chain([journal]);
        all.map(|statement| statement + ";").collect()
    }

    /// Changes the model at random, and returns the statements that do the same.
    pub fn change(&mut self) -> String {
        self.writes += 1;
        let (branches, owners) = (self.branches(), self.owners());
        let fresh_id = (ACCOUNTS + self.writes) * BANKS + self.number;
        let account = &mut self.accounts[fastrand::usize(BRANCHES..ACCOUNTS)];
        let id = account.id;
        let set = |column, value| format!("UPDATE account SET {column} = {value} WHERE id = {id}");
        let change = match fastrand::u8(..20) {
            0..4 => {
                account.branch = fastrand::usize(branches);
                set("branch_id", account.branch)
            }
            // The new owner may not be cached, and is then pending.
            4..6 => {
                account.owner = fastrand::usize(owners);
                set("owner_id", account.owner)
            }
            6 => {
                account.id = fresh_id;
                set("id", fresh_id)
            }
            7 => {
                (account.id, account.branch) = (fresh_id, fastrand::usize(branches));
                format!("DELETE FROM account WHERE id = {id}; {}", account.insert())
            }
            8..11 => {
                let owner = fastrand::usize(owners);
                self.revisions[owner % OWNERS] = self.writes;
                format!("UPDATE owner SET revision = {} WHERE id = {owner}", self.writes)
            }
            _ => {
                let amount = fastrand::i32(1..1000);
                let pay = |amount| {
                    let Account { id, balance, .. } =
                        &mut self.accounts[fastrand::usize(..ACCOUNTS)];
                    *balance += amount;
                    format!("UPDATE account SET balance = balance + {amount} WHERE id = {id}")
                };
                [-amount, amount].map(pay).join("; ")
            }
        };
        format!(
            "{change}; UPDATE journal SET writes = {} WHERE bank = {}",
            self.writes, self.number
        )
    }

    /// The row that [`question`] must give for each subject of this bank.
    pub fn answers(&self) -> Vec<(Subject, String)> {
        let answer = |branch| {
            let mut held: Vec<_> = self.accounts.iter().filter(|it| it.branch == branch).collect();
            held.sort_by_key(|account| account.id);
            let list = |part: &dyn Fn(&Account) -> usize| {
                held.iter().map(|account| part(account).to_string()).collect::<Vec<_>>().join(",")
            };
            let sum: i32 = held.iter().map(|account| account.balance).sum();
            let (ids, revisions) =
                (list(&|it| it.id), list(&|it| self.revisions[it.owner % OWNERS]));
            (Subject::Branch(branch), format!("{sum} {{{ids}}} {{{revisions}}}"))
        };
        let journal = (Subject::Journal(self.number), self.writes.to_string());
        self.branches().map(answer).chain([journal]).collect()
    }
}
