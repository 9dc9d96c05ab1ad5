//! The best move inside the step limit.
//!
//! Each round linearises the cost and the percentiles, and minimises the penalised cost of that
//! linearisation plus a pull towards the point it was taken at. The penalty itself is not linearised, so
//! a round slides along an objective's limit instead of rocking across it.

use std::ops::Range;

use itertools::Itertools;

use super::linearisation::Linearisation;
use super::merit::{Merit, preconditioned};
use super::polish::polished;
use super::region::{self, ONE_POINT, Region};
use super::subproblem::{Subproblem, Tangent};
use crate::control::forecast::forecaster::{Forecast, Forecaster};
use crate::control::forecast::setpoint::Setpoint;
use crate::model::thesis::Error;

/// Rounds are counted, never timed, so that decisions repeat.
const MAX_ROUNDS: usize = 60;
/// A row whose cost is this many times less steep than another's gets no longer a stride.
const QUIETEST: f64 = 1e4;
const MAX_RETREATS: usize = 6;
/// A round that moves less than this has converged: a fifth of a point.
const CONVERGED: f64 = 0.002;
/// So have this many rounds that together gain less than this share of the cost.
const STALLED: (usize, f64) = (3, 2e-4);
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

struct Search<'a> {
    forecaster: &'a Forecaster<'a>,
    merit: Merit<'a>,
    region: &'a Region,
    /// The penalty's, at the last round's minimum.
    tangent: Tangent,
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
        tangent: Tangent::slack(setpoints.len()),
        stride,
        relative_strides,
    };

    let mut values = Vec::new();
    let mut weights = linear.weights.clone();
    for round in 1..=MAX_ROUNDS {
        let Some((next, forecast)) = search.improve(&mut linear)? else { break };
        weights = next;
        let standing = search.merit.standing(&forecast);
        values.push(search.merit.value(&standing));
        let is_stalled = values
            .rchunks_exact(STALLED.0 + 1)
            .next()
            .is_some_and(|last| last[0] - last[STALLED.0] < STALLED.1);
        let is_near = region::distance(&weights, &linear.weights) < CONVERGED;
        if round == MAX_ROUNDS || is_stalled || is_near {
            linear.correct(&weights, &standing);
            break;
        }
        let slopes = search.merit.slopes(&forecast, &gradients_at(&weights)?, &weights);
        linear = Linearisation { weights: weights.clone(), standing, slopes };
    }
    let (percents, forecast) = search.whole_percents(&linear, &weights)?;
    let prices = (search.tangent.multipliers * unit).data.into();
    Ok(Best { percents, forecast, prices, unit, steepness })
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

    fn minimise(&mut self, linear: &Linearisation) -> Vec<f64> {
        let strides = self.relative_strides.iter().map(|it| it * self.stride).collect();
        Subproblem { merit: &self.merit, region: self.region, linear, strides }
            .solve(&mut self.tangent)
    }

    /// The best of several roundings of `weights`, as the model itself judges them.
    fn whole_percents(&self, linear: &Linearisation, weights: &[f64]) -> Result<Trial<u32>, Error> {
        let rounded = self.region.rounded_inside(weights);
        let polished = polished(&self.merit, self.region, linear, weights, rounded.clone());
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
}
