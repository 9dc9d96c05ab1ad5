//! Linux's CFS bandwidth control: so much CPU time in each period, and then none.

const PERIOD_SECONDS: f64 = 0.1;
/// Less CPU time than this is rounding, and must not wait for another period.
const DUST_SECONDS: f64 = 1e-9;

#[derive(Debug, Clone, Copy)]
pub(super) struct Quota {
    per_period: f64,
    left: f64,
    period_end: f64,
}

impl Quota {
    pub fn new(cores: f64, now: f64) -> Self {
        let per_period = cores * PERIOD_SECONDS;
        Self { per_period, left: per_period, period_end: now + PERIOD_SECONDS }
    }

    /// The CPU time that `running` threads get between two moments.
    pub fn spend(&mut self, from: f64, to: f64, running: f64) -> f64 {
        let first = self.left.min((to.min(self.period_end) - from) * running);
        self.left -= first;
        if to < self.period_end {
            return first;
        }
        let whole = ((to - self.period_end) / PERIOD_SECONDS).floor();
        let last_start = self.period_end + whole * PERIOD_SECONDS;
        let last = self.per_period.min((to - last_start).max(0.0) * running);
        (self.left, self.period_end) = (self.per_period - last, last_start + PERIOD_SECONDS);
        first + whole * self.in_a_period(running) + last
    }

    /// When `running` threads that start at `from` have had `cpu` seconds.
    pub fn reached(&self, from: f64, cpu: f64, running: f64) -> f64 {
        let rest = cpu - self.left.min((self.period_end - from) * running);
        if rest <= DUST_SECONDS {
            return from + cpu / running;
        }
        let each = self.in_a_period(running);
        let whole = ((rest - DUST_SECONDS) / each).floor();
        self.period_end + whole * PERIOD_SECONDS + (rest - whole * each) / running
    }

    fn in_a_period(&self, running: f64) -> f64 {
        self.per_period.min(PERIOD_SECONDS * running)
    }
}
