//! Random numbers.
//!
//! Every request has a stream of its own, forked from its caller's. So a seed gives a request the
//! same demands wherever it is sent, and two sets of weights are compared on the same traffic.

use rand::RngExt;
use rand_distr::{Exp1, StandardNormal};

use super::Time;

pub(super) type Stream = rand_pcg::Pcg64Mcg;

/// A stream independent of `parent`.
pub(super) fn fork(parent: &mut Stream) -> Stream {
    Stream::new(parent.random())
}

/// One of `items`, by a uniform number from [0, 1).
pub(super) fn pick<T: Copy>(items: &[T], uniform: f64) -> T {
    items[(uniform * items.len() as f64) as usize]
}

/// A [`Time`], ready to be sampled.
#[derive(Debug, Clone, Copy)]
pub(super) struct Draw {
    pub mean: f64,
    /// The standard deviation of the logarithm; none for an exponential time.
    sigma: Option<f64>,
}

impl Draw {
    pub fn new(time: Time) -> Self {
        Self { mean: time.mean, sigma: time.variation.map(|cv| (cv * cv).ln_1p().sqrt()) }
    }

    pub fn sample(self, stream: &mut Stream) -> f64 {
        self.mean
            * match self.sigma {
                Some(sigma) => {
                    (sigma * (stream.sample::<f64, _>(StandardNormal) - sigma / 2.0)).exp()
                }
                None => stream.sample(Exp1),
            }
    }
}
