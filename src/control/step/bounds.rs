//! The bounds on each weight in this window: the floor, the user's, and those of caution.

use std::ops::Range;

use itertools::Itertools;

use crate::api::policy::{LimitPer, ShareBound};
use crate::control::diagnose::silence;
use crate::control::forecast::splits::{Choice, Splits, SteeredRow};
use crate::control::hold::HoldReason;
use crate::control::optimise::region::Region;
use crate::control::outcome::Code;
use crate::control::places;
use crate::control::problem::fitted::Problem;

/// The part of a step spent on nearing a bound that is further away. The rest is left to choose
/// where the traffic goes.
const CONFORMING_PART: f64 = 0.8;

/// The region of a step of length `radius` that keeps the policy's bounds, or nears them.
pub fn region(problem: &Problem, radius: f64) -> Result<Region, HoldReason> {
    let (splits, policy) = (&problem.seen.splits, problem.snapshot.policy);
    let mut region = Region {
        rows: splits.rows.iter().map(|row| row.choices.clone()).collect(),
        lowest: vec![policy.step.min_weight; splits.choices.len()],
        highest: vec![100; splits.choices.len()],
        centre: splits.current(),
        radius,
        is_per_row: policy.step.limit_per == LimitPer::Row,
    };
    for (position, row) in splits.rows.iter().enumerate() {
        for choice in row.choices.clone() {
            let (target, key) =
                (&problem.snapshot.targets[row.target].name, &splits.choices[choice].key);
            (region.lowest[choice], region.highest[choice]) =
                places::allowed(policy, policy.step.min_weight, target, &row.from, key);
        }
        keep_vacancies(&mut region, problem, row);
        if !is_possible(&region, row.choices.clone()) {
            let reason = format!(
                "no split of {} keeps spec.shares and spec.step.minWeight and sums to 100",
                problem.split_name(position)
            );
            return Err(HoldReason::new(Code::ConflictingBounds, reason));
        }
    }
    ease(&mut region, problem);
    close_empty_destinations(&mut region, problem);
    // A destination that has not been seen lately is tried at the floor, or left where it is.
    for row in &splits.rows {
        let is_untried = |&choice: &usize| {
            let Choice { is_known, share, .. } = splits.choices[choice];
            !is_known || (row.is_written && share == 0.0)
        };
        for choice in row.choices.clone().filter(is_untried) {
            let percent = ((region.centre[choice] * 100.0).round() as u32)
                .clamp(region.lowest[choice], region.highest[choice]);
            pin(&mut region, row.choices.clone(), choice, percent);
        }
    }
    Ok(region)
}

/// Gives one point to each locality without pods, so that a pod which comes there gets calls. Istio
/// shares that point out meanwhile. Where the user's bounds leave no point over, it gets none.
fn keep_vacancies(region: &mut Region, problem: &Problem, row: &SteeredRow) {
    let (vacant, others): (Vec<usize>, Vec<usize>) =
        row.choices.clone().partition(|&choice| silence::is_vacant(problem, row, choice));
    let mut spare = 100u32.saturating_sub(others.iter().map(|&at| region.lowest[at]).sum());
    for &at in &vacant {
        region.lowest[at] = spare.min(1).min(region.highest[at]);
        spare -= region.lowest[at];
    }
    for at in vacant {
        pin(region, row.choices.clone(), at, region.lowest[at]);
    }
}

/// Gives nothing to a route's destination that the API server shows to have no pods. Of one that is
/// only silent, nothing but calls can show the return, so it keeps the floor.
fn close_empty_destinations(region: &mut Region, problem: &Problem) {
    let silent = silence::silent(problem).collect_vec();
    for row in problem.seen.splits.rows.iter().filter(|row| silence::is_route(problem, row)) {
        for at in row.choices.clone() {
            let Choice { pools, share, has_no_pods, .. } = &problem.seen.splits.choices[at];
            let has_died =
                !pools.is_empty() && pools.iter().all(|&pool| problem.ready[pool] == Some(0));
            // Pods in another cluster are not shown, so the API server's word alone is not enough.
            if *has_no_pods && (has_died || *share == 0.0 || silent.contains(&at)) {
                pin(region, row.choices.clone(), at, 0);
            }
        }
    }
}

/// The bounds of the policy that match no destination.
pub fn unmatched<'a>(problem: &'a Problem) -> impl Iterator<Item = &'a ShareBound> {
    let Splits { rows, choices, .. } = &problem.seen.splits;
    let matches = move |bound: &ShareBound| {
        rows.iter().any(|row| {
            let target = &problem.snapshot.targets[row.target].name;
            choices[row.choices.clone()]
                .iter()
                .any(|choice| places::applies(bound, target, &row.from, &choice.key))
        })
    };
    problem.snapshot.policy.shares.iter().filter(move |bound| !matches(bound))
}

fn is_possible(region: &Region, row: Range<usize>) -> bool {
    let (lowest, highest) = (&region.lowest[row.clone()], &region.highest[row]);
    lowest.iter().sum::<u32>() <= 100
        && highest.iter().sum::<u32>() >= 100
        && lowest.iter().zip(highest).all(|(low, high)| low <= high)
}

/// Widens bounds that are more than a step away, so that they are neared a step at a time.
fn ease(region: &mut Region, problem: &Problem) {
    let (splits, floor) = (&problem.seen.splits, problem.snapshot.policy.step.min_weight);
    // Weight that is taken from a vacant locality moves no call, so it is no part of a step.
    let mut moving = region.clone();
    let mut is_vacant = vec![false; splits.choices.len()];
    for row in &splits.rows {
        for at in row.choices.clone().filter(|&at| silence::is_vacant(problem, row, at)) {
            (is_vacant[at], moving.lowest[at], moving.highest[at]) = (true, 0, 100);
        }
    }
    let inside = moving.bounded(region.centre.clone());
    let part = CONFORMING_PART * region.radius / region.length_to(&inside);
    if part >= 1.0 {
        return;
    }
    for (choice, (from, to)) in
        region.centre.iter().zip(inside).enumerate().filter(|(at, _)| !is_vacant[*at])
    {
        let on_the_way = (from + part * (to - from)) * 100.0;
        // However short the step, a bound is neared by a point.
        let (down, up) = (on_the_way.floor() as u32, on_the_way.ceil() as u32);
        region.highest[choice] = region.highest[choice].max(down);
        region.lowest[choice] = region.lowest[choice].min(up.max(floor));
    }
}

/// Fixes one weight, unless its row could then not sum to 100.
fn pin(region: &mut Region, row: Range<usize>, choice: usize, percent: u32) {
    let before = (region.lowest[choice], region.highest[choice]);
    (region.lowest[choice], region.highest[choice]) = (percent, percent);
    if !is_possible(region, row) {
        (region.lowest[choice], region.highest[choice]) = before;
    }
}

/// A radius that reaches all weights.
pub fn unlimited(region: &Region) -> f64 {
    (2.0 * region.rows.len() as f64).sqrt()
}
