//! Load shedding.

/// A limit on requests: a token bucket that holds one second's worth, and a cap on those in hand.
#[derive(Debug, Clone, Copy)]
pub(super) struct Gate {
    rate: Option<f64>,
    concurrency: usize,
    /// The tokens that the bucket lacked when it was last `filled`.
    spent: f64,
    filled: f64,
}

impl Gate {
    pub fn new(rate: Option<f64>, concurrency: Option<u32>) -> Self {
        let concurrency = concurrency.map_or(usize::MAX, |most| most as usize);
        Self { rate, concurrency, spent: 0.0, filled: 0.0 }
    }

    pub fn admits(&mut self, now: f64, in_hand: usize) -> bool {
        if in_hand >= self.concurrency {
            return false;
        }
        let Some(rate) = self.rate else { return true };
        self.spent = (self.spent - rate * (now - self.filled)).max(0.0);
        self.filled = now;
        let has_token = self.spent + 1.0 <= rate.max(1.0);
        self.spent += f64::from(has_token);
        has_token
    }
}
