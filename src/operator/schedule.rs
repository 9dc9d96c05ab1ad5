//! When a policy's window closes. Times are whole seconds, as the telemetry is kept.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;

use crate::api::interval::Interval;
use crate::api::row::Row;
use crate::api::target::TargetRef;
use crate::mesh::adoption::Adoption;
use crate::mesh::target::Target;

/// The window being collected: a stretch of time in which only the reflex changed the weights.
#[derive(Debug, Clone, PartialEq)]
pub struct OpenWindow {
    start: i64,
    pub targets: Vec<Target>,
    /// Those whose weights someone else changed just before it.
    pub edited: Vec<TargetRef>,
}

impl OpenWindow {
    /// Opens a window once `targets`, first seen at `now`, have had time to reach every proxy.
    pub fn after_change(targets: Vec<Target>, now: Timestamp, propagation: Duration) -> Self {
        let start = (seconds(now) + propagation.as_secs_f64()).ceil() as i64;
        Self { start, targets, edited: Vec::new() }
    }

    /// This window, in place of one that was cut short by a change that was not ours.
    pub fn replacing(mut self, old: Option<Self>) -> Self {
        let Some(old) = old else { return self };
        for new in &self.targets {
            let reference = reference(new);
            let was = old.targets.iter().find(|old| (old.kind, &old.name) == (new.kind, &new.name));
            if old.edited.contains(&reference) || was.is_some_and(|was| was.rows() != new.rows()) {
                self.edited.push(reference);
            }
        }
        self
    }

    /// Whether it can stay open under `targets`. In a whole mesh Services come and go all the time,
    /// and one without weights changes no split.
    pub fn suits(&self, targets: &[Target], adoption: &Adoption) -> bool {
        let is_listed = |it: &Target| {
            !adoption.services.contains_key(&it.name)
                && targets.iter().any(|new| new.name == it.name)
        };
        let counts = |it: &&Target| !it.rows().is_empty() || is_listed(it);
        self.targets.iter().filter(counts).eq(targets.iter().filter(counts))
    }

    /// Keeps it open although the reflex has given `written` their part of `rows`.
    pub fn allow_for(&mut self, written: &[TargetRef], rows: &[Row]) {
        for target in self.targets.iter_mut().filter(|target| written.contains(&reference(target)))
        {
            *target = target.with_rows(|old| rows.iter().find(|new| new.is_same_as(old)).cloned());
        }
    }

    /// Whether `period` is a part of it.
    pub fn holds(&self, period: &Range<i64>) -> bool {
        self.start <= period.start
    }

    /// The window that follows `period` when nothing was written.
    pub fn following(period: &Range<i64>, targets: Vec<Target>) -> Self {
        Self { start: period.end, targets, edited: Vec::new() }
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

fn reference(target: &Target) -> TargetRef {
    TargetRef { kind: target.kind, name: target.name.clone() }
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
