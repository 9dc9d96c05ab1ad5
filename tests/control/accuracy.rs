//! Random applications, fitted at one point and asked about another.

use fluidlb::api::ModelVariant;
use fluidlb::control::{Question, predict};
use fluidlb::sim::random::Case;
use rayon::prelude::*;

use crate::support::{View, asked, truth};

/// Requests in a complete window, in a sampled one before sampling, and in the run that gives the truth.
const COMPLETE: f64 = 5e3;
const SAMPLED: f64 = 1.2e4;
const LONG: f64 = 8e4;

/// A model, and the share of requests traced.
type Method = (ModelVariant, f64);

/// For each method, the relative errors of the predicted p95, smallest first.
fn errors(cases: u64, methods: &[Method]) -> Vec<Vec<f64>> {
    let of_case = |seed: u64| {
        let mut case = Case::new(seed);
        let (p95, _) = truth(case.mesh(&case.asked, 0.0, seed + 1), LONG / case.rate(&case.asked));
        let question = Question {
            load: Some(case.asked.load),
            weights: asked(&case.asked.weights),
            ..Question::default()
        };
        let error = |&(model, sampling): &Method| {
            case.world.tracing.sampling = sampling;
            let seconds = if sampling < 1.0 { SAMPLED } else { COMPLETE } / case.rate(&case.fitted);
            let mut view = View::of(
                &case.world,
                &case.fitted.weights,
                case.mesh(&case.fitted, sampling, seed),
                seconds,
            );
            view.policy.model = model;
            predict(&view.snapshot(), &question).unwrap().objectives[0].predicted_seconds / p95
                - 1.0
        };
        methods.iter().map(error).collect::<Vec<f64>>()
    };
    let by_case: Vec<Vec<f64>> = (0..cases).into_par_iter().map(of_case).collect();
    let of_method = |method: usize| {
        let mut errors: Vec<f64> = by_case.iter().map(|case| case[method]).collect();
        errors.sort_by(|a, b| a.abs().total_cmp(&b.abs()));
        errors
    };
    (0..methods.len()).map(of_method).collect()
}

/// The median error, and the one that nine in ten are within.
fn median_and_ninth(errors: &[f64]) -> (f64, f64) {
    (errors[errors.len() / 2].abs(), errors[(errors.len() * 9).div_ceil(10) - 1].abs())
}

fn check(cases: u64, others: &[Method]) {
    let methods =
        [&[(ModelVariant::LoadFollowing, 1.0), (ModelVariant::LoadFollowing, 0.1)], others]
            .concat();
    let errors = errors(cases, &methods);
    for ((model, sampling), errors) in methods.iter().zip(&errors) {
        let ((median, ninth), bias) =
            (median_and_ninth(errors), errors.iter().sum::<f64>() / cases as f64);
        println!(
            "{model:?}, sampling {sampling}: median {median:.3}, nine in ten {ninth:.3}, mean signed {bias:+.3}"
        );
    }
    let (complete, sampled) = (median_and_ninth(&errors[0]), median_and_ninth(&errors[1]));
    assert!(complete.0 <= 0.05 && complete.1 <= 0.15, "{complete:?}");
    assert!(sampled.0 <= 0.08 && sampled.1 <= 0.20, "{sampled:?}");
}

#[test]
fn p95_is_predicted_on_twenty_random_applications() {
    check(20, &[]);
}

#[test]
#[ignore = "takes minutes"]
fn long_p95_is_predicted_on_two_hundred_random_applications() {
    check(200, &[(ModelVariant::Thesis, 1.0), (ModelVariant::Thesis, 0.1)]);
}
