//! A timer for deadlines that are set often and seldom reached.
//!
//! To set a timer that is earlier than all others, tokio wakes its own thread, which takes two
//! system calls. This one stays set between waits. A later deadline does not move it at once, but
//! only when it rings for the earlier one.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    fn poll(&mut self, cx: &mut Context<'_>, due: Instant) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(due)));
        if sleep.deadline() < due {
            ready!(sleep.as_mut().poll(cx));
        }
        if sleep.deadline() != due {
            sleep.as_mut().reset(due);
        }
        sleep.as_mut().poll(cx)
    }

    /// The result of `work`, unless `due` comes first.
    pub async fn before<T>(&mut self, due: Instant, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(result) => Poll::Ready(Some(result)),
            Poll::Pending => self.poll(cx, due).map(|()| None),
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn it_rings_at_the_latest_deadline_whatever_was_set_before() {
        let mut alarm = Alarm::default();
        for (before, now) in [(1, 20), (3_600_000, 5), (0, 0)] {
            let [before, now] = [before, now].map(|ms| Instant::now() + Duration::from_millis(ms));
            alarm.before(before, tokio::task::yield_now()).await;
            assert_eq!(alarm.before(now, pending::<()>()).await, None);
            assert!(Instant::now() >= now);
        }
        assert_eq!(alarm.before(Instant::now(), async { 7 }).await, Some(7));
    }
}
