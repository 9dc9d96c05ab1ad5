//! One-core processor-sharing servers that run copies of each request, and cancel the rest when
//! the first finishes (thesis, chapter 6).

use foldhash::HashMap;
use rand::RngExt;
use rand_distr::{Exp1, Pareto, Weibull};
use rand_pcg::Pcg64;

use super::farm::{Event, Farm};

/// The demands of the thesis's experiments.
#[derive(Debug, Clone, Copy)]
pub enum Demand {
    /// Independent copies with a mean of 1.
    Exponential,
    /// Independent copies with survival `(scale / t)^shape`.
    Pareto {
        /// The least demand.
        scale: f64,
        /// The tail's exponent.
        shape: f64,
    },
    /// Independent copies with survival `exp(-(2t)^0.5)`.
    Weibull,
    /// A hyperexponential size that the copies share, times a slowdown of each (assumption 6.3).
    Dolly,
}

impl Demand {
    fn size(self, rng: &mut Pcg64) -> f64 {
        let Self::Dolly = self else { return 1.0 };
        let likelier = (1.0 + 3.0f64.sqrt().recip()) / 2.0;
        let branch = if rng.random_bool(likelier) { likelier } else { 1.0 - likelier };
        rng.sample::<f64, _>(Exp1) / (2.0 * branch * 4.7)
    }

    fn slowdown(self, rng: &mut Pcg64) -> f64 {
        const DOLLY_CUMULATIVE: [u32; 11] = [230, 370, 460, 490, 570, 670, 710, 850, 970, 991, 998];
        match self {
            Self::Exponential => rng.sample(Exp1),
            Self::Pareto { scale, shape } => {
                rng.sample(Pareto::new(scale, shape).expect("a positive scale and shape"))
            }
            Self::Weibull => rng.sample(Weibull::new(0.5, 0.5).expect("constants")),
            Self::Dolly => {
                let thousandth = rng.random_range(0..1000);
                1.0 + DOLLY_CUMULATIVE.partition_point(|&below| below <= thousandth) as f64
            }
        }
    }
}

/// How a cluster is chosen for a request, or a server for a speculative copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dispatch {
    /// Any.
    Random,
    /// One with the fewest jobs.
    ShortestQueue,
}

/// When copies are sent.
#[derive(Debug, Clone, Copy)]
pub enum Copies<'a> {
    /// At once, to every server of a cluster of this size.
    Cluster(usize),
    /// One each time that the original has had one of these increasing amounts of service.
    Speculative(&'a [f64]),
}

/// Servers under Poisson arrivals.
#[derive(Debug, Clone, Copy)]
pub struct Cloning<'a> {
    /// How many there are.
    pub servers: usize,
    /// Requests a second, to all of them.
    pub arrival_rate: f64,
    /// The work of a copy.
    pub demand: Demand,
    /// The choice of servers.
    pub dispatch: Dispatch,
    /// When copies are sent.
    pub copies: Copies<'a>,
    /// The mean of the exponential delay before a copy reaches its server.
    pub arrival_delay: f64,
    /// The mean of the exponential delay before a cancellation does.
    pub cancellation_delay: f64,
}

/// Means over a run.
#[derive(Debug, Clone, Copy)]
pub struct Measured {
    /// The time to the first copy's end.
    pub response: f64,
    /// The share of the time for which a server was busy.
    pub utilisation: f64,
}

struct Request {
    arrived: f64,
    size: f64,
    servers: Vec<usize>,
}

/// A copy. An original that may yet trigger others runs in stretches, from one trigger to the next.
struct Job {
    request: usize,
    work_after_stretch: f64,
}

enum Timer {
    Arrival,
    Reach { request: usize, server: usize },
    Cancel { request: usize, server: usize },
}

struct Run<'a> {
    setup: &'a Cloning<'a>,
    farm: Farm<Job, Timer>,
    open: HashMap<usize, Request>,
}

impl Cloning<'_> {
    /// Runs until so many requests have been answered.
    pub fn simulate(&self, requests: usize, seed: u64) -> Measured {
        let farm = Farm::new(vec![1.0; self.servers], seed);
        let mut run = Run { setup: self, farm, open: HashMap::default() };
        run.farm.after(0.0, Timer::Arrival);
        let (mut arrived, mut total) = (0, 0.0);
        while let Some(event) = run.farm.advance() {
            match event {
                Event::Timer(Timer::Arrival) if arrived == requests => {}
                Event::Timer(Timer::Arrival) => {
                    arrived += 1;
                    run.arrive(arrived);
                }
                Event::Timer(Timer::Reach { request, server }) => run.reach(request, server),
                Event::Timer(Timer::Cancel { request, server }) => {
                    run.farm.cancel(server, |job| job.request == request);
                }
                Event::Finished { server, job } if job.work_after_stretch > 0.0 => {
                    run.speculate(job, server);
                }
                Event::Finished { job, .. } => total += run.answer(job.request).unwrap_or(0.0),
            }
        }
        let utilisation = run.farm.work_done() / (run.farm.now() * self.servers as f64);
        Measured { response: total / requests as f64, utilisation }
    }
}

impl Run<'_> {
    fn arrive(&mut self, request: usize) {
        self.farm.after_exponential(self.setup.arrival_rate.recip(), Timer::Arrival);
        let size = self.setup.demand.size(&mut self.farm.rng);
        self.open.insert(request, Request { arrived: self.farm.now(), size, servers: Vec::new() });
        let width = if let Copies::Cluster(width) = self.setup.copies { width } else { 1 };
        if let Some(first) = self.choose(width, &[]) {
            (first..first + width).for_each(|server| self.send(request, server));
        }
    }

    /// The first server of a cluster, other than those `taken`.
    fn choose(&mut self, width: usize, taken: &[usize]) -> Option<usize> {
        let clusters = self.setup.servers / width;
        let mut free: Vec<_> = (0..clusters).map(|cluster| cluster * width).collect();
        free.retain(|server| !taken.contains(server));
        if self.setup.dispatch == Dispatch::ShortestQueue {
            let fewest = free.iter().map(|&server| self.farm.present(server)).min()?;
            free.retain(|&server| self.farm.present(server) == fewest);
        }
        (!free.is_empty()).then(|| free[self.farm.rng.random_range(0..free.len())])
    }

    fn send(&mut self, request: usize, server: usize) {
        self.open.entry(request).and_modify(|request| request.servers.push(server));
        self.farm.after_exponential(self.setup.arrival_delay, Timer::Reach { request, server });
    }

    fn reach(&mut self, id: usize, server: usize) {
        let Some(request) = self.open.get(&id) else { return };
        let work = request.size * self.setup.demand.slowdown(&mut self.farm.rng);
        let is_original = request.servers[0] == server;
        self.run(id, server, work, if is_original { self.stretch(0) } else { f64::INFINITY });
    }

    fn run(&mut self, request: usize, server: usize, work: f64, stretch: f64) {
        let job = Job { request, work_after_stretch: work - stretch };
        self.farm.start(server, work.min(stretch), job);
    }

    /// The service that an original gets before its next copy, once `sent` have gone.
    fn stretch(&self, sent: usize) -> f64 {
        match self.setup.copies {
            Copies::Speculative(triggers) if sent < triggers.len() => {
                triggers[sent] - sent.checked_sub(1).map_or(0.0, |last| triggers[last])
            }
            _ => f64::INFINITY,
        }
    }

    fn speculate(&mut self, job: Job, server: usize) {
        let Some(taken) = self.open.get(&job.request).map(|open| open.servers.clone()) else {
            return;
        };
        let spare = self.choose(1, &taken);
        let stretch = spare.map_or(f64::INFINITY, |_| self.stretch(taken.len()));
        self.run(job.request, server, job.work_after_stretch, stretch);
        if let Some(spare) = spare {
            self.send(job.request, spare);
        }
    }

    /// The response time, unless another copy has answered already.
    fn answer(&mut self, request: usize) -> Option<f64> {
        let Request { arrived, servers, .. } = self.open.remove(&request)?;
        for server in servers {
            let cancel = Timer::Cancel { request, server };
            self.farm.after_exponential(self.setup.cancellation_delay, cancel);
        }
        Some(self.farm.now() - arrived)
    }
}
