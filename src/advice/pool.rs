//! A first-come pool of workers with a fixed number of clients: the M/M/m/N queue, exactly and by
//! the three approximations that Zhou and Woodside compare.

use super::{OutOfRange, fewest, within};
use crate::model::root::bisect;

const MAX_WORKERS: u32 = 100_000;

/// Clients that each think, send a request, and wait for a worker to serve it.
#[derive(Debug, Clone, Copy)]
pub struct Pool {
    clients: u32,
    workers: u32,
    service: f64,
    think: f64,
}

impl Pool {
    /// `service` and `think` are mean times in seconds.
    pub fn new(clients: u32, workers: u32, service: f64, think: f64) -> Result<Self, OutOfRange> {
        within("the number of clients", clients.into(), 1.0..=1e9)?;
        within("the number of workers", workers.into(), 1.0..=MAX_WORKERS.into())?;
        within("the service time in seconds", service, 1e-9..=1e9)?;
        within("the think time in seconds", think, 0.0..=1e9)?;
        Ok(Self { clients, workers, service, think })
    }

    /// The mean response time of the birth-death chain.
    pub fn exact(&self) -> f64 {
        let busy = |present: u32| f64::from(present.min(self.workers));
        // How much likelier one more request is than `present`; it falls as they grow.
        let growth = |present: u32| {
            f64::from(self.clients - present) * self.service / (self.think * busy(present + 1))
        };
        let is_past_mode = |present| present == self.clients || growth(present) < 1.0;
        let mode = fewest(0..=self.clients, is_past_mode).unwrap_or(self.clients);
        let above = weights((mode..self.clients).map(|n| (n + 1, growth(n))));
        let below = weights((0..mode).rev().map(|n| (n, growth(n).recip())));
        let states = [(mode, 1.0)].into_iter().chain(above).chain(below);
        let (present, working) = states.fold((0.0, 0.0), |(present, working), (n, weight)| {
            (present + f64::from(n) * weight, working + busy(n) * weight)
        });
        // Little's law, for the pool and for its workers. One request at a time never waits.
        self.service * if working > 0.0 { present / working } else { 1.0 }
    }

    /// AB: each of the other clients is at the pool independently, and an arrival that finds `i`
    /// of them there waits for `i - m + 1` departures (their 8). The cost grows with the workers
    /// alone.
    pub fn arrival_binomial(&self) -> f64 {
        if self.workers >= self.clients {
            return self.service;
        }
        let (others, workers) = (f64::from(self.clients - 1), f64::from(self.workers));
        self.fixed_point(|response| {
            let odds = response / self.think;
            let mut log_probability = -others * odds.ln_1p();
            let mut departures = others / (1.0 + odds.recip()) - (workers - 1.0);
            for found in (0..self.workers - 1).map(f64::from).take_while(|_| odds.is_finite()) {
                departures += (workers - 1.0 - found) * log_probability.exp();
                log_probability += (odds * (others - found) / (found + 1.0)).ln();
            }
            self.service * (1.0 + departures / workers)
        })
    }

    /// RF: Rolia and Franks take the workers to be busy independently.
    pub fn rolia_franks(&self) -> f64 {
        self.fixed_point(|response| self.rolia_franks_update(response))
    }

    /// The response time that RF infers from a guess at it (their 4 and 5).
    pub fn rolia_franks_update(&self, response: f64) -> f64 {
        let others_throughput = f64::from(self.clients - 1) / (response + self.think);
        let utilisation = others_throughput * self.service / f64::from(self.workers);
        self.service + utilisation.powf(f64::from(self.workers) + 1.0) * response
    }

    /// SS: one server as fast as all the workers, and a delay for the rest of the service time.
    pub fn single_server(&self) -> f64 {
        let service = self.service / f64::from(self.workers);
        let rest = self.service - service;
        Self { workers: 1, service, think: self.think + rest, ..*self }.exact() + rest
    }

    /// Requests a second, and the share of the time that a worker is busy.
    pub fn throughput_and_utilisation(&self) -> (f64, f64) {
        let throughput = f64::from(self.clients) / (self.exact() + self.think);
        (throughput, throughput * self.service / f64::from(self.workers))
    }

    /// The fewest workers whose exact response time is within `target`, and that response time.
    /// `None` if no number up to 100,000 will do.
    pub fn fewest_workers(&self, target: f64) -> Option<(u32, f64)> {
        let response = |workers| Self { workers, ..*self }.exact();
        // A wait that rounds to nothing still exceeds a target that allows none.
        let least = if target > self.service { 1 } else { self.clients.min(MAX_WORKERS) };
        let workers = fewest(least..=MAX_WORKERS, |workers| response(workers) <= target)?;
        Some((workers, response(workers)))
    }

    /// The paper iterates with under-relaxation, which for RF fails in most heavy traffic.
    /// Bisection cannot fail: no response is shorter than one service, or longer than everyone's.
    fn fixed_point(&self, update: impl Fn(f64) -> f64) -> f64 {
        let bounds = self.service..self.service * f64::from(self.clients);
        bisect(bounds, |response| response >= update(response))
    }
}

/// Multiplies ratios along, away from the likeliest state, for as long as the product matters.
fn weights(ratios: impl Iterator<Item = (u32, f64)>) -> impl Iterator<Item = (u32, f64)> {
    ratios.scan(1.0, |weight, (state, ratio)| {
        *weight *= ratio;
        (*weight > 1e-30).then_some((state, *weight))
    })
}

#[cfg(test)]
mod tests {
    use approx::{assert_abs_diff_eq, assert_relative_eq};

    use super::*;
    use crate::sim::dispatch::pool as sim;

    fn answers(pool: Pool) -> [f64; 4] {
        [pool.exact(), pool.arrival_binomial(), pool.rolia_franks(), pool.single_server()]
    }

    #[test]
    fn ten_workers_and_a_hundred_clients_have_their_reference_values() {
        let pool = Pool::new(100, 10, 1.0, 10.0).unwrap();
        assert_abs_diff_eq!(pool.exact(), 1.3125, epsilon = 5e-5);
        assert_abs_diff_eq!(pool.arrival_binomial(), 1.2393, epsilon = 5e-5);
    }

    #[test]
    fn the_exact_answer_is_the_simulators_and_the_others_are_within_a_quarter() {
        for (clients, workers, think) in [(100, 10, 10.0), (20, 2, 30.0), (60, 4, 2.0)] {
            let simulated =
                sim::Pool { clients, workers, service: 1.0, think }.simulate(200_000, 1);
            let pool = Pool::new(clients as u32, workers as u32, 1.0, think).unwrap();
            assert_relative_eq!(pool.exact(), simulated, max_relative = 0.02);
            for answer in answers(pool) {
                assert_relative_eq!(answer, simulated, max_relative = 0.25);
            }
        }
    }

    #[test]
    fn ab_has_its_reference_errors_in_the_four_bands_of_traffic() {
        let bands = [(0.0, 1.0, 0.014), (1.0, 3.0, 0.010), (3.0, 10.0, 9e-4), (10.0, 36.0, 2e-4)];
        for (low, high, reference) in bands {
            // One case in fifty of the paper's grid, spread evenly along all three axes.
            let error = |case: u32| {
                let (workers, clients) = (2 + 2 * (case / 40), 5 + 5 * (case * 37 % 200));
                let traffic = low + (high - low) * f64::from(1 + case % 10) / 10.0;
                let think = f64::from(clients) / (f64::from(workers) * traffic);
                let pool = Pool::new(clients, workers, 1.0, think).unwrap();
                (pool.arrival_binomial() / pool.exact() - 1.0).abs()
            };
            let mean = (0..1000).map(error).sum::<f64>() / 1000.0;
            assert_relative_eq!(mean, reference, max_relative = 0.25);
        }
    }

    #[test]
    fn a_saturated_pool_meets_the_asymptotic_bound_by_every_method() {
        for (clients, think) in [(1_000_000, 10.0), (1_000_000_000, 0.0)] {
            let bound = f64::from(clients) / 10.0 - think;
            for answer in answers(Pool::new(clients, 10, 1.0, think).unwrap()) {
                assert_relative_eq!(answer, bound, max_relative = 1e-5);
            }
        }
    }

    #[test]
    fn a_lone_client_never_waits() {
        for think in [0.0, 1.0, 1e9] {
            for answer in answers(Pool::new(1, 3, 2.0, think).unwrap()) {
                assert_relative_eq!(answer, 2.0, max_relative = 1e-12);
            }
        }
    }

    #[test]
    fn the_fewest_workers_meet_the_target_and_one_fewer_does_not() {
        let pool = |workers| Pool::new(100, workers, 1.0, 10.0).unwrap();
        let (workers, response) = pool(1).fewest_workers(1.05).unwrap();
        assert!(response <= 1.05 && pool(workers - 1).exact() > 1.05);
        assert_eq!(pool(1).fewest_workers(0.9), None);
    }
}
