//! The demand of a request's copies: a size that they share, times a slowdown that each draws for
//! itself (the S&Z model, 6.2). Both are held as discrete distributions.

use itertools::Itertools;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, RngExt};

use crate::advice::{OutOfRange, within};

/// Table 6.1: the probabilities of slowdowns 1 to 12, measured by Ananthanarayanan and others.
const DOLLY: [f64; 12] = [0.23, 0.14, 0.09, 0.03, 0.08, 0.1, 0.04, 0.14, 0.12, 0.021, 0.007, 0.002];

/// Measured demands are merged into about this many.
const MAX_SAMPLES: usize = 4000;

/// The shape of a demand.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    /// Copies always take the same time.
    Constant,
    /// Independent and uniform, from zero to twice the mean.
    Uniform,
    /// Independent and exponential.
    Exponential,
    /// Independent and Weibull with this shape; below 1 its tail is heavy.
    Weibull(f64),
    /// Independent and Pareto with this exponent.
    Pareto(f64),
    /// A shared hyperexponential size times Dolly slowdowns (assumption 6.3).
    Dolly,
}

/// How long a copy of a request takes, alone on a server.
#[derive(Debug, Clone)]
pub struct Demand {
    sizes: Vec<Atom>,
    /// In increasing order.
    slowdowns: Vec<Atom>,
}

#[derive(Debug, Clone, Copy)]
struct Atom {
    value: f64,
    probability: f64,
}

/// A request with copies, when all that are running get the same share of their servers.
#[derive(Debug, Clone, Copy, Default)]
pub struct Copied {
    /// The mean service that the original has had when one of them finishes (6.27).
    pub service: f64,
    /// The mean service that all of them have had by then.
    pub work: f64,
    /// The mean number of copies sent, besides the original.
    pub copies: f64,
}

impl Demand {
    /// A named distribution with this mean, in seconds.
    pub fn named(shape: Shape, mean: f64) -> Result<Self, OutOfRange> {
        const FINE: f64 = 0.025;
        let mut sizes = vec![Atom { value: 1.0, probability: 1.0 }];
        let slowdowns = match shape {
            Shape::Constant => sizes.clone(),
            Shape::Uniform => atoms(FINE, |tail| 1.0 - tail),
            Shape::Exponential => atoms(FINE, |tail| -tail.ln()),
            Shape::Weibull(shape) => {
                within("a Weibull shape", shape, 0.1..=100.0)?;
                atoms(FINE, |tail| (-tail.ln()).powf(shape.recip()))
            }
            Shape::Pareto(shape) => {
                within("a Pareto exponent", shape, 1.2..=100.0)?;
                atoms(FINE, |tail| tail.powf(-shape.recip()))
            }
            Shape::Dolly => {
                sizes = balanced_hyperexponential();
                let slowdown = |(probability, n)| Atom { value: f64::from(n), probability };
                DOLLY.into_iter().zip(1..).map(slowdown).collect()
            }
        };
        Self { sizes, slowdowns }.with_mean(mean)
    }

    /// Measured demands, in seconds, of which each copy draws its own. Those that are negative or
    /// not finite are left out.
    pub fn measured(samples: &[f64]) -> Result<Self, OutOfRange> {
        let usable = samples.iter().copied().filter(|sample| sample.is_finite() && *sample >= 0.0);
        let sorted: Vec<f64> = usable.sorted_by(f64::total_cmp).collect();
        within("the number of measured demands", sorted.len() as f64, 50.0..=1e9)?;
        let atom = |group: &[f64]| Atom {
            value: group.iter().sum::<f64>() / group.len() as f64,
            probability: group.len() as f64 / sorted.len() as f64,
        };
        let slowdowns = sorted.chunks(sorted.len().div_ceil(MAX_SAMPLES)).map(atom).collect();
        let demand = Self { sizes: vec![Atom { value: 1.0, probability: 1.0 }], slowdowns };
        let mean = demand.mean();
        demand.with_mean(mean)
    }

    /// The same shape with another mean, in seconds.
    pub fn with_mean(mut self, mean: f64) -> Result<Self, OutOfRange> {
        within("the mean demand in seconds", mean, 1e-9..=1e9)?;
        let factor = mean / self.mean();
        self.sizes.iter_mut().for_each(|size| size.value *= factor);
        Ok(self)
    }

    /// The mean of one copy.
    pub fn mean(&self) -> f64 {
        let mean = |atoms: &[Atom]| atoms.iter().map(|a| a.value * a.probability).sum::<f64>();
        mean(&self.sizes) * mean(&self.slowdowns)
    }

    /// What becomes of a request that sends a copy after each of these amounts of service.
    ///
    /// The recursion (6.25) unrolls into a product: the request is unanswered at `t` if every copy
    /// is, each counted from its own start.
    pub fn copied(&self, triggers: &[f64]) -> Copied {
        let tails = self.tails();
        let mut total = Copied::default();
        for size in &self.sizes {
            let starts = || [0.0].iter().chain(triggers).enumerate();
            // Each step changes one copy's probability of still running, or starts it.
            let steps = starts().map(|(copy, &start)| {
                tails.iter().map(move |&(value, tail)| (start + value * size.value, copy, tail))
            });
            let mut running = vec![None; triggers.len() + 1];
            let (mut now, mut unanswered) = (0.0, size.probability);
            for (time, copy, tail) in steps.kmerge_by(|a, b| (a.0, a.1) < (b.0, b.1)) {
                total.service += unanswered * (time - now);
                total.work += unanswered * (time - now) * running.iter().flatten().count() as f64;
                if running[copy].replace(tail).is_none() && copy > 0 {
                    total.copies += unanswered;
                }
                now = time;
                unanswered = size.probability * running.iter().flatten().product::<f64>();
            }
        }
        total
    }

    /// Draws the demands of a request and of its one copy.
    pub(super) fn pairs<R: Rng>(&self) -> impl Fn(&mut R) -> [f64; 2] {
        let [sizes, slowdowns] = [&self.sizes, &self.slowdowns].map(|atoms| {
            let index = WeightedIndex::new(atoms.iter().map(|atom| atom.probability));
            let index = index.expect("the probabilities sum to one");
            move |random: &mut R| atoms[random.sample(&index)].value
        });
        move |random| {
            let size = sizes(random);
            [(); 2].map(|()| size * slowdowns(random))
        }
    }

    /// Zero and every slowdown, each with the probability of a larger one.
    fn tails(&self) -> Vec<(f64, f64)> {
        let larger = self.slowdowns.iter().rev().scan(0.0, |tail, atom| {
            Some((atom.value, std::mem::replace(tail, *tail + atom.probability)))
        });
        let mut tails: Vec<_> = larger.chain([(0.0, 1.0)]).collect();
        tails.reverse();
        tails
    }
}

/// Cuts a distribution into slices that are even in log-odds, so that the tail is as well resolved
/// as the middle. `exceeded` gives the value that is exceeded with a given probability.
fn atoms(step: f64, exceeded: impl Fn(f64) -> f64) -> Vec<Atom> {
    let tail = |slice: f64| (1.0 + (slice * step - 16.0).exp()).recip();
    let atom = |slice| Atom {
        value: exceeded(tail(slice + 0.5)),
        probability: if slice == 0.0 { 1.0 } else { tail(slice) } - tail(slice + 1.0),
    };
    (0..(76.0 / step) as u32).map(f64::from).map(atom).collect()
}

/// Two exponentials that add equally to the mean, with a squared coefficient of variation of 2.
fn balanced_hyperexponential() -> Vec<Atom> {
    let exponential = atoms(0.25, |tail| -tail.ln());
    let branches = [1.0, -1.0].map(|sign| (1.0 + sign / 3.0f64.sqrt()) / 2.0);
    let atoms =
        exponential.iter().filter(|atom| atom.probability > 1e-9).cartesian_product(branches);
    atoms.map(|(a, p)| Atom { value: a.value / p, probability: a.probability * p }).collect()
}
