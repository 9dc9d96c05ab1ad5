//! One-core instances under the four policies of Desmouceaux, Enguehard and Clausen, and their
//! autoscaler. Demands are exponential, and time is in mean demands.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::farm::{Event, Farm};

/// How a request finds its instance.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// The first idle instance along a chain, or else the last (algorithm 1).
    FirstIdle,
    /// Any instance.
    Random,
    /// The less busy of two.
    TwoChoices,
    /// Any idle instance, or else any instance.
    IdleQueue,
}

/// Instances under Poisson arrivals.
#[derive(Clone, Copy)]
pub struct Fleet<'a> {
    /// The dispatch.
    pub policy: Policy,
    /// Instances at the start.
    pub instances: usize,
    /// The arrival rate at a given time.
    pub load: &'a dyn Fn(f64) -> f64,
    /// Turns the autoscaler on (algorithm 2). For a chain of `n` instances, `thresholds[n - 1]`
    /// has the idle shares of the last below which it grows and above which it shrinks. The chain
    /// never outgrows this table.
    pub thresholds: Option<&'a [(f64, f64)]>,
}

/// Means over a run.
#[derive(Debug, Clone, Copy, Default)]
pub struct Measured {
    /// The response time.
    pub response: f64,
    /// The instances that a request passed on its way along the chain.
    pub hops: f64,
    /// The share of the time for which the last instance was idle.
    pub last_idle: f64,
    /// The number of instances.
    pub instances: f64,
}

/// A job is the time at which it arrived, and a timer is an arrival.
type Instances = Farm<f64, ()>;

impl Fleet<'_> {
    /// Runs for `duration` mean demands.
    pub fn simulate(&self, duration: f64, seed: u64) -> Measured {
        let most = self.thresholds.map_or(self.instances, <[_]>::len);
        let mut farm = Instances::new(vec![1.0; most], seed);
        farm.after(0.0, ());
        let (mut instances, mut watch) = (self.instances.min(most), IdleWatch::default());
        let (mut total, mut served) = (Measured::default(), 0.0);
        while farm.now() < duration {
            let (before, last) = (farm.now(), instances - 1);
            let was_idle = f64::from(farm.present(last) == 0);
            let Some(event) = farm.advance() else { break };
            total.last_idle += was_idle * (farm.now() - before);
            total.instances += instances as f64 * (farm.now() - before);
            match event {
                Event::Finished { server, job: arrived } => {
                    served += 1.0;
                    total.response += farm.now() - arrived;
                    total.hops += server as f64;
                    if server == last {
                        watch.observe(farm.now(), was_idle);
                    }
                }
                Event::Timer(()) => {
                    if self.admit(&mut farm, instances) == last {
                        watch.observe(farm.now(), was_idle);
                        instances = self.rescale(instances, &mut watch);
                    }
                }
            }
        }
        Measured {
            response: total.response / served,
            hops: total.hops / served,
            last_idle: total.last_idle / farm.now(),
            instances: total.instances / farm.now(),
        }
    }

    /// Starts a request, says where, and sets the timer for the next.
    fn admit(&self, farm: &mut Instances, instances: usize) -> usize {
        let mut any = || farm.rng.random_range(0..instances);
        let server = match self.policy {
            Policy::FirstIdle => {
                (0..instances).find(|&i| farm.present(i) == 0).unwrap_or(instances - 1)
            }
            Policy::Random => any(),
            Policy::TwoChoices => std::cmp::min_by_key(any(), any(), |&i| farm.present(i)),
            Policy::IdleQueue => {
                let fallback = any();
                let idle: Vec<_> = (0..instances).filter(|&i| farm.present(i) == 0).collect();
                idle.into_iter().choose(&mut farm.rng).unwrap_or(fallback)
            }
        };
        let work = farm.exponential(1.0);
        farm.start(server, work, farm.now());
        farm.after_exponential((self.load)(farm.now()).recip(), ());
        server
    }

    fn rescale(&self, instances: usize, watch: &mut IdleWatch) -> usize {
        let (Some(thresholds), Some(idle)) = (self.thresholds, watch.idle_share()) else {
            return instances;
        };
        let (grow_below, shrink_above) = thresholds[instances - 1];
        let wanted = instances + usize::from(idle < grow_below) - usize::from(idle > shrink_above);
        let wanted = wanted.clamp(1, thresholds.len());
        if wanted != instances {
            *watch = IdleWatch { updated: watch.updated, ..IdleWatch::default() };
        }
        wanted
    }
}

/// The last instance's moving average of its own idleness.
#[derive(Default)]
struct IdleWatch {
    updated: f64,
    events: usize,
    idle: f64,
    /// The weight that the average has gathered since it was reset. Algorithm 2 as printed does
    /// not divide by it, so that a fresh average reads as busy and asks for another instance.
    weight: f64,
}

impl IdleWatch {
    const WINDOW: f64 = 1000.0;
    const SIGNIFICANT_EVENTS: usize = 50;

    fn observe(&mut self, now: f64, was_idle: f64) {
        let gain = -((self.updated - now) / Self::WINDOW).exp_m1();
        self.idle += gain * (was_idle - self.idle);
        self.weight += gain * (1.0 - self.weight);
        self.updated = now;
        self.events += 1;
    }

    fn idle_share(&self) -> Option<f64> {
        (self.events > Self::SIGNIFICANT_EVENTS).then(|| self.idle / self.weight)
    }
}
