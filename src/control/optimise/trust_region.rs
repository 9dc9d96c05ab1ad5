//! The best move inside the step limit.
//!
//! Each round linearises the cost and the percentiles, and minimises the penalised cost of that
//! linearisation plus a pull towards the point it was taken at. The penalty itself is not linearised, so
//! a round slides along an objective's limit instead of rocking across it.

use std::ops::Range;

use itertools::Itertools;

use super::merit::{Merit, STEEPEST, Slopes, Standing, preconditioned};
use super::region::{self, ONE_POINT, Region};
use crate::control::forecast::forecaster::{Forecast, Forecaster};
use crate::control::forecast::setpoint::Setpoint;
use crate::model::root::crossing;
use crate::model::thesis::Error;

/// Rounds are limited by the size of the model, never by the clock, so that decisions repeat.
const WORK_BUDGET: usize = 1_000_000;
const MIN_ROUNDS: usize = 2;
const MAX_ROUNDS: usize = 20;
const MAX_SEARCHES: usize = 4;
/// A row whose cost is this many times less steep than another's gets no longer a stride.
const QUIETEST: f64 = 1e4;
const MAX_RETREATS: usize = 6;
/// A round that moves less than this has converged: a fifth of a point.
const CONVERGED: f64 = 0.002;
const LEAST_MULTIPLIER: f64 = 1e-4;
/// An objective binds if its limit's logarithm has this price, as a share of the cost.
const BINDING_PRICE: f64 = 0.02;

/// The best weights found.
#[derive(Debug, Clone)]
pub struct Best {
    /// Whole percentages.
    pub percents: Vec<u32>,
    /// The forecast under them.
    pub forecast: Forecast<f64>,
    /// For each objective, the cost an hour of lowering the logarithm of its limit by one.
    pub prices: Vec<f64>,
    /// The cost an hour that the search counted as one.
    pub unit: f64,
    /// What a step of length one down the cost's slope would save, at the start.
    pub steepness: f64,
}

impl Best {
    /// The price of each objective that binds.
    pub fn binding_prices(&self) -> impl Iterator<Item = Option<f64>> {
        self.prices.iter().map(|&price| (price > BINDING_PRICE * self.unit).then_some(price))
    }
}

/// The standing and slopes at some weights.
struct Linearisation {
    weights: Vec<f64>,
    standing: Standing,
    slopes: Slopes,
}

impl Linearisation {
    fn at(&self, weights: &[f64]) -> Standing {
        let change = |slopes: &[f64]| {
            itertools::izip!(slopes, weights, &self.weights)
                .map(|(s, to, from)| s * (to - from))
                .sum::<f64>()
        };
        let excesses = self
            .standing
            .excesses
            .iter()
            .zip(&self.slopes.excesses)
            .map(|(excess, slopes)| excess + change(slopes));
        Standing {
            cost: self.standing.cost + change(&self.slopes.cost),
            excesses: excesses.collect(),
        }
    }

    /// Shifts the linearisation so that it is exact at `weights`, where the model stands at `truly`.
    fn correct(&mut self, weights: &[f64], truly: &Standing) {
        let linearised = self.at(weights);
        for (excess, linearised, truly) in
            itertools::izip!(&mut self.standing.excesses, linearised.excesses, &truly.excesses)
        {
            *excess += truly - linearised;
        }
    }
}

struct Search<'a> {
    forecaster: &'a Forecaster<'a>,
    merit: Merit<'a>,
    region: &'a Region,
    multipliers: Vec<f64>,
    /// The inverse of the pull towards the linearisation's point.
    stride: f64,
    /// What that is multiplied by for each weight.
    relative_strides: Vec<f64>,
}

/// The whole percentages in `region` with the least penalised cost.
pub fn best(
    forecaster: &Forecaster,
    setpoints: &[Setpoint],
    region: &Region,
) -> Result<Best, Error> {
    let gradients_at = |weights: &[f64]| forecaster.gradients(weights, |row| region.is_free(row));
    let weights = region.nearest(&region.centre);
    let (forecast, gradients) = (forecaster.at(&weights)?, gradients_at(&weights)?);
    let steepness = steepness_of(region, &preconditioned(&gradients.cost, &weights).collect_vec());
    // Where nothing has a price, any unit serves.
    let unit = Some(forecast.cost.max(steepness)).filter(|&unit| unit > 0.0).unwrap_or(1.0);
    let merit = Merit { setpoints, unit };
    let mut linear = Linearisation {
        standing: merit.standing(&forecast),
        slopes: merit.slopes(&forecast, &gradients, &weights),
        weights,
    };
    let stride = region.radius.min(0.3) * 4.0 / steepness_of(region, &linear.slopes.cost).max(0.01);
    let relative_strides = relative_strides(region, &linear.slopes.cost);
    let mut search = Search {
        forecaster,
        merit,
        region,
        multipliers: vec![0.0; setpoints.len()],
        stride,
        relative_strides,
    };

    let rounds = rounds(forecaster);
    let mut weights = linear.weights.clone();
    for round in 1..=rounds {
        let Some((next, forecast)) = search.improve(&mut linear)? else { break };
        weights = next;
        let standing = search.merit.standing(&forecast);
        if round == rounds || region::distance(&weights, &linear.weights) < CONVERGED {
            linear.correct(&weights, &standing);
            break;
        }
        let slopes = search.merit.slopes(&forecast, &gradients_at(&weights)?, &weights);
        linear = Linearisation { weights: weights.clone(), standing, slopes };
    }
    let (percents, forecast) = search.whole_percents(&linear, &weights)?;
    let prices = search.multipliers.iter().map(|multiplier| multiplier * unit).collect();
    Ok(Best { percents, forecast, prices, unit, steepness })
}

/// [`best`] in a `region` with no step limit. A search of a large model stops early, so it is begun
/// again from where it stopped.
pub fn settled(
    forecaster: &Forecaster,
    setpoints: &[Setpoint],
    mut region: Region,
) -> Result<Best, Error> {
    let mut found = best(forecaster, setpoints, &region)?;
    for _ in 1..if is_quick(forecaster) { 1 } else { MAX_SEARCHES } {
        region.centre = region::shares(&found.percents);
        let before = std::mem::replace(&mut found, best(forecaster, setpoints, &region)?);
        if before.percents == found.percents {
            break;
        }
    }
    Ok(found)
}

/// Rows that have their own limits can each have their own stride. It is longer where the cost's
/// slope is slighter, so that a quiet service moves as readily as a busy one.
fn relative_strides(region: &Region, slopes: &[f64]) -> Vec<f64> {
    let steepness = |row: &Range<usize>| row_steepness(&slopes[row.clone()]);
    let steepest = region.rows.iter().map(steepness).fold(0.0, f64::max);
    let of_row = |row: &Range<usize>| {
        let is_scaled = region.is_per_row && steepness(row) > 0.0;
        let stride = if is_scaled { (steepest / steepness(row)).min(QUIETEST) } else { 1.0 };
        std::iter::repeat_n(stride, row.len())
    };
    region.rows.iter().flat_map(of_row).collect()
}

fn rounds(forecaster: &Forecaster) -> usize {
    (WORK_BUDGET / forecaster.gradient_work().max(1)).clamp(MIN_ROUNDS, MAX_ROUNDS)
}

/// Whether the model is small enough for a search to run until it converges.
pub fn is_quick(forecaster: &Forecaster) -> bool {
    rounds(forecaster) == MAX_ROUNDS
}

/// The 2-norm of `slopes`, with each row taken from its mean.
fn steepness_of(region: &Region, slopes: &[f64]) -> f64 {
    region.rows.iter().map(|row| row_steepness(&slopes[row.clone()]).powi(2)).sum::<f64>().sqrt()
}

fn row_steepness(slopes: &[f64]) -> f64 {
    let mean = slopes.iter().sum::<f64>() / slopes.len() as f64;
    slopes.iter().map(|slope| (slope - mean).powi(2)).sum::<f64>().sqrt()
}

/// Weights, and the forecast under them.
type Trial<W> = (Vec<W>, Forecast<f64>);

impl Search<'_> {
    /// Weights that the model itself finds better than the linearisation's, if there are any.
    fn improve(&mut self, linear: &mut Linearisation) -> Result<Option<Trial<f64>>, Error> {
        let start = linear.standing.clone();
        let to_beat = self.merit.value(&start);
        for _ in 0..MAX_RETREATS {
            // A limit curves away from its tangent, so a second try allows for what the first met.
            for is_second in [false, true] {
                let weights = self.minimise(linear);
                let promised = to_beat - self.merit.value(&linear.at(&weights));
                let forecast = self.forecaster.at(&weights)?;
                let standing = self.merit.standing(&forecast);
                let gained = to_beat - self.merit.value(&standing);
                if gained > 0.0 && gained > 0.25 * promised {
                    self.stride *= if gained > 0.75 * promised && !is_second { 3.0 } else { 1.0 };
                    linear.standing = start;
                    return Ok(Some((weights, forecast)));
                }
                if region::distance(&weights, &linear.weights) < CONVERGED {
                    linear.standing = start;
                    return Ok(None);
                }
                linear.correct(&weights, &standing);
            }
            linear.standing = start.clone();
            self.stride /= 5.0;
        }
        Ok(None)
    }

    /// The linearisation's minimum, by setting each objective's multiplier in turn to the penalty's slope.
    fn minimise(&mut self, linear: &Linearisation) -> Vec<f64> {
        let step = |multipliers: &[f64]| {
            let slope = |at: usize| {
                let pressed = multipliers
                    .iter()
                    .zip(&linear.slopes.excesses)
                    .map(|(multiplier, slopes)| multiplier * slopes[at]);
                linear.slopes.cost[at] + pressed.sum::<f64>()
            };
            self.region.nearest(
                &linear
                    .weights
                    .iter()
                    .enumerate()
                    .map(|(at, weight)| {
                        weight - self.stride * self.relative_strides[at] * slope(at)
                    })
                    .collect_vec(),
            )
        };
        let mut multipliers = self.multipliers.clone();
        for _ in 0..if multipliers.len() == 1 { 1 } else { 3 } {
            for objective in 0..multipliers.len() {
                let surplus = |ln_multiplier: f64| {
                    multipliers[objective] = ln_multiplier.exp();
                    let pressure =
                        self.merit.pressure(&linear.at(&step(&multipliers)).excesses, objective);
                    ln_multiplier - pressure.max(f64::MIN_POSITIVE).ln()
                };
                multipliers[objective] =
                    crossing(LEAST_MULTIPLIER.ln()..STEEPEST.ln(), 1e-4, surplus).exp();
            }
        }
        let weights = step(&multipliers);
        self.multipliers = multipliers;
        weights
    }

    /// The best of several roundings of `weights`, as the model itself judges them.
    fn whole_percents(&self, linear: &Linearisation, weights: &[f64]) -> Result<Trial<u32>, Error> {
        let rounded = self.region.rounded_inside(weights);
        let mut polished = rounded.clone();
        for _ in 0..weights.len() {
            let Some((from, to)) = self.best_exchange(linear, weights, &polished) else { break };
            polished[from] -= 1;
            polished[to] += 1;
        }
        let judged = |percents: Vec<u32>| {
            self.forecaster.at(&region::shares(&percents)).map(|forecast| (percents, forecast))
        };
        let value = |(_, forecast): &Trial<u32>| self.merit.value(&self.merit.standing(forecast));
        // Rounding can step over a cliff, so a point short of the whole step is tried too.
        let length = self.region.length_to(weights);
        let short = Region { radius: (length - ONE_POINT).max(0.0), ..self.region.clone() }
            .rounded_inside(weights);
        let trials: Vec<_> =
            [rounded, polished, short].into_iter().unique().map(judged).try_collect()?;
        Ok(trials
            .into_iter()
            .min_by(|a, b| value(a).total_cmp(&value(b)))
            .expect("there are three"))
    }

    /// The point to move within a row that gains most, among those that stay beside `exact`.
    fn best_exchange(
        &self,
        linear: &Linearisation,
        exact: &[f64],
        percents: &[u32],
    ) -> Option<(usize, usize)> {
        const POINT: f64 = 0.01;
        let (region, weights) = (self.region, region::shares(percents));
        let standing = linear.at(&weights);
        let room = |part: Range<usize>| {
            let used = region::distance(&weights[part.clone()], &region.centre[part.clone()]);
            std::iter::repeat_n(region.radius.powi(2) - used.powi(2), part.len())
        };
        let room = region.limited().into_iter().flat_map(room).collect_vec();
        let is_allowed = |&(from, to): &(usize, usize)| {
            let moved = |at: usize| weights[at] - region.centre[at];
            from != to
                && percents[from] > region.lowest[from]
                && percents[to] < region.highest[to]
                && weights[from] > exact[from] - POINT / 2.0
                && weights[to] < exact[to] + POINT / 2.0
                && 2.0 * POINT * (POINT + moved(to) - moved(from)) <= room[from] + 1e-12
        };
        let value = |(from, to): (usize, usize)| {
            let change = |slopes: &[f64]| POINT * (slopes[to] - slopes[from]);
            let excesses = standing
                .excesses
                .iter()
                .zip(&linear.slopes.excesses)
                .map(|(excess, slopes)| excess + change(slopes));
            self.merit.value(&Standing {
                cost: standing.cost + change(&linear.slopes.cost),
                excesses: excesses.collect(),
            })
        };
        let exchanges = region
            .rows
            .iter()
            .flat_map(|row| row.clone().cartesian_product(row.clone()))
            .filter(is_allowed);
        let (best, exchange) = exchanges
            .map(|exchange| (value(exchange), exchange))
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        (best < self.merit.value(&standing) - 1e-9).then_some(exchange)
    }
}
