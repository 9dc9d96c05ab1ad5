//! Whole percentages improved a point at a time, as a linearisation judges them.

use itertools::Itertools;

use super::linearisation::Linearisation;
use super::merit::{Merit, Standing};
use super::region::{self, Region};

const POINT: f64 = 0.01;
const MAX_SWEEPS: usize = 6;
const LEAST_GAIN: f64 = 1e-9;

/// A point moved between two weights of a row, which is under the step limit at `stretch`.
#[derive(Clone, Copy)]
struct Exchange {
    from: usize,
    to: usize,
    stretch: usize,
}

struct Polish<'a> {
    region: &'a Region,
    linear: &'a Linearisation,
    exact: &'a [f64],
    percents: Vec<u32>,
    standing: Standing,
    /// What is left of each step limit's square.
    room: Vec<f64>,
}

/// `percents`, after the exchanges that gain and stay beside the `exact` weights, the best first.
pub fn polished(
    merit: &Merit,
    region: &Region,
    linear: &Linearisation,
    exact: &[f64],
    percents: Vec<u32>,
) -> Vec<u32> {
    let weights = region::shares(&percents);
    let room = region.limited().into_iter().map(|part| {
        region.radius.powi(2)
            - region::distance(&weights[part.clone()], &region.centre[part]).powi(2)
    });
    let standing = linear.at(&weights);
    let mut polish = Polish { region, linear, exact, percents, standing, room: room.collect() };
    let exchanges = region.rows.iter().enumerate().flat_map(|(at, row)| {
        let stretch = if region.is_per_row { at } else { 0 };
        let pairs = row.clone().cartesian_product(row.clone()).filter(|(from, to)| from != to);
        pairs.map(move |(from, to)| Exchange { from, to, stretch })
    });
    let exchanges = exchanges.collect_vec();
    for _ in 0..MAX_SWEEPS {
        let mut to_beat = merit.value(&polish.standing) - LEAST_GAIN;
        let valued = exchanges.iter().filter_map(|&it| Some((merit.value(&polish.after(it)?), it)));
        let gaining = valued.filter(|(value, _)| *value < to_beat);
        let gaining = gaining.sorted_by(|a, b| a.0.total_cmp(&b.0)).collect_vec();
        if gaining.is_empty() {
            break;
        }
        for (_, exchange) in gaining {
            if let Some(after) = polish.after(exchange).filter(|it| merit.value(it) < to_beat) {
                to_beat = merit.value(&after) - LEAST_GAIN;
                polish.make(exchange, after);
            }
        }
    }
    polish.percents
}

impl Polish<'_> {
    /// The standing after an exchange, if it is allowed.
    fn after(&self, exchange @ Exchange { from, to, stretch }: Exchange) -> Option<Standing> {
        let is_allowed = self.percents[from] > self.region.lowest[from]
            && self.percents[to] < self.region.highest[to]
            && self.weight(from) > self.exact[from] - POINT / 2.0
            && self.weight(to) < self.exact[to] + POINT / 2.0
            && self.lengthening(exchange) <= self.room[stretch] + 1e-12;
        let change = |slopes: &[f64]| POINT * (slopes[to] - slopes[from]);
        let excesses = self.standing.excesses.iter().zip(&self.linear.slopes.excesses);
        is_allowed.then(|| Standing {
            cost: self.standing.cost + change(&self.linear.slopes.cost),
            excesses: excesses.map(|(excess, slopes)| excess + change(slopes)).collect(),
        })
    }

    fn make(&mut self, exchange: Exchange, after: Standing) {
        self.room[exchange.stretch] -= self.lengthening(exchange);
        self.percents[exchange.from] -= 1;
        self.percents[exchange.to] += 1;
        self.standing = after;
    }

    /// What an exchange adds to the square of the step's length.
    fn lengthening(&self, Exchange { from, to, .. }: Exchange) -> f64 {
        let moved = |at: usize| self.weight(at) - self.region.centre[at];
        2.0 * POINT * (POINT + moved(to) - moved(from))
    }

    fn weight(&self, at: usize) -> f64 {
        f64::from(self.percents[at]) / 100.0
    }
}
