//! Clients that take turns at a first-come pool of workers.

use std::collections::VecDeque;

use super::farm::{Event, Farm};

/// A closed pool with exponential service and think times.
#[derive(Debug, Clone, Copy)]
pub struct Pool {
    /// Clients, each with at most one request outstanding.
    pub clients: usize,
    /// Workers, each serving one request at a time.
    pub workers: usize,
    /// The mean service time.
    pub service: f64,
    /// The mean time from a response to that client's next request.
    pub think: f64,
}

impl Pool {
    /// The mean response time over so many requests.
    pub fn simulate(&self, requests: usize, seed: u64) -> f64 {
        // A job is the time at which it was sent; a timer is a client that has finished thinking.
        let mut farm = Farm::<f64, ()>::new([f64::INFINITY], seed);
        (0..self.clients).for_each(|_| farm.after_exponential(self.think, ()));
        let (mut waiting, mut served, mut total) = (VecDeque::new(), 0, 0.0);
        while served < requests
            && let Some(event) = farm.advance()
        {
            match event {
                Event::Timer(()) => waiting.push_back(farm.now()),
                Event::Finished { job: sent, .. } => {
                    served += 1;
                    total += farm.now() - sent;
                    farm.after_exponential(self.think, ());
                }
            }
            if farm.present(0) < self.workers
                && let Some(sent) = waiting.pop_front()
            {
                let work = farm.exponential(self.service);
                farm.start(0, work, sent);
            }
        }
        total / served as f64
    }
}
