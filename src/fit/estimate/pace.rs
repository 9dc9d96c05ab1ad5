//! How fast a request advances in a pod that holds others.

/// With more requests than this, a pod's cores are taken to be all busy or never so.
const LARGEST_TABLE: usize = 256;

/// The pace of each of `n` requests, where 1 is that of a request alone.
///
/// They spend a share of their time on the cores and the rest waiting, which is a closed network
/// of product form. With no waiting, the pace is the processor share of the thesis's 4.15.
#[derive(Debug, Clone)]
pub(crate) struct Pace {
    /// The requests that keep the cores full.
    room: f64,
    /// By the number of requests, from none.
    table: Vec<f64>,
}

impl Pace {
    /// Nothing slows a request down.
    pub const FULL: Self = Self { room: f64::INFINITY, table: Vec::new() };

    /// For a pod of `cores` that holds up to `most` requests, a `share` of whose time is work.
    pub fn new(cores: f64, share: f64, most: usize) -> Self {
        let is_mixed = 0.0 < share && share < 1.0;
        let counts = (0..=most.min(LARGEST_TABLE)).filter(|_| is_mixed);
        let pace = |count: usize| match count as f64 {
            requests if requests <= cores => 1.0,
            requests => busy_cores(count, cores, share) / (share * requests),
        };
        Self { room: cores / share, table: counts.map(pace).collect() }
    }

    pub fn among(&self, requests: usize) -> f64 {
        self.table.get(requests).copied().unwrap_or_else(|| (self.room / requests as f64).min(1.0))
    }
}

/// The mean of the busy cores, over the ways in which `requests` divide between work and waiting.
fn busy_cores(requests: usize, cores: f64, share: f64) -> f64 {
    let odds = share / (1.0 - share);
    let (mut weight, mut total, mut busy) = (1.0, 1.0, 0.0);
    for working in 1..=requests {
        let used = cores.min(working as f64);
        weight *= odds * (requests + 1 - working) as f64 / used;
        (total, busy) = (total + weight, busy + weight * used);
        (weight, busy, total) = (weight / total, busy / total, 1.0);
    }
    busy
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    #[test]
    fn one_core_agrees_with_mean_value_analysis() {
        let (work, wait) = (0.3, 0.7);
        let (pace, mut queue) = (Pace::new(1.0, work, 40), 0.0);
        for requests in 1..=40 {
            let at_the_core = work * (1.0 + queue);
            queue = f64::from(requests) * at_the_core / (at_the_core + wait);
            let expected = (at_the_core + wait).recip();
            assert_relative_eq!(pace.among(requests as usize), expected, max_relative = 1e-9);
        }
    }

    #[test]
    fn all_work_is_the_processor_share_and_none_is_no_slowdown() {
        assert_eq!([2, 8].map(|count| Pace::new(4.0, 1.0, 8).among(count)), [1.0, 0.5]);
        assert_eq!(Pace::new(4.0, 0.0, 8).among(1_000), 1.0);
    }
}
