//! The cheapest weights, and numbers of pods, that meet every objective.

use itertools::Itertools;

use super::climb::{Climb, FINE, Start};
use super::stage::{Staffing, Stage, Trial};
use crate::demo::error::ScenarioError;

impl Stage<'_> {
    /// The cheapest weights found, in percent and none under the policy's `minWeight`, that meet
    /// every objective; or, if none did, the nearest miss.
    pub fn best_weights(&self, effort: f64) -> Result<Trial, ScenarioError> {
        let scale = self.scale(effort)?;
        let from = |start| {
            let mut climb = Climb::new(self, start, scale, false)?;
            climb.coarsely(0.1 * effort).map(|merit| (merit, climb))
        };
        // From an even start two sites may end up sending each other calls, which no move within
        // one row undoes. From a local start they do not.
        let (spread, local) = (from(Start::Spread)?, from(Start::Local)?);
        let (_, mut climb) = if local.0 < spread.0 { local } else { spread };
        let mut trials = vec![self.try_at_length(climb.weights.clone(), effort)?];
        for (seed, sweep) in (100..).zip(FINE) {
            let known = trials.last().map(|trial| &trial.measured);
            climb.sweep(sweep, 0.5 * effort / FINE.len() as f64, seed, known)?;
            if trials.iter().all(|trial| trial.weights != climb.weights) {
                trials.push(self.try_at_length(climb.weights.clone(), effort)?);
            } else {
                trials.sort_by_key(|trial| trial.weights == climb.weights);
            }
        }
        let rank =
            |Trial { measured, .. }: &Trial| (measured.missed, climb.merit(measured, &[], 0.0));
        Ok(trials.into_iter().reduce(|a, b| if rank(&b) < rank(&a) { b } else { a }).expect("one"))
    }

    /// The numbers of pods, at least `fewest` in each pool of `start`, and the weights with the lowest
    /// cost of traffic and pods together. Tries one pod more, fewer or elsewhere until none helps,
    /// each at a twentieth of `effort`.
    pub fn best_pods(
        &self,
        start: &[Staffing],
        fewest: u32,
        effort: f64,
    ) -> Result<(Vec<Staffing>, Trial), ScenarioError> {
        let even = self.staffed(start).even_split(0.1 * effort)?.measured;
        let scale = even.cost_per_hour + even.replica_cost_per_hour;
        let roughly = |staffing: &[Staffing]| {
            Climb::new(&self.staffed(staffing), Start::Local, scale, true)?.coarsely(0.05 * effort)
        };
        let (mut staffing, mut merit) = (start.to_vec(), roughly(start)?);
        let mut tried = vec![staffing.clone()];
        while let Some(next) = restaffings(&staffing, fewest).find(|next| !tried.contains(next)) {
            tried.push(next.clone());
            let found = roughly(&next)?;
            if found < merit {
                (staffing, merit) = (next, found);
            }
        }
        let trial = self.staffed(&staffing).best_weights(effort)?;
        Ok((staffing, trial))
    }

    /// What costs are divided by.
    fn scale(&self, effort: f64) -> Result<f64, ScenarioError> {
        Ok(self.even_split(0.02 * effort)?.measured.cost_per_hour)
    }
}

/// One pod fewer, one more, or one moved within its service.
fn restaffings(now: &[Staffing], fewest: u32) -> impl Iterator<Item = Vec<Staffing>> + use<> {
    let givers = now.iter().positions(|pool| pool.pods > fewest);
    let fewer = givers.clone().map(|giver| (Some(giver), None));
    let more = (0..now.len()).map(|taker| (None, Some(taker)));
    let moved = (givers.cartesian_product(0..now.len()))
        .filter(|&(giver, taker)| giver != taker && now[giver].service == now[taker].service)
        .map(|(giver, taker)| (Some(giver), Some(taker)));
    let all = fewer.chain(more).chain(moved).map(|(giver, taker)| {
        let mut next = now.to_vec();
        giver.into_iter().for_each(|giver| next[giver].pods -= 1);
        taker.into_iter().for_each(|taker| next[taker].pods += 1);
        next
    });
    all.collect_vec().into_iter()
}
