//! Hedging as Envoy does it, which no formula covers: one copy after a time on the clock, to the
//! less busy of two other servers, within a retry budget. The answer comes from a seeded simulation.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;
use rand_pcg::Pcg64;
use rayon::prelude::*;

use super::Service;

/// The retry budget: this percentage of the requests under way, and no fewer than this many.
pub const BUDGET_PERCENT: usize = 20;
pub const LEAST_BUDGET: usize = 3;

const REQUESTS: usize = 100_000;
/// Under two choices, more servers than this behave as this many do.
const MOST_SERVERS: u32 = 64;
/// A server with this many requests is overloaded.
const MOST_JOBS: usize = 500;
/// The delays that are tried: the times by which these shares of requests are answered.
const DELAYS: [f64; 5] = [0.6, 0.8, 0.9, 0.95, 0.98];
/// Hedging pays if it leaves the p99 under this part of what it was, and the mean under this.
const PAYS: (f64, f64) = (0.9, 1.05);

/// What callers meet, in seconds.
#[derive(Debug, Clone, Copy)]
pub struct Responses {
    pub mean: f64,
    pub p99: f64,
    /// The share of requests that were copied.
    pub copied: f64,
}

/// The responses without hedging and, if one pays, the best delay with those under it.
#[derive(Debug, Clone, Copy)]
pub struct Hedging {
    pub plain: Responses,
    pub hedged: Option<(f64, Responses)>,
}

impl Service {
    /// `stops` tells whether a server stops working on a request that is cancelled. `None` if the
    /// servers are overloaded as they are.
    pub(crate) fn under_envoy(&self, stops: bool) -> Option<Hedging> {
        let (times, plain) = Run::new(self, stops, None).finish()?;
        let hedged = |share: f64| {
            // Envoy's timers count whole milliseconds.
            let delay = (quantile(&times, share) * 1e3).round().max(1.0) / 1e3;
            Some((delay, Run::new(self, stops, Some(delay)).finish()?.1))
        };
        let tried: Vec<_> = DELAYS.into_par_iter().filter_map(hedged).collect();
        let pays = |it: &Responses| it.p99 < PAYS.0 * plain.p99 && it.mean < PAYS.1 * plain.mean;
        let paying = tried.into_iter().filter(|(_, responses)| pays(responses));
        Some(Hedging { plain, hedged: paying.min_by(|a, b| a.1.p99.total_cmp(&b.1.p99)) })
    }
}

fn quantile(sorted: &[f64], share: f64) -> f64 {
    sorted[(share * sorted.len() as f64) as usize]
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival(usize),
    /// A request's time for one try is over.
    Timeout(usize),
    /// A server finishes a job, unless its jobs have changed since this `version`.
    Finish {
        server: usize,
        version: u64,
    },
}

#[derive(Clone, Default)]
struct Server {
    /// The work left, with its request. They share one core.
    jobs: Vec<(f64, usize)>,
    /// How many of them Envoy still waits for.
    awaited: usize,
    updated: f64,
    version: u64,
}

#[derive(Clone, Default)]
struct Request {
    arrival: f64,
    demands: [f64; 2],
    servers: [Option<usize>; 2],
    is_in_budget: bool,
    response: Option<f64>,
}

struct Run {
    stops: bool,
    delay: Option<f64>,
    now: f64,
    /// By the bits of their time, which is never negative.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    requests: Vec<Request>,
    servers: Vec<Server>,
    budget_used: usize,
    random: Pcg64,
}

impl Run {
    /// Every run meets the same arrivals and demands, so that their differences are the delay's.
    fn new(service: &Service, stops: bool, delay: Option<f64>) -> Self {
        let (count, mut random) = (service.servers.min(MOST_SERVERS), Pcg64::seed_from_u64(1));
        let rate = service.utilisation.max(1e-3) * f64::from(count) / service.demand.mean();
        let (demands, mut arrival) = (service.demand.pairs(), 0.0);
        let request = |_| {
            arrival += random.sample::<f64, _>(Exp1) / rate;
            Request { arrival, demands: demands(&mut random), ..Request::default() }
        };
        let requests = (0..REQUESTS).map(request).collect();
        let (servers, events) = (vec![Server::default(); count as usize], BinaryHeap::new());
        Self { stops, delay, now: 0.0, events, requests, servers, budget_used: 0, random }
    }

    /// The response times in order, and their summary. `None` under overload.
    fn finish(mut self) -> Option<(Vec<f64>, Responses)> {
        self.schedule(self.requests[0].arrival, Event::Arrival(0));
        while let Some(Reverse((time, event))) = self.events.pop() {
            self.now = f64::from_bits(time);
            match event {
                Event::Arrival(request) => {
                    if let Some(next) = self.requests.get(request + 1) {
                        self.schedule(next.arrival, Event::Arrival(request + 1));
                    }
                    self.send(request, 0)?;
                }
                Event::Timeout(request) => self.time_out(request)?,
                Event::Finish { server, version } if version == self.servers[server].version => {
                    self.complete(server)?;
                }
                Event::Finish { .. } => {}
            }
        }
        let mut times: Vec<f64> = self.requests.iter().filter_map(|it| it.response).collect();
        times.sort_by(f64::total_cmp);
        let copies = self.requests.iter().filter(|it| it.servers[1].is_some()).count();
        let [mean, copied] = [times.iter().sum(), copies as f64].map(|sum| sum / REQUESTS as f64);
        let p99 = quantile(&times, 0.99);
        Some((times, Responses { mean, p99, copied }))
    }

    fn schedule(&mut self, time: f64, event: Event) {
        self.events.push(Reverse((time.to_bits(), event)));
    }

    fn send(&mut self, request: usize, copy: usize) -> Option<()> {
        let (count, first) = (self.servers.len(), self.requests[request].servers[0]);
        let pair = [(); 2].map(|()| match first {
            Some(first) => (first + self.random.random_range(1..count)) % count,
            None => self.random.random_range(0..count),
        });
        let server = pair.into_iter().min_by_key(|&server| self.servers[server].awaited)?;
        self.requests[request].servers[copy] = Some(server);
        self.servers[server].awaited += 1;
        let job = (self.requests[request].demands[copy], request);
        self.change(server, |jobs| jobs.push(job));
        if let Some(delay) = self.delay {
            self.schedule(self.now + delay, Event::Timeout(request));
        }
        (self.servers[server].jobs.len() < MOST_JOBS).then_some(())
    }

    fn time_out(&mut self, request: usize) -> Option<()> {
        self.leave_budget(request);
        let Request { response: None, servers: [_, None], .. } = self.requests[request] else {
            return Some(());
        };
        let under_way: usize = self.servers.iter().map(|server| server.awaited).sum();
        if self.budget_used >= (under_way * BUDGET_PERCENT / 100).max(LEAST_BUDGET) {
            return Some(());
        }
        self.budget_used += 1;
        self.requests[request].is_in_budget = true;
        self.send(request, 1)
    }

    fn leave_budget(&mut self, request: usize) {
        self.budget_used -= usize::from(std::mem::take(&mut self.requests[request].is_in_budget));
    }

    fn complete(&mut self, server: usize) -> Option<()> {
        let jobs = self.servers[server].jobs.iter();
        let &(_, request) = jobs.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let remove = |jobs: &mut Vec<(f64, usize)>| jobs.retain(|job| job.1 != request);
        self.change(server, remove);
        let Request { response: None, arrival, servers, .. } = self.requests[request] else {
            return Some(());
        };
        self.requests[request].response = Some(self.now - arrival);
        self.leave_budget(request);
        for other in servers.into_iter().flatten() {
            self.servers[other].awaited -= 1;
            if self.stops && other != server {
                self.change(other, remove);
            }
        }
        Some(())
    }

    /// Brings a server's jobs up to now, edits them, and schedules the next to finish.
    fn change(&mut self, server: usize, edit: impl FnOnce(&mut Vec<(f64, usize)>)) {
        let Server { jobs, updated, version, .. } = &mut self.servers[server];
        let progress = (self.now - std::mem::replace(updated, self.now)) / jobs.len() as f64;
        jobs.iter_mut().for_each(|(left, _)| *left = (*left - progress).max(0.0));
        edit(jobs);
        *version += 1;
        let finish = Event::Finish { server, version: *version };
        if let Some(least) = jobs.iter().map(|job| job.0).reduce(f64::min) {
            let time = self.now + least * jobs.len() as f64;
            self.schedule(time, finish);
        }
    }
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::super::{Demand, Shape};
    use super::*;
    use crate::advice::chain::Rival;

    fn service(shape: Shape, servers: u32, load: f64) -> Service {
        Service::new(Demand::named(shape, 1.0).unwrap(), servers, load).unwrap()
    }

    #[test]
    fn without_hedging_it_is_two_choices() {
        let plain = service(Shape::Exponential, 64, 0.7).under_envoy(false).unwrap().plain;
        assert_relative_eq!(
            plain.mean,
            Rival::TwoChoices.mean_response(44.8, 64),
            max_relative = 0.04
        );
    }

    #[test]
    fn on_idle_servers_a_copy_races_the_original() {
        let (delay, hedged) =
            service(Shape::Exponential, 64, 0.002).under_envoy(true).unwrap().hedged.unwrap();
        // Both are still running at t with probability e⁻ᵗ·e⁻⁽ᵗ⁻ᵈ⁾.
        assert_relative_eq!(hedged.p99, (100f64.ln() + delay) / 2.0, max_relative = 0.02);
        assert_relative_eq!(hedged.copied, (-delay).exp(), max_relative = 0.02);
    }

    #[test]
    fn servers_that_work_on_after_a_cancellation_bear_less_load() {
        let busy = service(Shape::Weibull(0.5), 12, 0.9);
        assert!(busy.under_envoy(true).unwrap().hedged.is_some());
        assert!(busy.under_envoy(false).unwrap().hedged.is_none());
    }
}
