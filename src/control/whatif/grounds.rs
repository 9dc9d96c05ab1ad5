//! What a prediction rests on, in words.

use itertools::Itertools;

use super::interval::Interval;
use crate::control::problem::fitted::Problem;
use crate::fit::PoolFacts;
use crate::fit::premises::{Basis, WorkShare};
use crate::units::{self, joined, listed};

/// A correction smaller than this is not worth a word.
const NOTABLE: f64 = 0.02;

pub(super) fn of(problem: &Problem, intervals: &[Interval]) -> Vec<String> {
    let Problem { coverage, fit, .. } = problem;
    let window = format!(
        "{} requests in {}, {} of all",
        coverage.requests,
        units::latency(coverage.seconds),
        units::percent(coverage.sampling)
    );
    let of_pods = fit.pools.iter().filter(|pool| !pool.members.is_empty());
    let services = of_pods.unique_by(|pool| pool.service).collect_vec();
    let (waiting, working): (Vec<&PoolFacts>, Vec<&PoolFacts>) =
        services.iter().partition(|pool| {
            let WorkShare { counted, basis, .. } = pool.findings.work_share;
            counted < 1.0 || basis != Basis::Slowdown
        });
    let waiting = joined(waiting.into_iter().map(work_share), "; ");
    let working = listed(working.iter().map(|pool| pool.site.service.clone()));
    let working = (!working.is_empty()).then(|| {
        format!("all the own time of {working} counts as work, since nothing rules that out")
    });
    let objectives = problem.snapshot.policy.objectives.iter().zip(intervals);
    let corrections =
        objectives.flat_map(|(objective, interval)| corrections(&objective.name, interval));
    itertools::chain!([window], working, [waiting], corrections)
        .filter(|line| !line.is_empty())
        .collect()
}

fn work_share(pool: &PoolFacts) -> String {
    let WorkShare { least, most, basis, .. } = pool.findings.work_share;
    let (service, [least, most]) = (&pool.site.service, [least, most].map(units::percent));
    match basis {
        Basis::Slowdown => format!(
            "{service} works for {least} to {most} of its own time, by how its requests slow one another"
        ),
        Basis::CpuUse => format!("{service} works for {most} of its own time, by its CPU use"),
        Basis::Stated => {
            format!("{service} works for {most} of its own time, as the policy states")
        }
    }
}

fn corrections(name: &str, interval: &Interval) -> impl Iterator<Item = String> {
    let (earlier, load) = interval.earlier.unwrap_or_default();
    let causes = [
        (interval.misfit, "by which the model misses this window".to_owned()),
        (interval.unexplained, "since bursts slow it more than any one queue explains".to_owned()),
        (earlier, format!("by an earlier window at {load:.2} times the load")),
    ];
    let notable = causes.into_iter().filter(|(shift, _)| shift.abs() >= NOTABLE);
    notable.map(move |(shift, why)| {
        format!("{name} is corrected by {:+.0}%, {why}", 100.0 * shift.exp_m1())
    })
}
