//! One pod: cores shared in virtual time, behind an optional first-come pool of workers.

use std::collections::VecDeque;
use std::mem;

use super::Service;
use super::balancer::Upstream;
use super::queue::Agenda;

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
    cores: f64,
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
    pub fn new(
        spec: &Service,
        name: String,
        service: usize,
        locality: usize,
        ordinal: usize,
    ) -> Self {
        Self {
            name,
            service,
            locality,
            ordinal,
            upstreams: Vec::new(),
            turn: 0,
            cores: spec.cores,
            workers: spec.workers.map_or(usize::MAX, |workers| workers as usize),
            admitted: 0,
            backlog: VecDeque::new(),
            progress: 0.0,
            working: Agenda::new(),
            updated: 0.0,
            usage: Usage::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.admitted + self.backlog.len() >= MOST_REQUESTS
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
        let left = self.working.next_time()? - self.progress;
        Some(self.updated + left.max(0.0) / self.share())
    }

    pub fn take_usage(&mut self, now: f64) -> Usage {
        self.advance(now);
        mem::take(&mut self.usage)
    }

    /// The part of a core that each request in hand gets.
    fn share(&self) -> f64 {
        (self.cores / self.working.len() as f64).min(1.0)
    }

    fn advance(&mut self, now: f64) {
        let elapsed = now - mem::replace(&mut self.updated, now);
        let working = self.working.len();
        self.progress = if working == 0 { 0.0 } else { self.progress + elapsed * self.share() };
        self.usage.request_seconds += elapsed * (working + self.backlog.len()) as f64;
        self.usage.core_seconds += elapsed * self.cores.min(working as f64);
    }
}
