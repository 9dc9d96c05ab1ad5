//! Maximum-likelihood Coxian distributions, by expectation-maximisation (Asmussen, Nerman and
//! Olsson).
//!
//! Three things make it quick. Samples are gathered into bins a few percent wide. The expectations
//! of all bins come from one pass forwards and one backwards over the uniformised chain. And
//! steps are extrapolated by Varadhan and Roland's SQUAREM.

use nalgebra::DVector;
use statrs::function::factorial::ln_factorial;

use super::phase_type::usable;
use super::{Phase, PhaseType};

/// Rates are capped at this many events within the longest sample, which bounds a step's cost.
const MAX_EVENTS: f64 = 20_000.0;
/// Each round is three steps of EM.
const MAX_ROUNDS: usize = 200;
/// The gain in log-likelihood a sample at which to stop.
const TOLERANCE: f64 = 1e-7;
/// Smaller probabilities are dropped, since subnormal floats are slow.
const NEGLIGIBLE: f64 = 1e-150;

impl PhaseType {
    /// The most likely Coxian distribution of `phases` phases that EM finds from two starts. It
    /// has the samples' mean. Samples that are negative or not finite are left out; `None` if no
    /// positive one remains.
    pub fn fit_em(samples: &[f64], phases: usize) -> Option<Self> {
        let mean = usable(samples).sum::<f64>() / usable(samples).count() as f64;
        let exponential = Self::exponential(mean)?;
        if phases < 2 {
            return Some(exponential);
        }
        let mut fit = Fit::new(bins(samples, mean));
        let fits = [1.0, fit.longest.max(2.0)].map(|spread| fit.maximise(start(phases, spread)));
        let (_, best) = fits.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        let phases = rates(&best).into_iter().map(|Rates { onward, exit }| Phase {
            rate: onward + exit,
            onward: onward / (onward + exit),
        });
        Self::coxian(phases.collect())?.with_mean(mean)
    }
}

/// The logarithms of each phase's rates of finishing and of going on; the last has only the first.
type Parameters = DVector<f64>;

#[derive(Clone, Copy)]
struct Rates {
    exit: f64,
    onward: f64,
}

fn rates(parameters: &Parameters) -> Vec<Rates> {
    let phases = parameters.as_slice().chunks(2);
    phases.map(|p| Rates { exit: p[0].exp(), onward: p.get(1).map_or(0.0, |r| r.exp()) }).collect()
}

/// Phases that get slower by a factor of `spread` from first to last, with a mean near 1.
fn start(phases: usize, spread: f64) -> Parameters {
    Parameters::from_fn(2 * phases - 1, |index, _| {
        let (phase, last) = ((index / 2) as f64, (phases - 1) as f64);
        let rate = phases as f64 * spread.powf(-phase / last);
        let exit = if phase == last { 1.0 } else { 0.5 - 0.45 * spread.powf(-phase / last) };
        (rate * if index % 2 == 0 { exit } else { 1.0 - exit }).ln()
    })
}

/// Samples of about the same size.
#[derive(Clone, Copy, Default)]
struct Bin {
    /// Their mean, in units of the mean of all samples.
    time: f64,
    /// Their share of all samples.
    weight: f64,
}

/// Sixteen bins to each doubling, straight from a float's leading bits.
fn bins(samples: &[f64], mean: f64) -> Vec<Bin> {
    const SHORTEST: f64 = 1e-6;
    let index = |time: f64| ((time.to_bits() >> 48) - (SHORTEST.to_bits() >> 48)) as usize;
    let count = usable(samples).count() as f64;
    let mut bins = vec![Bin::default(); index(2.0 * count) + 1];
    for time in usable(samples).map(|sample| (sample / mean).max(SHORTEST)) {
        let bin = &mut bins[index(time)];
        *bin = Bin { time: bin.time + time, weight: bin.weight + 1.0 };
    }
    bins.retain(|bin| bin.weight > 0.0);
    bins.iter().map(|bin| Bin { time: bin.time / bin.weight, weight: bin.weight / count }).collect()
}

/// The probabilities of `first`, `first + 1`, ... ticks of the uniformised clock within a bin's time.
struct Ticks {
    first: usize,
    probabilities: Vec<f64>,
}

impl Ticks {
    fn poisson(mean: f64, phases: usize) -> Self {
        let reach = 6.0 * mean.sqrt() + 3.0;
        let (first, last) = ((mean - reach) as usize, (mean + reach) as usize + phases);
        let at_first = (first as f64 * mean.ln() - mean - ln_factorial(first as u64)).exp();
        let probabilities = (first..=last)
            .scan(at_first, |p, n| Some(std::mem::replace(p, *p * mean / (n + 1) as f64)));
        Self { first, probabilities: probabilities.collect() }
    }
}

struct Fit {
    bins: Vec<Bin>,
    longest: f64,
    /// The rate of the uniformised clock, and the ticks of each bin at that rate.
    clock: f64,
    ticks: Vec<Ticks>,
}

impl Fit {
    fn new(bins: Vec<Bin>) -> Self {
        let longest = bins.last().map_or(1.0, |bin| bin.time);
        Self { bins, longest, clock: 0.0, ticks: Vec::new() }
    }

    /// Climbs to a local maximum, and gives its log-likelihood a sample.
    fn maximise(&mut self, start: Parameters) -> (f64, Parameters) {
        let (mut best, mut at, mut reach) = (f64::NEG_INFINITY, self.bounded(start), 4.0);
        for _ in 0..MAX_ROUNDS {
            let (_, once) = self.step(&at);
            let (plain, twice) = self.step(&once);
            let (velocity, bend) = (&once - &at, &twice - &once * 2.0 + &at);
            let length = (velocity.norm() / bend.norm()).max(1.0).min(reach);
            let leap = self.bounded(&at + velocity * (2.0 * length) + bend * length.powi(2));
            let (leapt, after_leap) = self.step(&leap);
            let likelihood = plain.max(leapt);
            (at, reach) = if leapt >= plain {
                (after_leap, reach.max(2.0 * length))
            } else {
                (twice, (length / 2.0).max(2.0))
            };
            if likelihood - std::mem::replace(&mut best, likelihood) < TOLERANCE && leapt >= plain {
                break;
            }
        }
        (best, at)
    }

    fn bounded(&self, parameters: Parameters) -> Parameters {
        parameters.map(|log_rate| log_rate.max(-25.0).min((MAX_EVENTS / self.longest).ln()))
    }

    /// One step of EM: the log-likelihood of `parameters`, and better ones.
    fn step(&mut self, parameters: &Parameters) -> (f64, Parameters) {
        let rates = rates(parameters);
        self.set_clock(&rates);
        let occupied = self.forwards(&rates);
        let (likelihood, weights) = self.weigh(&rates, &occupied);
        // `ahead[i]` is the weighted likelihood of what remains, for a request now in phase i.
        let mut ahead = vec![0.0; rates.len() + 1];
        let mut totals = vec![[0.0; 3]; rates.len()];
        for (occupied, &weight) in occupied.chunks_exact(rates.len()).zip(&weights).rev() {
            for (i, (&Rates { exit, onward }, &here)) in rates.iter().zip(occupied).enumerate() {
                let (staying, moving) = (ahead[i] / self.clock, ahead[i + 1] * onward / self.clock);
                let [time, exits, moves] = &mut totals[i];
                *time += here * staying;
                *exits += here * weight * exit;
                *moves += here * moving;
                ahead[i] = flush(ahead[i] - staying * (exit + onward) + moving + weight * exit);
            }
        }
        let better = totals.iter().flat_map(|[time, exits, moves]| [exits / time, moves / time]);
        let better = better.take(parameters.len()).map(f64::ln).collect::<Vec<_>>();
        (likelihood, self.bounded(better.into()))
    }

    /// Keeps the clock a little faster than every phase, changing it seldom.
    fn set_clock(&mut self, rates: &[Rates]) {
        let fastest = rates.iter().map(|rates| rates.exit + rates.onward).fold(0.0, f64::max);
        if !(fastest..2.0 * fastest).contains(&self.clock) {
            self.clock = 1.3 * fastest;
            let ticks = |bin: &Bin| Ticks::poisson(self.clock * bin.time, rates.len());
            self.ticks = self.bins.iter().map(ticks).collect();
        }
    }

    /// The probability of being in each phase, tick after tick.
    fn forwards(&self, rates: &[Rates]) -> Vec<f64> {
        let ticks = self.ticks.last().map_or(0, |last| last.first + last.probabilities.len());
        let mut occupied = vec![0.0; ticks * rates.len()];
        occupied[0] = 1.0;
        for before in (0..occupied.len() - rates.len()).step_by(rates.len()) {
            let mut moving = 0.0;
            for (i, Rates { exit, onward }) in rates.iter().enumerate() {
                let here = occupied[before + i];
                let staying = here * (1.0 - (exit + onward) / self.clock);
                occupied[before + rates.len() + i] = flush(staying + moving);
                moving = here * (onward / self.clock);
            }
        }
        occupied
    }

    /// The log-likelihood, and its derivative by the rate of finishing at each tick.
    fn weigh(&self, rates: &[Rates], occupied: &[f64]) -> (f64, Vec<f64>) {
        let finishing = |phases: &[f64]| phases.iter().zip(rates).map(|(p, r)| p * r.exit).sum();
        let finishing: Vec<f64> = occupied.chunks_exact(rates.len()).map(finishing).collect();
        let (mut likelihood, mut weights) = (0.0, vec![0.0; finishing.len()]);
        for (bin, Ticks { first, probabilities }) in self.bins.iter().zip(&self.ticks) {
            let terms = probabilities.iter().zip(&finishing[*first..]);
            let density = terms.map(|(p, rate)| p * rate).sum::<f64>().max(NEGLIGIBLE);
            likelihood += bin.weight * density.ln();
            let scale = bin.weight / density;
            weights[*first..].iter_mut().zip(probabilities).for_each(|(w, p)| *w += scale * p);
        }
        (likelihood, weights)
    }
}

fn flush(probability: f64) -> f64 {
    if probability < NEGLIGIBLE { 0.0 } else { probability }
}
