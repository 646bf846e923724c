//! The judge: every state that each subject has had, and which of them a read may show.
//!
//! A state lasts from one write until another. Of two writes to one bank we know the order; of two
//! to different banks only if one had returned before the other was sent. A read is wrong if it
//! shows a state although it must reflect the write that ended it.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

/// The states kept of each subject. An answer that is older still counts as never committed.
const KEPT: usize = 2000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Off,
    Eventual,
    Session,
    Strong,
}

impl Level {
    pub const ALL: [Self; 4] = [Self::Off, Self::Eventual, Self::Session, Self::Strong];

    pub fn name(self) -> &'static str {
        ["off", "eventual", "session", "strong"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// A join over cached tables.
    Branch(usize),
    /// A row of an uncached table, which every write to its bank changes.
    Journal(usize),
    /// The row of a bank's own watched table, which changes seldom enough for replies to be kept.
    Bulletin(usize),
}

#[derive(Debug)]
struct Write {
    bank: usize,
    proxied: bool,
    durable: bool,
    sent: Instant,
    returned: OnceLock<Instant>,
}

impl Write {
    fn returned_before(&self, moment: Instant) -> bool {
        self.returned.get().is_some_and(|&returned| returned < moment)
    }

    /// Whether every state that reflects `other` reflects this write too.
    fn comes_with(&self, other: &Self) -> bool {
        if self.bank == other.bank {
            self.sent <= other.sent
        } else {
            self.returned_before(other.sent)
        }
    }
}

#[derive(Debug, Clone, Default)]
struct Span {
    from: Option<Arc<Write>>,
    until: Option<Arc<Write>>,
}

impl Span {
    fn ends_before(&self, other: &Self) -> bool {
        self.until.as_ref().zip(other.from.as_ref()).is_some_and(|(end, to)| end.comes_with(to))
    }
}

type States = VecDeque<(String, Span)>;

pub struct Ledger(Mutex<HashMap<Subject, States>>);

impl Ledger {
    pub fn new(answers: impl Iterator<Item = (Subject, String)>) -> Self {
        let first = |(subject, answer)| (subject, [(answer, Span::default())].into());
        Self(Mutex::new(answers.map(first).collect()))
    }

    /// Records the write that `run` commits, after which the bank gives `answers`.
    pub fn commit(
        &self,
        bank: usize,
        answers: Vec<(Subject, String)>,
        proxied: bool,
        durable: bool,
        run: impl FnOnce(),
    ) {
        let write =
            Write { bank, proxied, durable, sent: Instant::now(), returned: OnceLock::new() };
        let write = Arc::new(write);
        for (subject, answer) in answers {
            let mut subjects = self.0.lock().unwrap();
            let states = subjects.get_mut(&subject).unwrap();
            if let Some((_, span)) = states.back_mut().filter(|(last, _)| *last != answer) {
                span.until = Some(Arc::clone(&write));
                states.push_back((answer, Span { from: Some(Arc::clone(&write)), until: None }));
                states.drain(..states.len().saturating_sub(KEPT));
            }
        }
        run();
        write.returned.set(Instant::now()).unwrap();
    }

    /// When `subject` gave this answer, earliest first.
    fn spans(&self, subject: Subject, answer: &str) -> Vec<Span> {
        let subjects = self.0.lock().unwrap();
        let same = subjects[&subject].iter().filter(|(known, _)| known == answer);
        same.map(|(_, span)| span.clone()).collect()
    }
}

/// One connection.
pub struct Reader {
    level: Level,
    max_staleness: Duration,
    /// For each bank, the last durable write that it has seen.
    seen: HashMap<usize, Arc<Write>>,
}

impl Reader {
    pub fn new(level: Level, max_staleness: Duration) -> Self {
        Self { level, max_staleness, seen: HashMap::new() }
    }

    /// Why a read that was `sent` then must reflect `write`, if it must.
    fn duty(&self, write: &Write, sent: Instant) -> Option<&'static str> {
        let returned = write.returned_before(sent);
        let late = write.returned.get().is_some_and(|&then| then + self.max_staleness < sent);
        match self.level {
            _ if late && write.durable => Some("is older than max_staleness"),
            Level::Eventual => None,
            Level::Off if returned => Some("had returned"),
            Level::Strong if returned && write.durable => Some("was durable and had returned"),
            _ if returned && write.proxied => Some("this proxy had acknowledged"),
            _ => (self.seen.values().any(|seen| write.comes_with(seen)))
                .then_some("this connection had already seen"),
        }
    }

    /// Judges the rows of one query, which has just returned.
    pub fn judge(
        &mut self,
        ledger: &Ledger,
        sent: Instant,
        answers: &[(Subject, String)],
    ) -> Result<(), String> {
        let mut possible = Vec::new();
        for (subject, answer) in answers {
            let mut spans = ledger.spans(*subject, answer);
            let duty = |span: &Span| self.duty(span.until.as_ref()?, sent);
            let last = spans.last().ok_or(format!("{subject:?} was never {answer:?}"))?;
            if let Some(why) = duty(last).filter(|_| spans.iter().all(|it| duty(it).is_some())) {
                return Err(format!("{subject:?} = {answer:?} lacks a write that {why}: {last:?}"));
            }
            spans.retain(|span| duty(span).is_none());
            possible.push(spans);
        }
        if let [first, second] = &possible[..] {
            let meets = |a: &Span| second.iter().any(|b| !a.ends_before(b) && !b.ends_before(a));
            if !first.iter().any(meets) {
                return Err(format!("{answers:?} were never so at once: {possible:?}"));
            }
        }
        let shown = possible.into_iter().filter_map(|mut spans| spans.swap_remove(0).from);
        for write in shown.filter(|write| write.durable) {
            if self.seen.get(&write.bank).is_none_or(|seen| seen.sent < write.sent) {
                self.seen.insert(write.bank, write);
            }
        }
        Ok(())
    }
}
