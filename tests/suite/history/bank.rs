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

/// One write in so many changes its bank's bulletin.
const BULLETIN_EVERY: u8 = 15;

/// Groups that cache the same tables in different ways: by value, whole, by kept replies alone, and not
/// at all. Only the first is used while the graph stays the same.
pub fn groups() -> [String; 4] {
    let bulletins = |parity: std::ops::Range<usize>| {
        let banks = (0..BANKS).filter(|bank| parity.contains(&(bank / 2 % 2)));
        banks.map(|bank| format!("'bulletin_{bank}', ")).collect::<Vec<_>>().concat()
    };
    let [all, even, odd] = [0..2, 0..1, 1..2].map(bulletins);
    let by_value = "fill = ['branch.id']\n\
        rcc = ['branch.id -> account.branch_id', 'account.owner_id -> owner.id']";
    [
        format!("{by_value}\nwatch = [{all}]"),
        format!("whole = [{even}'branch', 'account', 'owner']\nwatch = [{odd}]"),
        format!("whole = [{odd}'branch']\nwatch = [{even}'account', 'owner', 'journal']"),
        format!("{by_value}\nwatch = [{even}]"),
    ]
    .map(|lines| format!("[[group]]\n{lines}"))
}

/// The query with one row for each of `subjects`, which are a journal, a bulletin, or branches in order.
pub fn question(subjects: &[Subject]) -> String {
    let mut ids = Vec::new();
    for subject in subjects {
        match subject {
            Subject::Journal(bank) => {
                return format!("SELECT writes FROM journal WHERE bank = {bank}");
            }
            Subject::Bulletin(bank) => return format!("SELECT max(writes) FROM bulletin_{bank}"),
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
    /// The last write that changed the bulletin.
    bulletin: usize,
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
        Self { number, writes: 0, bulletin: 0, accounts, revisions: [0; OWNERS] }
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
        let bulletin = format!(
            "CREATE TABLE bulletin_{0} (id int PRIMARY KEY, writes int); INSERT INTO bulletin_{0} VALUES (1, 0)",
            self.number
        );
        let accounts = self.accounts.map(Account::insert);
        let all = branches.chain(owners).chain(accounts).chain([journal, bulletin]);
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
        let Self { number, writes, .. } = *self;
        let change =
            format!("{change}; UPDATE journal SET writes = {writes} WHERE bank = {number}");
        if fastrand::u8(..BULLETIN_EVERY) > 0 {
            return change;
        }
        self.bulletin = writes;
        format!("{change}; UPDATE bulletin_{number} SET writes = {writes}")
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
        let bulletin = (Subject::Bulletin(self.number), self.bulletin.to_string());
        self.branches().map(answer).chain([journal, bulletin]).collect()
    }
}
