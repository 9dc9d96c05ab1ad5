//! What keeps the operator's loops going.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio_util::task::AbortOnDropHandle;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The pauses between attempts. They start at a quarter to half a second and double, up to ten.
pub struct Backoff(backon::ExponentialBackoff);

impl Default for Backoff {
    fn default() -> Self {
        // Jitter adds up to as much again.
        let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(250));
        Self(pauses.with_max_delay(LONGEST_PAUSE / 2).with_jitter().without_max_times().build())
    }
}

impl Backoff {
    pub fn pause(&mut self) -> Duration {
        self.0.next().unwrap_or(LONGEST_PAUSE)
    }
}

/// Runs what `start` returns, and starts it again after each panic. Otherwise the replica would
/// pass its probes while it acts on what it knew then. Dropping this ends the task.
pub async fn supervised<F>(what: &str, start: impl Fn() -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut backoff = Backoff::default();
    while let Err(error) = AbortOnDropHandle::new(tokio::spawn(start())).await
        && error.is_panic()
    {
        tracing::error!(%error, "the task that follows {what} failed; restarting it");
        tokio::time::sleep(backoff.pause()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_from_a_quarter_second_to_at_most_ten() {
        let mut backoff = Backoff::default();
        for least in [0.25, 0.5, 1.0, 2.0, 4.0, 5.0, 5.0] {
            let pause = backoff.pause().as_secs_f64();
            assert!((least..=2.0 * least).contains(&pause), "{pause} s for {least} s");
        }
    }
}
