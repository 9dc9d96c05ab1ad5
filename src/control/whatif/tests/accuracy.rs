//! Random applications that wait, and how often the interval holds the truth.

use itertools::Itertools;
use rayon::prelude::*;

use super::*;
use crate::sim::random::Case;
use crate::sim::waiting::Waiting;

/// The share of requests traced, and how many a window has before sampling.
const WINDOWS: [(f64, f64); 2] = [(1.0, 5e3), (0.1, 1.2e4)];
/// Requests in the run that gives the truth.
const LONG: f64 = 8e4;

/// One answer, against the truth.
#[derive(Debug)]
struct Trial {
    error: f64,
    /// That of answering "no change".
    baseline: f64,
    /// The interval's ends, and what one window measured, over the truth.
    interval: [f64; 2],
    window: f64,
}

fn trials(waiting: &Waiting, seed: u64) -> [Trial; 2] {
    let Case { fitted, asked, .. } = &waiting.case;
    let (mut mesh, rate) = (waiting.mesh(asked, 0.0, seed + 1), waiting.case.rate(asked));
    mesh.window(LONG / 50.0 / rate);
    let truth = p95(&mut mesh, LONG / rate);
    WINDOWS.map(|(sampling, requests)| {
        let seconds = requests / waiting.case.rate(fitted);
        let view = View::of(&mut waiting.mesh(fitted, sampling, seed), &fitted.weights, seconds);
        let answer = view.ask(asked.load, &asked.weights);
        let ObjectivePrediction { report, low_seconds, high_seconds } = &answer.objectives[0];
        let trial = Trial {
            error: report.predicted_seconds / truth - 1.0,
            baseline: report.observed_seconds / truth - 1.0,
            interval: [low_seconds / truth, high_seconds / truth],
            window: p95(&mut mesh, requests / rate) / truth,
        };
        let detail =
            if trial.error.abs() > 0.1 { compared(waiting, &mesh, &answer) } else { String::new() };
        println!("seed {seed}, sampling {sampling}, load {:.2}: {trial:.3?}{detail}", asked.load);
        trial
    })
}

/// Each service as it is and as it was found, to tell why an answer is off.
fn compared(waiting: &Waiting, mesh: &Mesh, answer: &Answer) -> String {
    let (world, offered) = (&waiting.case.world, mesh.offered());
    let service = |Service { name, cores, .. }: &Service| {
        let pools = offered.iter().filter(|pool| pool.service == *name);
        let found = answer.pools.iter().filter(|pool| pool.predicted.service.starts_with(name));
        let found =
            found.map(|pool| (pool.predicted.cores, pool.predicted.utilisation)).collect_vec();
        let (busy, rate) = (
            pools.clone().map(|pool| pool.utilisation).collect_vec(),
            pools.map(|pool| pool.rate).sum::<f64>(),
        );
        let store = world.dependencies.iter().find(|store| store.name.ends_with(name));
        let waiting = store.map_or(0.0, |store| rate * store.latency.mean);
        format!(
            "\n  {name}: {cores} cores at {busy:.2?}, {waiting:.2} in its store; found {found:.2?}"
        )
    };
    let services = world.services.iter().map(service).join("");
    format!("{services}\n  {:?}\n  {:?}", waiting.conditions.quirks, answer.rests_on)
}

/// The median of `errors`, and those that eight and nine in ten are within.
fn quantiles(errors: impl Iterator<Item = f64>) -> [f64; 3] {
    let errors = errors.map(f64::abs).sorted_by(f64::total_cmp).collect_vec();
    [5, 8, 9].map(|tenths| errors[(errors.len() * tenths).div_ceil(10) - 1])
}

/// Holds the errors of each kind of window to its `bounds`, and the interval to `holding`.
fn check(cases: u64, bounds: [&[f64]; 2], holding: std::ops::RangeInclusive<f64>) {
    let by_case: Vec<_> =
        (0..cases).into_par_iter().map(|seed| trials(&Waiting::new(seed), seed)).collect();
    let score = |kind: usize| {
        let trials = || by_case.iter().map(|case| &case[kind]);
        let holds = |truth: fn(&Trial) -> f64| {
            let inside =
                |trial: &&Trial| (trial.interval[0]..=trial.interval[1]).contains(&truth(trial));
            trials().filter(inside).count() as f64 / cases as f64
        };
        let (errors, held) =
            (quantiles(trials().map(|trial| trial.error)), holds(|trial| trial.window));
        println!(
            "sampling {}: errors {errors:.3?}, mean {:+.3}, of no change {:.3?}; the interval spans {:.3?}, and holds a window {held:.2}, the long run {:.2}",
            WINDOWS[kind].0,
            trials().map(|trial| trial.error).sum::<f64>() / cases as f64,
            quantiles(trials().map(|trial| trial.baseline)),
            quantiles(trials().map(|trial| trial.interval[1] / trial.interval[0])),
            holds(|_| 1.0),
        );
        (errors, held)
    };
    for ((errors, held), bounds) in [0, 1].map(score).into_iter().zip(bounds) {
        assert!(errors.iter().zip(bounds).all(|(error, bound)| error <= bound), "{errors:?}");
        assert!(holding.contains(&held), "{held}");
    }
}

#[test]
fn p95_is_predicted_on_twenty_applications_that_wait() {
    check(20, [&[0.05, 0.15, 0.15], &[0.08, 0.15, 0.15]], 0.65..=1.0);
}

#[test]
#[ignore = "takes minutes"]
fn long_p95_is_predicted_on_two_hundred_applications_that_wait() {
    check(200, [&[0.05, 0.15, 0.15], &[0.08, 0.25, 0.25]], 0.72..=0.92);
}
