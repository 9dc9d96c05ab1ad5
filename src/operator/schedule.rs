//! When a policy's window closes. Times are whole seconds, as the telemetry is kept.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;

use crate::api::interval::Interval;
use crate::mesh::target::Target;

/// The window being collected: a stretch of time in which the weights did not change.
#[derive(Debug, Clone, PartialEq)]
pub struct OpenWindow {
    start: i64,
    pub targets: Vec<Target>,
}

impl OpenWindow {
    /// Opens a window once `targets`, first seen at `now`, have had time to reach every proxy.
    pub fn after_change(targets: Vec<Target>, now: Timestamp, propagation: Duration) -> Self {
        Self { start: (seconds(now) + propagation.as_secs_f64()).ceil() as i64, targets }
    }

    /// The window that follows `period` when nothing was written.
    pub fn following(period: &Range<i64>, targets: Vec<Target>) -> Self {
        Self { start: period.end, targets }
    }

    /// The period to decide on, or else how long until its last records have had `grace` to arrive.
    /// After a delay, such as an outage, it is the latest period and not the one that was due.
    pub fn close(
        &self,
        length: Interval,
        grace: Duration,
        now: Timestamp,
    ) -> Result<Range<i64>, Duration> {
        let length = length.seconds().ceil() as i64;
        let arrived = seconds(now) - grace.as_secs_f64();
        match (self.start + length) as f64 - arrived {
            wait if wait > 0.0 => Err(Duration::from_secs_f64(wait)),
            _ => Ok(arrived as i64 - length..arrived as i64),
        }
    }
}

fn seconds(time: Timestamp) -> f64 {
    time.as_duration().as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Interval = Interval(Duration::from_secs(60));
    const GRACE: Duration = Duration::from_secs(5);

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn a_window_starts_after_propagation_and_closes_after_the_grace() {
        let window = OpenWindow::after_change(Vec::new(), at(100), Duration::from_millis(9500));
        assert_eq!(window.close(MINUTE, GRACE, at(174)), Err(Duration::from_secs(1)));
        assert_eq!(window.close(MINUTE, GRACE, at(175)), Ok(110..170));
    }

    #[test]
    fn after_a_hold_the_windows_abut() {
        let window = OpenWindow::following(&(110..170), Vec::new());
        assert_eq!(window.close(MINUTE, GRACE, at(235)), Ok(170..230));
    }

    #[test]
    fn after_an_outage_the_latest_period_is_decided_on() {
        let window = OpenWindow::following(&(110..170), Vec::new());
        assert_eq!(window.close(MINUTE, GRACE, at(1005)), Ok(940..1000));
    }
}
