//! Processor-sharing servers and timers on one clock.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;
use rand_pcg::Pcg64;

/// Servers that run jobs `J`, and timers that carry a `T`.
pub struct Farm<J, T> {
    pub rng: Pcg64,
    now: f64,
    servers: Vec<Server<J>>,
    agenda: BinaryHeap<Entry<T>>,
}

/// What happens next.
pub enum Event<J, T> {
    Finished { server: usize, job: J },
    Timer(T),
}

struct Server<J> {
    cores: f64,
    /// Each job with its remaining work, as of `updated`.
    jobs: Vec<(f64, J)>,
    updated: f64,
    work_done: f64,
    /// Tells the completion now on the agenda from those that a change has overtaken.
    version: u64,
}

struct Entry<T> {
    time: f64,
    due: Due<T>,
}

enum Due<T> {
    Completion { server: usize, version: u64 },
    Timer(T),
}

impl<J, T> Farm<J, T> {
    pub fn new(cores: impl IntoIterator<Item = f64>, seed: u64) -> Self {
        let server =
            |cores| Server { cores, jobs: Vec::new(), updated: 0.0, work_done: 0.0, version: 0 };
        let servers = cores.into_iter().map(server).collect();
        Self { rng: Pcg64::seed_from_u64(seed), now: 0.0, servers, agenda: BinaryHeap::new() }
    }

    pub fn now(&self) -> f64 {
        self.now
    }

    pub fn present(&self, server: usize) -> usize {
        self.servers[server].jobs.len()
    }

    /// The work done by all servers, up to the last change in each.
    pub fn work_done(&self) -> f64 {
        self.servers.iter().map(|server| server.work_done).sum()
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        self.rng.sample::<f64, _>(Exp1) * mean
    }

    pub fn after(&mut self, delay: f64, timer: T) {
        self.agenda.push(Entry { time: self.now + delay, due: Due::Timer(timer) });
    }

    /// Sets a timer for the next event of a Poisson process.
    pub fn after_exponential(&mut self, mean: f64, timer: T) {
        let delay = self.exponential(mean);
        self.after(delay, timer);
    }

    pub fn start(&mut self, server: usize, work: f64, job: J) {
        self.change(server, |jobs| jobs.push((work, job)));
    }

    pub fn cancel(&mut self, server: usize, unwanted: impl Fn(&J) -> bool) {
        self.change(server, |jobs| jobs.retain(|(_, job)| !unwanted(job)));
    }

    /// Moves the clock on to the next event, if there is one.
    pub fn advance(&mut self) -> Option<Event<J, T>> {
        loop {
            let Entry { time, due } = self.agenda.pop()?;
            self.now = time;
            match due {
                Due::Timer(timer) => return Some(Event::Timer(timer)),
                Due::Completion { server, version } if version == self.servers[server].version => {
                    let first = self.servers[server].first_to_finish()?;
                    let (_, job) = self.change(server, |jobs| jobs.swap_remove(first));
                    return Some(Event::Finished { server, job });
                }
                Due::Completion { .. } => {}
            }
        }
    }

    fn change<O>(&mut self, id: usize, edit: impl FnOnce(&mut Vec<(f64, J)>) -> O) -> O {
        let server = &mut self.servers[id];
        let progress = (self.now - server.updated) * server.speed();
        server.jobs.iter_mut().for_each(|(remaining, _)| *remaining -= progress);
        server.work_done += progress * server.jobs.len() as f64;
        server.updated = self.now;
        server.version += 1;
        let outcome = edit(&mut server.jobs);
        if let Some(first) = server.first_to_finish() {
            let time = self.now + server.jobs[first].0.max(0.0) / server.speed();
            let due = Due::Completion { server: id, version: server.version };
            self.agenda.push(Entry { time, due });
        }
        outcome
    }
}

impl<J> Server<J> {
    fn speed(&self) -> f64 {
        (self.cores / self.jobs.len() as f64).min(1.0)
    }

    fn first_to_finish(&self) -> Option<usize> {
        (0..self.jobs.len()).min_by(|&a, &b| self.jobs[a].0.total_cmp(&self.jobs[b].0))
    }
}

/// Earlier is greater, since the heap gives its greatest entry first.
impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.time.total_cmp(&self.time)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Entry<T> {}
