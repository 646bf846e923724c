//! `CACHE VERIFY`: the invariant, checked against the backend while writes go on.
//!
//! The fill values are read from the backend again, a few at a time, just as a fill reads them. Once
//! the replay has brought those rows to the stream's position, they must equal the store's.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;

use super::audit::{Comparison, Counts, MAX_VIOLATIONS};
use super::verification::{Findings, Stage, Verification};
use super::{STORE_TIMEOUT, Writer};
use crate::cache::Value;
use crate::store::Audit;
use crate::upkeep::command::{SCHEMA_CHANGED, VerifyReply, Violation};
use crate::upkeep::core::Fetched;
use crate::upkeep::job::Purpose;

/// How many fill values are read and compared at a time.
const BATCH: usize = 100;

/// The result of reading some fill values from the backend again.
pub enum Reread {
    Replayed(Fetched),
    /// The rows could not be replayed to the stream's position, and must be read once more.
    Again,
    TooLarge,
    Failed(String),
}

impl Writer<'_> {
    pub(super) async fn begin_verification(&mut self, reply: VerifyReply) {
        if self.verification.is_some() {
            let _ = reply.send(Err("another CACHE VERIFY is running".into()));
            return;
        }
        let index = self.generation.index.read().await;
        let mut open = Vec::new();
        for key in index.graph.key_ids() {
            let roots = index.entries(key).filter(|(_, entry)| entry.root && entry.complete);
            let roots: Vec<_> = roots.map(|(value, _)| (key, value.clone())).collect();
            open.extend(roots.chunks(BATCH).map(<[Value]>::to_vec));
        }
        let (generation, violations) = (self.generation.id, BTreeSet::new());
        self.verification =
            Some(Verification { generation, open, stage: Stage::Idle, violations, reply });
    }

    pub(super) fn receive_reread(&mut self, mut seeds: Vec<Value>, reread: Reread) {
        let Some(Verification { open, stage, .. }) = &mut self.verification else { return };
        *stage = Stage::Idle;
        match reread {
            Reread::Replayed(fetched) => *stage = Stage::Replayed(fetched),
            Reread::Failed(why) => {
                *stage = Stage::Failed(format!("cannot read the backend: {why}"));
            }
            Reread::Again => open.push(seeds),
            Reread::TooLarge if seeds.len() > 1 => {
                open.extend([seeds.split_off(seeds.len() / 2), seeds]);
            }
            Reread::TooLarge => {
                *stage = Stage::Failed(format!("{} has too many rows to verify", seeds[0].1));
            }
        }
    }

    /// Advances the running verification, if there is one, by one stage. The store must have just
    /// committed, so that it matches the index.
    pub(super) async fn verify(&mut self) -> anyhow::Result<()> {
        let Some(mut run) = self.verification.take_if(|run| !matches!(run.stage, Stage::Reading))
        else {
            return Ok(());
        };
        let is_last = matches!(run.stage, Stage::Counting(_));
        run.stage = match std::mem::replace(&mut run.stage, Stage::Reading) {
            _ if run.reply.is_closed() => return Ok(()),
            _ if run.generation != self.generation.id => Stage::Failed(SCHEMA_CHANGED.into()),
            Stage::Idle => {
                if let Some(seeds) =
                    run.open.pop().filter(|_| run.violations.len() < MAX_VIOLATIONS)
                {
                    self.send_job(seeds, Purpose::Verify).map(|()| Stage::Reading)?
                } else {
                    let counts = self.with_index(Counts::of).await;
                    let counting = self.audit(async move |audit| counts.check(&audit).await);
                    counting.await.map_or_else(unreadable, Stage::Counting)
                }
            }
            Stage::Replayed(fetched) => {
                let catalog = Arc::clone(&self.generation.catalog);
                let comparison =
                    self.with_index(|index| Comparison::new(catalog, index, fetched)).await;
                let comparing = self.audit(async move |audit| comparison.check(&audit).await);
                comparing.await.map_or_else(unreadable, Stage::Comparing)
            }
            Stage::Comparing(mut findings) | Stage::Counting(mut findings) => {
                match findings.try_recv() {
                    Err(TryRecvError::Empty) if is_last => Stage::Counting(findings),
                    Err(TryRecvError::Empty) => Stage::Comparing(findings),
                    Err(error) => unreadable(error.into()),
                    Ok(Err(error)) => unreadable(error),
                    Ok(Ok(found)) if is_last => {
                        run.violations.extend(found);
                        let all = run.violations.into_iter().take(MAX_VIOLATIONS).collect();
                        let _ = run.reply.send(Ok(all));
                        return Ok(());
                    }
                    Ok(Ok(found)) => {
                        run.violations.extend(found);
                        Stage::Idle
                    }
                }
            }
            Stage::Failed(why) => {
                let _ = run.reply.send(Err(why));
                return Ok(());
            }
            Stage::Reading => Stage::Reading,
        };
        self.verification = Some(run);
        Ok(())
    }

    /// Runs `check` on a snapshot of the store as it is now. Its time grows with the size of the
    /// tables, so it gets a thread of its own and does not hold up the writer.
    async fn audit(
        &self,
        check: impl AsyncFnOnce(Audit) -> anyhow::Result<Vec<Violation>> + Send + 'static,
    ) -> anyhow::Result<Findings> {
        let connect = Audit::connect(&self.mirror.address, &self.generation.graph);
        let audit = tokio::time::timeout(STORE_TIMEOUT, connect).await??;
        let (runtime, (done, findings)) = (tokio::runtime::Handle::current(), oneshot::channel());
        std::thread::Builder::new().spawn(move || done.send(runtime.block_on(check(audit))))?;
        Ok(findings)
    }
}

#[expect(clippy::needless_pass_by_value, reason = "it maps the error of a result")]
fn unreadable(error: anyhow::Error) -> Stage {
    Stage::Failed(format!("cannot read the store: {error:#}"))
}
