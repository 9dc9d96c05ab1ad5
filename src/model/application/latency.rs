//! Percentiles of response time, on grids that widen until they hold them.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::OnceLock;

use super::histogram::STEPS;
use super::pass::{Input, Pass, Point};
use super::scale::Scale;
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

/// Which of its grids holds a percentile's distributions.
#[derive(Debug)]
pub struct Distributions<R = f64> {
    widenings: usize,
    numbers: PhantomData<R>,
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
    /// If the same values are `known` without derivatives, the search for a grid begins at theirs.
    pub fn latency<R: Real>(
        &self,
        shares: &[R],
        state: &Stationary<R>,
        nodes: &[usize],
        band: Range<f64>,
        known: Option<&Distributions>,
    ) -> Latency<R> {
        let point = Point { application: self.application, shares, state, nodes };
        let (pass, _) = self.pass(&point, &band, known.map_or(0, |known| known.widenings));
        let times = pass.times();
        // What no grid holds is at least as long as the longest.
        let seconds =
            |steps: Option<R>| steps.unwrap_or(R::from(STEPS as f64)) * pass.scale.step_seconds;
        Latency {
            percentile: seconds(times.quantile(band.start)),
            cautious: seconds(times.cautious(band)),
            mean: seconds(Some(times.mean).filter(|mean| mean.re() >= 0.0)),
        }
    }

    /// The grid behind [`Grid::latency`], for passes in dual numbers to begin at.
    pub fn distributions(
        &self,
        shares: &[f64],
        state: &Stationary<f64>,
        nodes: &[usize],
        band: Range<f64>,
    ) -> Distributions {
        let point = Point { application: self.application, shares, state, nodes };
        Distributions { widenings: self.pass(&point, &band, 0).1, numbers: PhantomData }
    }

    /// The derivatives of [`Latency::cautious`] by what it takes from the stationary point.
    pub(crate) fn slopes(&self, point: &Point<f64>, band: Range<f64>) -> Vec<(Input, f64)> {
        let (pass, _) = self.pass(point, &band, 0);
        let mut slopes = pass.slopes(band);
        slopes.iter_mut().for_each(|(_, slope)| *slope *= pass.scale.step_seconds);
        slopes
    }

    /// The pass on the first grid, from so many `widenings` on, that holds `band`.
    fn pass<'p, R: Real>(
        &'p self,
        point: &'p Point<'p, R>,
        band: &Range<f64>,
        mut widenings: usize,
    ) -> (Pass<'p, R>, usize) {
        loop {
            let pass = Pass::new(point, self.scale(widenings));
            if pass.times().cautious(band.clone()).is_some() || widenings == MAX_WIDENINGS {
                return (pass, widenings);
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
