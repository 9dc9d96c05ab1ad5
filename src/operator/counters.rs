//! The counters of the last seconds, summed once a second for all policies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::watch;

use super::metrics::Metrics;
use crate::source::live::Live;
use crate::telemetry::Recent;

/// From a surge until new weights are in force, where records arrive at once: a second to show it,
/// one to the next look, and a push.
const ANSWER_SECONDS: u64 = 3;
/// Records are taken to need this long at least, so that the step's margin does not follow noise.
const LEAST_LAG_SECONDS: u64 = 2;

/// By namespace.
pub type Counters = Arc<BTreeMap<String, Recent>>;

/// Publishes the counters just after each whole second, for as long as it is polled.
pub async fn publish(live: Live, metrics: Arc<Metrics>, to: watch::Sender<Counters>) {
    let mut was_complete = true;
    loop {
        let counters = live.recent().await;
        let gap = counters.values().find_map(|recent| recent.gap.as_ref());
        if let Some(gap) = gap.filter(|_| was_complete) {
            tracing::warn!("the reflex's counters are incomplete: {gap}");
        }
        was_complete = gap.is_none();
        metrics.set_counters_complete(was_complete);
        to.send_replace(Arc::new(counters));
        let past = Duration::from_nanos(Timestamp::now().subsec_nanosecond().unsigned_abs().into());
        tokio::time::sleep(Duration::from_secs(1) - past).await;
    }
}

/// How long the reflex needs to answer a surge. It never sees one in telemetry that is only polled.
pub fn reflex_seconds(recent: Option<&Recent>) -> f64 {
    let lag = |recent: &Recent| (recent.seconds.end - recent.whole_until).max(LEAST_LAG_SECONDS);
    recent.map_or(f64::INFINITY, |recent| (lag(recent) + ANSWER_SECONDS) as f64)
}
