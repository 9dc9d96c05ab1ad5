//! The ways of balancing that teams use today.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::measure::Judge;
use crate::sim::{PodChoice, Split, Truth, World};
use crate::units;

/// A way of balancing without a model. None has a floor on its weights or a limit on its step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Baseline {
    /// The same weight for every locality that has pods.
    Even,
    /// Everything to the nearest locality that has pods.
    LocalFirst,
    /// Weights in proportion to pods.
    PodCount,
    /// The cheapest locality up to this utilisation, then the next.
    Waterfall(f64),
    /// No weights: peak EWMA over all pods.
    Ewma,
    /// No weights: least-request over all pods.
    LeastRequest,
}

impl Baseline {
    /// Its name in a table.
    pub fn name(self) -> &'static str {
        match self {
            Self::Even => "even split",
            Self::LocalFirst => "local first",
            Self::PodCount => "pod count",
            Self::Waterfall(_) => "waterfall",
            Self::Ewma => "EWMA",
            Self::LeastRequest => "least request",
        }
    }

    /// How it is set up, in words.
    pub fn setting(self) -> String {
        match self {
            Self::Even => "equal weights".into(),
            Self::LocalFirst => "all to the nearest locality with pods".into(),
            Self::PodCount => "weights by ready pods".into(),
            Self::Waterfall(cap) => format!("cheapest first, up to {} busy", units::percent(cap)),
            Self::Ewma => "peak EWMA of two pods, 10 s decay".into(),
            Self::LeastRequest => "the less busy of two pods".into(),
        }
    }

    /// The choice of pod that it needs, if not the world's own.
    pub(super) fn pod_choice(self) -> Option<PodChoice> {
        match self {
            Self::Ewma => Some(PodChoice::PeakEwma),
            Self::LeastRequest => Some(PodChoice::LeastRequest),
            _ => None,
        }
    }

    /// The next window's weights, from splits by pod count and the truth of the last window.
    pub(super) fn weights(
        self,
        mut splits: Vec<Split>,
        world: &World,
        judge: Judge,
        last: Option<&Truth>,
    ) -> Vec<Split> {
        match (self, last) {
            (Self::Even, _) => splits.iter_mut().for_each(level),
            (Self::LocalFirst, _) => splits.iter_mut().for_each(|split| keep_nearest(split, world)),
            (Self::PodCount, _) | (Self::Waterfall(_), None) => {}
            (Self::Waterfall(cap), Some(truth)) => {
                splits.sort_by(|a, b| a.service.cmp(&b.service));
                for own in splits.chunk_by_mut(|a, b| a.service == b.service) {
                    waterfall(own, cap, world, judge, truth);
                }
            }
            (Self::Ewma | Self::LeastRequest, _) => splits.clear(),
        }
        splits
    }
}

/// Gives every locality of `split` the same weight.
pub(super) fn level(split: &mut Split) {
    split.to.values_mut().for_each(|weight| *weight = 1);
}

fn keep_nearest(split: &mut Split, world: &World) {
    let distance = |to: &String| (*to != split.from, world.round_trip(&split.from, to));
    let nearest = split.to.keys().map(distance).reduce(|a, b| if b < a { b } else { a });
    split.to.retain(|to, _| Some(distance(to)) == nearest);
}

/// Fills the localities of one service, the cheapest call first and the nearest among equals.
/// What no locality has room for is spread by pod count.
fn waterfall(splits: &mut [Split], cap: f64, world: &World, judge: Judge, truth: &Truth) {
    let service = splits[0].service.clone();
    let pools = || truth.pools.iter().filter(|pool| pool.service == service);
    let calls = || truth.calls.iter().filter(|calls| calls.service == service);
    let count = calls().map(|calls| calls.calls).sum::<u64>().max(1) as f64;
    let demand = pools().map(|pool| pool.busy_cores).sum::<f64>() * truth.seconds / count;
    let bytes = calls().map(|calls| calls.bytes).sum::<u64>() as f64 / count;
    let cores = pools().next().map_or(0.0, |pool| pool.cores);
    let mut room: BTreeMap<String, f64> = (splits[0].to.iter())
        .map(|(to, &pods)| (to.clone(), cap * cores * f64::from(pods) * truth.seconds / demand))
        .collect();

    // A row that sent nothing still needs weights.
    let wanted =
        splits.iter().map(|split| calls_through(split, splits, truth).max(1.0)).collect_vec();
    let mut left = wanted.clone();
    let mut given = vec![BTreeMap::new(); splits.len()];
    let rank = |&(row, to): &(usize, &String)| {
        let from = &splits[row].from;
        let price = judge.request_price(&service, to, demand) + judge.byte_price(from, to) * bytes;
        // Neither is negative, so their bits sort as they do.
        (price.to_bits(), world.round_trip(from, to).to_bits(), from != to)
    };
    for (row, to) in (0..splits.len()).cartesian_product(splits[0].to.keys()).sorted_by_key(rank) {
        let room = room.entry(to.clone()).or_default();
        let taken = left[row].min(*room);
        *room -= taken;
        left[row] -= taken;
        given[row].insert(to.clone(), taken);
    }
    for (row, split) in splits.iter_mut().enumerate() {
        let pods = f64::from(split.to.values().sum::<u32>());
        for (to, weight) in &mut split.to {
            let calls = given[row][to] + left[row] * f64::from(*weight) / pods;
            *weight = (100.0 * calls / wanted[row]).round() as u32;
        }
    }
}

/// The calls that followed `split`, which is one of a service's `splits`.
fn calls_through(split: &Split, splits: &[Split], truth: &Truth) -> f64 {
    let rule_of = |caller| splits.iter().flat_map(|split| &split.caller).find(|&own| own == caller);
    let followed = truth.calls.iter().filter(|calls| {
        calls.service == split.service
            && calls.from == split.from
            && rule_of(&calls.caller) == split.caller.as_ref()
    });
    followed.map(|calls| calls.calls as f64).sum()
}
