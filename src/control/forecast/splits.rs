//! The weights being steered, as one vector, and how they become the shares of the model's branches.

use std::ops::Range;

use crate::api::row::Row;
use crate::api::target::TargetKind;
use crate::mesh::locality;
use crate::mesh::target::{Routing, Target};
use crate::model::Scalar;

/// Keeps a link's shares defined when all of its weights are zero.
const TRACE: f64 = 1e-12;
/// Over this many points, rounding is too fine to matter to a step.
const SHORT_TREAD: f64 = 3.0;

/// One softmax vector: a row of `distribute`, or a route.
#[derive(Debug, Clone)]
pub struct SteeredRow {
    /// The target's position in the snapshot.
    pub target: usize,
    /// The callers' locality, or the route's name.
    pub from: String,
    /// Its part of [`Splits::choices`].
    pub choices: Range<usize>,
    /// Whether the target holds it already, with these keys.
    pub is_written: bool,
    /// Calls that succeeded although no pod reported serving them.
    pub unreported: f64,
    /// The links whose calls it splits.
    pub links: Vec<usize>,
}

/// One destination of a split.
#[derive(Debug, Clone, Default)]
pub struct Choice {
    /// Its key in the row.
    pub key: String,
    /// Its share as written or, in a row that is not, as observed.
    pub share: f64,
    /// The calls that it served in each third of the window.
    pub calls: [f64; 3],
    /// The pools behind it.
    pub pools: Vec<usize>,
    /// Whether its pods and the way to them have been seen, lately or now.
    pub is_known: bool,
    /// Whether it is a route's, and the API server shows no ready pod behind it; or a locality in
    /// which neither that nor a recent window shows any.
    pub has_no_pods: bool,
    /// Where its key takes in several localities with pods, the part of those pods that each has.
    pub spread: Vec<f64>,
    /// Whether it is a route's, and its host answers calls that no pod reports.
    pub answers_unseen: bool,
}

/// The branches of one steered link, in groups. A branch may be in several.
#[derive(Debug, Clone)]
pub struct Binding(pub Vec<Group>);

/// The calls of a link that go to one destination of a route, if a route is steered, and follow one
/// row of a DestinationRule, or none.
#[derive(Debug, Clone)]
pub struct Group {
    pub choice: Option<usize>,
    /// The part of the link's calls that it would have if its destination had all the weight.
    pub part: f64,
    pub ways: Vec<Way>,
}

/// A branch, the locality that it is chosen by, and its part of that locality's calls.
#[derive(Debug, Clone)]
pub struct Way {
    pub branch: usize,
    pub choice: Option<usize>,
    pub part: f64,
}

/// All splits of all targets.
#[derive(Debug, Clone, Default)]
pub struct Splits {
    /// The rows.
    pub rows: Vec<SteeredRow>,
    /// Their destinations, row after row. A vector of weights has one for each.
    pub choices: Vec<Choice>,
    /// The links that they steer.
    pub bindings: Vec<Binding>,
}

impl Choice {
    /// The calls that it served.
    pub fn total_calls(&self) -> f64 {
        self.calls.iter().sum()
    }

    /// What `weight` comes to in Envoy. istiod shares it among the localities of its key and rounds
    /// each part up to a whole point.
    pub fn in_effect<R: Scalar>(&self, weight: R) -> R {
        if self.spread.is_empty() {
            return weight;
        }
        let points: f64 =
            self.spread.iter().map(|part| (100.0 * weight.value() * part - 1e-6).ceil()).sum();
        // That is a staircase. Where its treads are long, a search must expect little of a short step.
        let slope = (SHORT_TREAD / self.spread.len() as f64).min(1.0);
        (weight - weight.value()) * slope + points / 100.0
    }
}

impl Splits {
    /// The weights in force.
    pub fn current(&self) -> Vec<f64> {
        self.choices.iter().map(|choice| choice.share).collect()
    }

    /// The pools that a row sends to.
    pub fn pools(&self, row: &SteeredRow) -> impl Iterator<Item = usize> {
        self.choices[row.choices.clone()].iter().flat_map(|choice| choice.pools.iter().copied())
    }

    /// The weights that the window showed, where it showed any.
    pub fn observed(&self) -> Vec<f64> {
        self.per_row(|choices, choice| {
            let total: f64 = choices.iter().map(Choice::total_calls).sum();
            if total > 0.0 { choice.total_calls() / total } else { choice.share }
        })
    }

    /// The same weight for each destination of a row.
    pub fn even(&self) -> Vec<f64> {
        self.per_row(|choices, _| (choices.len() as f64).recip())
    }

    fn per_row(&self, weight: impl Fn(&[Choice], &Choice) -> f64) -> Vec<f64> {
        let rows = self.rows.iter().map(|row| &self.choices[row.choices.clone()]);
        rows.flat_map(|choices| choices.iter().map(|choice| weight(choices, choice))).collect()
    }

    /// Stops steering calls to the branches that `is_closed`. As in Envoy, the rest share them.
    pub fn close(&mut self, is_closed: impl Fn(usize) -> bool) {
        for Binding(groups) in &mut self.bindings {
            if groups.iter().flat_map(|group| &group.ways).all(|way| is_closed(way.branch)) {
                continue;
            }
            groups.iter_mut().for_each(|group| group.ways.retain(|way| !is_closed(way.branch)));
            groups.retain(|group| !group.ways.is_empty());
        }
    }

    /// The share of every branch under `weights`. Those of links that are not steered are `fixed`.
    pub fn shares<R: Scalar>(&self, fixed: &[f64], weights: &[R]) -> Vec<R> {
        let mut shares: Vec<R> = fixed.iter().map(|&share| R::from(share)).collect();
        let weight = |choice: Option<usize>| {
            choice.map_or(R::from(1.0), |at| self.choices[at].in_effect(weights[at]) + TRACE)
        };
        for Binding(groups) in &self.bindings {
            groups
                .iter()
                .flat_map(|group| &group.ways)
                .for_each(|way| shares[way.branch] = R::from(0.0));
            let all_groups: R = groups.iter().map(|group| weight(group.choice) * group.part).sum();
            for group in groups {
                let all_ways: R = group.ways.iter().map(|way| weight(way.choice) * way.part).sum();
                let scale = weight(group.choice) * group.part / (all_groups * all_ways);
                for way in &group.ways {
                    shares[way.branch] += scale * weight(way.choice) * way.part;
                }
            }
        }
        shares
    }

    /// One split as a row, with whole percentages for all choices.
    pub fn row(&self, split: &SteeredRow, targets: &[Target], percents: &[u32]) -> Row {
        let Target { kind, name, .. } = &targets[split.target];
        // Istio rejects a locality weight of zero, and reads a missing route weight in two ways.
        let is_listed =
            |&choice: &usize| percents[choice] > 0 || *kind != TargetKind::DestinationRule;
        let to = split
            .choices
            .clone()
            .filter(is_listed)
            .map(|choice| (self.choices[choice].key.clone(), percents[choice]));
        Row { kind: *kind, target: name.clone(), from: split.from.clone(), to: to.collect() }
    }

    /// Every row of every target, with the steered ones at `percents`.
    pub fn all_rows(&self, targets: &[Target], percents: &[u32]) -> Vec<Row> {
        let mut all: Vec<Vec<Row>> = targets.iter().map(Target::rows).collect();
        for split in &self.rows {
            let (rows, row) = (&mut all[split.target], self.row(split, targets, percents));
            if let Some(written) = rows.iter_mut().find(|written| written.from == row.from) {
                *written = row;
            } else if matches!(targets[split.target].routing, Routing::Localities { .. }) {
                // Istio takes the first row that matches, and rejects a narrow one after a broad one.
                let broader =
                    rows.iter().position(|other| locality::covers(&other.from, &row.from));
                rows.insert(broader.unwrap_or(rows.len()), row);
            }
        }
        all.concat()
    }
}
