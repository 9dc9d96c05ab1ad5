//! Percentiles of response time, on grids that widen until they hold them.

use std::ops::Range;
use std::sync::OnceLock;

use super::histogram::{Histogram, STEPS};
use super::pass::{Pass, Scale};
use super::{Application, Stationary};
use crate::model::Real;

/// A grid ends at this multiple of the percentile it is made for.
const HEADROOM: f64 = 1.5;
/// A percentile past the end is sought on grids this many times longer, up to [`MAX_WIDENINGS`].
const WIDENING: f64 = 3.0;
const MAX_WIDENINGS: usize = 24;

/// The response time of a set of nodes.
#[derive(Debug, Clone, Copy)]
pub struct Latency<R> {
    /// The percentile asked for, in seconds.
    pub percentile: R,
    /// The mean of the percentiles in the band just above it, in seconds.
    pub cautious: R,
    /// The mean, in seconds.
    pub mean: R,
}

/// Time grids for one percentile of one application, each longer than the last.
#[derive(Debug)]
pub struct Grid<'a> {
    application: &'a Application,
    expected_seconds: f64,
    scales: [OnceLock<Scale>; MAX_WIDENINGS + 1],
}

/// The response-time distribution of each node under one percentile.
#[derive(Debug)]
pub struct Distributions<R = f64> {
    widenings: usize,
    nodes: Vec<Option<Histogram<R>>>,
}

impl<'a> Grid<'a> {
    /// Grids for a percentile near `expected_seconds`.
    pub fn new(application: &'a Application, expected_seconds: f64) -> Self {
        Self {
            application,
            expected_seconds: expected_seconds.max(1e-9),
            scales: Default::default(),
        }
    }

    /// The response time over all requests to `nodes`. `band` starts at the percentile asked for.
    /// If the same values are `known` without derivatives, nodes that have none are taken from there.
    pub fn latency<R: Real>(
        &self,
        shares: &[R],
        state: &Stationary<R>,
        nodes: &[usize],
        band: Range<f64>,
        known: Option<&Distributions>,
    ) -> Latency<R> {
        self.solve(shares, state, nodes, band, known).0
    }

    /// The distributions behind [`Grid::latency`], for passes in dual numbers to reuse.
    pub fn distributions(
        &self,
        shares: &[f64],
        state: &Stationary<f64>,
        nodes: &[usize],
        band: Range<f64>,
    ) -> Distributions {
        self.solve(shares, state, nodes, band, None).1
    }

    fn solve<R: Real>(
        &self,
        shares: &[R],
        state: &Stationary<R>,
        nodes: &[usize],
        band: Range<f64>,
        known: Option<&Distributions>,
    ) -> (Latency<R>, Distributions<R>) {
        let mut widenings = known.map_or(0, |known| known.widenings);
        loop {
            let scale = self.scale(widenings);
            let mut pass = Pass::new(self.application, scale, shares, state);
            if let Some(known) = known.filter(|known| known.widenings == widenings) {
                pass.reuse(&known.nodes);
            }
            let times = pass.over(nodes);
            let percentile = times.quantile(band.start);
            let cautious =
                if band.is_empty() { percentile } else { times.mean_quantile(band.clone()) };
            if cautious.is_some() || widenings == MAX_WIDENINGS {
                // What no grid holds is at least as long as the longest.
                let mean = Some(times.mean).filter(|mean| mean.re() >= 0.0);
                let seconds =
                    |steps: Option<R>| steps.unwrap_or(R::from(STEPS as f64)) * scale.step_seconds;
                let latency = Latency {
                    percentile: seconds(percentile),
                    cautious: seconds(cautious),
                    mean: seconds(mean),
                };
                return (latency, Distributions { widenings, nodes: pass.into_nodes() });
            }
            widenings += 1;
        }
    }

    fn scale(&self, widenings: usize) -> &Scale {
        self.scales[widenings].get_or_init(|| {
            let end = HEADROOM * self.expected_seconds * WIDENING.powi(widenings as i32);
            Scale::new(self.application, end)
        })
    }
}
