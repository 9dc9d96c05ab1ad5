use approx::assert_relative_eq;
use rand_distr::{Distribution, LogNormal};

use super::*;

/// The n-th moment, by the binomial theorem from the last phase backwards.
fn moments(demand: &PhaseType) -> [f64; 3] {
    demand.phases().iter().rev().fold([0.0; 3], |[a, b, c], &Phase { rate, onward }| {
        let first = 1.0 / rate + onward * a;
        let second = 2.0 * first / rate + onward * b;
        [first, second, 3.0 * second / rate + onward * c]
    })
}

fn samples(demand: &PhaseType, count: usize) -> Vec<f64> {
    let mut rng = Pcg64::seed_from_u64(1);
    (0..count).map(|_| draw(demand, &mut rng)).collect()
}

fn percentile(demand: PhaseType, quantile: f64) -> f64 {
    let mut network = single(Queue::Delay, 1.0);
    network.classes[0].demand = demand;
    network.stationary(Overload::Report).unwrap().response_time(&[0]).unwrap().percentile(quantile)
}

#[test]
fn two_moments_are_matched_as_far_as_the_phases_allow() {
    for scv in [0.0, 0.03, 0.1, 0.3, 1.0 / 3.0, 0.5, 0.7, 1.0, 10.0] {
        let demand = PhaseType::from_moments(2.0, scv, 10).unwrap();
        let [mean, second, _] = moments(&demand);
        assert!(demand.phases().len() <= 10);
        assert_relative_eq!(mean, 2.0, max_relative = 1e-12);
        assert_relative_eq!(second / 4.0 - 1.0, f64::max(scv, 0.1), max_relative = 1e-9);
    }
}

#[test]
fn heavy_tailed_samples_keep_their_third_moment() {
    let law = LogNormal::new(-3.0, 1.2).unwrap();
    let samples: Vec<f64> = law.sample_iter(Pcg64::seed_from_u64(1)).take(5000).collect();
    let fitted = moments(&PhaseType::fit_moments(&samples, 5).unwrap());
    for (fitted, n) in fitted.into_iter().zip(1..) {
        let measured = samples.iter().map(|x| x.powi(n)).sum::<f64>() / 5000.0;
        assert_relative_eq!(fitted, measured, max_relative = 1e-9);
    }
}

#[test]
fn em_recovers_the_distribution_that_made_the_samples() {
    let phases =
        [(30.0, 1.0), (30.0, 0.2), (2.0, 0.0)].map(|(rate, onward)| Phase { rate, onward });
    for truth in [PhaseType::coxian(phases.into()).unwrap(), demand(0.02, 0.25), demand(7.0, 10.0)]
    {
        let fitted = PhaseType::fit_em(&samples(&truth, 40_000), truth.phases().len()).unwrap();
        for quantile in [0.1, 0.5, 0.9, 0.99] {
            let [fitted, truth] = [&fitted, &truth].map(|d| percentile(d.clone(), quantile));
            // Sampling error is up to 2%, in the last percentile of the most variable.
            assert_relative_eq!(fitted, truth, max_relative = 0.05);
        }
    }
}

#[test]
fn awkward_samples_still_give_their_mean() {
    let outlier: Vec<f64> = (0..200).map(|i| if i == 0 { 1e4 } else { 1e-3 }).collect();
    let cases = [&[0.5][..], &[2.0; 50], &[0.0, 0.0, 0.0, 4.0], &outlier, &[1e-9, 3e-9]];
    for fit in [PhaseType::fit_moments, PhaseType::fit_em] {
        for samples in cases {
            let mean = samples.iter().sum::<f64>() / samples.len() as f64;
            assert_relative_eq!(fit(samples, 4).unwrap().mean(), mean, max_relative = 1e-9);
        }
        assert_relative_eq!(fit(&[f64::NAN, -1.0, 3.0, f64::INFINITY], 4).unwrap().mean(), 3.0);
        assert_eq!(fit(&[], 4), None);
        assert_eq!(fit(&[0.0, 0.0], 4), None);
    }
}
