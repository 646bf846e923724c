//! All that changes the configuration of a running proxy, or consults the advisor: reloads, the
//! learner's rounds and requests for remedies. They take turns, so that none undoes another's change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::sync::mpsc;

use super::reload;
use crate::learner::Learner;
use crate::proxy::{Consultation, Proxy, Reload};
use crate::upkeep::Upkeep;

/// The time between two rounds of the learner, and between one that has failed and the next.
const ROUND: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);
/// A round that takes longer has a backend that does not answer.
const PATIENCE: Duration = Duration::from_mins(1);
/// A proxy that does not learn closes the learner's connection when it has been idle for this long.
const LINGER: Duration = Duration::from_secs(10);

pub struct Steering {
    pub learner: Learner,
    pub reloads: mpsc::Receiver<Reload>,
    pub consultations: mpsc::Receiver<Consultation>,
}

impl Steering {
    pub async fn run(&mut self, proxy: &Proxy, upkeep: &Upkeep) {
        let (mut next, mut reported) = (Instant::now(), String::new());
        loop {
            tokio::select! {
                Some(asker) = self.reloads.recv() => {
                    let result = reload::reload(proxy, upkeep, &mut self.learner).await;
                    match &result {
                        Ok(()) => tracing::info!("reloaded the configuration"),
                        Err(error) => tracing::warn!("the configuration stays as it was: {error:#}"),
                    }
                    let _ = asker.send(result);
                    next = Instant::now();
                }
                Some(consultation) = self.consultations.recv() => {
                    self.consult(proxy, consultation).await;
                    if proxy.config().learn.is_none() {
                        next = Instant::now() + LINGER;
                    }
                }
                () = tokio::time::sleep_until(next.into()) => {
                    let pause = match self.learn(proxy, upkeep).await {
                        Ok(pause) => pause,
                        Err(error) => {
                            let why = format!("{error:#}");
                            if std::mem::replace(&mut reported, why.clone()) != why {
                                tracing::info!("learning pauses, and will go on by itself: {why}");
                            }
                            self.learner.disconnect();
                            RETRY
                        }
                    };
                    next = Instant::now() + pause;
                }
            }
        }
    }

    /// Runs a round of the learner, and follows its advice. Returns the time until the next.
    async fn learn(&mut self, proxy: &Proxy, upkeep: &Upkeep) -> anyhow::Result<Duration> {
        if proxy.config().learn.is_none() {
            self.learner.disconnect();
            return Ok(Duration::from_hours(1));
        }
        let round = tokio::time::timeout(PATIENCE, self.learner.round(proxy)).await;
        if let Some(config) = round.context("the backend does not answer")?? {
            let config = Arc::new(config);
            proxy.set_config(Arc::clone(&config));
            upkeep.reconfigure(config);
            proxy.cache.freshness.wants_heartbeat.notify_one();
        }
        Ok(ROUND)
    }

    async fn consult(
        &mut self,
        proxy: &Proxy,
        Consultation { specimens, mut reply }: Consultation,
    ) {
        let remedies = tokio::select! {
            biased;
            () = reply.closed() => return,
            remedies = self.learner.remedies(proxy, &specimens) => remedies,
        };
        match remedies {
            Ok(remedies) => _ = reply.send(remedies),
            Err(error) => tracing::debug!("cannot work out remedies: {error:#}"),
        }
    }
}
