//! One pod: cores shared in virtual time, behind an optional first-come pool of workers.

use std::collections::VecDeque;
use std::mem;

use super::balancer::Upstream;
use super::conditions::Scope;
use super::gate::Gate;
use super::plan::Plan;
use super::queue::Agenda;
use super::quota::Quota;

/// A pod refuses requests past this many, which bounds the memory that an overload takes.
const MOST_REQUESTS: usize = 10_000;

/// The time integrals behind a pod's mean load.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    pub request_seconds: f64,
    pub core_seconds: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Pod {
    pub name: String,
    pub service: usize,
    pub locality: usize,
    /// Its position among all the pods that its service has had.
    pub ordinal: usize,
    /// Its sidecar's view of each service it calls.
    pub upstreams: Vec<Upstream>,
    /// Counts changes to the work in hand, so that a forecast made before one can be told apart.
    pub turn: u32,
    /// Its CPU limit.
    pub cores: f64,
    /// When it became ready.
    pub ready_since: f64,
    pub gate: Option<Gate>,
    /// The number of spells that make it answer 503.
    pub failing: u32,
    /// The number of spells that make it hang.
    pub hanging: u32,
    /// The visits that came while it hung.
    pub held: Vec<usize>,
    /// The most cores that it runs on at once.
    threads: f64,
    quota: Option<Quota>,
    /// The CPU time that it had used when it was last `updated`.
    burned: f64,
    workers: usize,
    admitted: usize,
    backlog: VecDeque<usize>,
    /// The work that each request in hand has been given since the pod was last idle. All advance
    /// together, so they finish in the order of the values that this must reach.
    progress: f64,
    working: Agenda<usize>,
    updated: f64,
    usage: Usage,
}

impl Pod {
    pub fn new(plan: &Plan, service: usize, locality: usize, ordinal: usize, now: f64) -> Self {
        let (spec, nature) = (&plan.world.services[service], &plan.natures[service]);
        let cores = nature.sizes.iter().cycle().nth(ordinal).map_or(spec.cores, |&cores| cores);
        let place = plan.world.localities[locality].replace('/', "-");
        Self {
            name: format!("{}-{place}-{ordinal}", spec.name),
            service,
            locality,
            ordinal,
            upstreams: vec![Upstream::default(); plan.upstreams[service].len()],
            turn: 0,
            cores,
            ready_since: now,
            gate: nature.gate(Scope::Pod, locality),
            failing: 0,
            hanging: 0,
            held: Vec::new(),
            threads: nature.threads.unwrap_or(cores),
            quota: nature.threads.map(|_| Quota::new(cores, now)),
            burned: 0.0,
            workers: spec.workers.map_or(usize::MAX, |workers| workers as usize),
            admitted: 0,
            backlog: VecDeque::new(),
            progress: 0.0,
            working: Agenda::new(),
            updated: now,
            usage: Usage::default(),
        }
    }

    /// The requests that it has taken on and not answered.
    pub fn in_hand(&self) -> usize {
        self.admitted + self.backlog.len() + self.held.len()
    }

    pub fn is_full(&self) -> bool {
        self.in_hand() >= MOST_REQUESTS
    }

    /// Gives `visit` a worker, or else queues it. Returns whether it may start.
    pub fn admit(&mut self, now: f64, visit: usize) -> bool {
        let has_worker = self.admitted < self.workers;
        if has_worker {
            self.admitted += 1;
        } else {
            self.advance(now);
            self.backlog.push_back(visit);
        }
        has_worker
    }

    /// Frees a worker. Returns the visit that takes it over.
    pub fn release(&mut self, now: f64) -> Option<usize> {
        if self.backlog.is_empty() {
            self.admitted -= 1;
            return None;
        }
        self.advance(now);
        self.backlog.pop_front()
    }

    pub fn start_work(&mut self, now: f64, visit: usize, demand: f64) {
        self.advance(now);
        self.working.push(self.progress + demand, visit);
        self.turn = self.turn.wrapping_add(1);
    }

    /// Takes the visit whose work [`Pod::next_finish`] foretold.
    pub fn finish_work(&mut self, now: f64) -> Option<usize> {
        self.advance(now);
        self.turn = self.turn.wrapping_add(1);
        self.working.pop_until(f64::INFINITY).map(|(_, visit)| visit)
    }

    /// When the next piece of work ends, if no more comes.
    pub fn next_finish(&self) -> Option<f64> {
        let left = (self.working.next_time()? - self.progress).max(0.0);
        let cpu = left * self.working.len() as f64;
        Some(match &self.quota {
            Some(quota) => quota.reached(self.updated, cpu, self.running()),
            None => self.updated + left / self.share(),
        })
    }

    /// The CPU time that it has used.
    pub fn burned(&self, now: f64) -> f64 {
        let unbounded = (now - self.updated) * self.running();
        let spend = |mut quota: Quota| quota.spend(self.updated, now, self.running());
        self.burned + self.quota.map_or(unbounded, spend)
    }

    pub fn take_usage(&mut self, now: f64) -> Usage {
        self.advance(now);
        mem::take(&mut self.usage)
    }

    /// The part of a core that each request in hand gets.
    fn share(&self) -> f64 {
        (self.threads / self.working.len() as f64).min(1.0)
    }

    /// The cores in use, unless it is throttled.
    fn running(&self) -> f64 {
        self.threads.min(self.working.len() as f64)
    }

    fn advance(&mut self, now: f64) {
        let before = mem::replace(&mut self.updated, now);
        let (elapsed, working, running) = (now - before, self.working.len(), self.running());
        let unthrottled = match &mut self.quota {
            Some(quota) => quota.spend(before, now, running) / running.max(1.0),
            None => elapsed,
        };
        self.progress = if working == 0 { 0.0 } else { self.progress + unthrottled * self.share() };
        self.usage.request_seconds += elapsed * (working + self.backlog.len()) as f64;
        self.usage.core_seconds += unthrottled * running;
        self.burned += unthrottled * running;
    }
}
