//! How much a pool of pods slows down under load.
//!
//! The thesis fits one smoothing constant a queue, which holds only near the load it was fitted at.
//! Here the mean is Erlang's C, which is exact for Poisson arrivals at any load. Other arrivals
//! enter through their peakedness `z`, the variance over the mean of the requests they would keep
//! in an unlimited pod: a pod of `k` cores then queues like one of `k / z` (Hayward's rule).

use super::erlang;
use crate::model::saturation::KNEE;
use crate::model::{Real, Scalar};

/// Linux hands out a CPU quota once in this many seconds.
pub(crate) const QUOTA_PERIOD: f64 = 0.1;
/// Under a quota, less work than this many seconds queues as this much does.
const SHORTEST_WORK: f64 = 1e-4;
/// Keeps logarithms finite at a pool that gets nothing.
const IDLE: f64 = 1e-9;
/// How hard the choice of the less busy of two pods evens out their counts: `1/√π` is half the
/// mean distance between two unit normal values.
const TWO_CHOICE_PULL: f64 = 0.564;

/// Like pods that share one stream of requests.
#[derive(Debug, Clone, PartialEq)]
pub struct Pool {
    /// Pools that serve the same endpoints have the same number here.
    pub family: usize,
    /// How many pods.
    pub pods: f64,
    /// Cores, or workers, in each. Less than one core is a quota: the pod runs at full speed until
    /// that is used up, and then stops for the rest of a period.
    pub cores: f64,
    /// How a pod divides them.
    pub discipline: Discipline,
    /// How its arrivals differ from Poisson's.
    pub variability: Variability,
    /// The seconds that a request is in the pod's sidecar: in flight, but on no core.
    pub overhead: f64,
}

/// How a pod serves more requests than it has cores.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Discipline {
    /// All share the cores. A request that waits for a call uses none.
    Sharing,
    /// Each holds a worker, through its calls too, and the rest wait their turn.
    Workers {
        /// The variance over the squared mean of the time a worker is held.
        squared_variation: f64,
    },
}

/// How the arrivals at a pod differ from Poisson's. The default is not at all.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Variability {
    /// The peakedness, less one, of the arrivals at the whole family.
    pub burstiness: f64,
    /// How evenly callers deal out requests to pools: 0 at random, near 1 by round robin.
    pub regularity: f64,
    /// How well callers pick among a pool's pods: 0 at random, 1 for the less busy of two.
    pub balance: f64,
    /// The logarithm of a last factor on the peakedness, from the queueing that was measured.
    pub residual: f64,
}

/// What comes into a pool.
#[derive(Debug, Clone, Copy)]
pub struct Inflow<R> {
    /// The cores, or workers, that its requests would keep busy.
    pub offered: R,
    /// Its share of its family's requests.
    pub family_share: R,
    /// The mean, over its requests, of the share that their caller sends elsewhere.
    pub sent_elsewhere: R,
}

/// How requests are held up in a pool.
#[derive(Debug, Clone, Copy)]
pub struct Congestion<R> {
    /// Offered load over capacity; above one when overloaded.
    pub utilisation: R,
    /// The mean time lost to other requests, over the mean time of service.
    pub excess: R,
    /// The share of requests that lose any. Their loss is taken as exponential.
    pub affected: R,
}

impl Pool {
    /// The family of a pool that has no pods, but is something that other pools' requests queue for.
    pub(crate) const SHARED_WAIT: usize = usize::MAX;

    /// Whether it is such a thing: a database, say, or a lock. No weight and no pod relieves it.
    pub(crate) fn is_shared_wait(&self) -> bool {
        self.family == Self::SHARED_WAIT
    }

    /// The congestion that `inflow` causes. Under a quota, requests are taken to be long, which is
    /// the worst case.
    pub fn congestion<R: Real>(&self, inflow: Inflow<R>) -> Congestion<R> {
        self.congestion_at(inflow, R::from(QUOTA_PERIOD))
    }

    /// The congestion that `inflow` causes, if a request's mean `work` is that many seconds.
    pub(crate) fn congestion_at<R: Real>(&self, inflow: Inflow<R>, work: R) -> Congestion<R> {
        if self.is_throttled() {
            return self.throttling(inflow, work);
        }
        let queue = self.queue(inflow, R::one());
        match self.discipline {
            Discipline::Sharing => Congestion { affected: slowed(queue.affected), ..queue },
            Discipline::Workers { squared_variation } => {
                Congestion { excess: queue.excess * ((1.0 + squared_variation) / 2.0), ..queue }
            }
        }
    }

    /// The same as one step, which is differentiated by its own four inputs.
    pub(super) fn locally<R: Scalar>(&self, inflow: Inflow<R>, work: R) -> Congestion<R> {
        let inputs = [inflow.offered, inflow.family_share, inflow.sent_elsewhere, work];
        let [utilisation, excess, affected] =
            R::through(inputs, |[offered, family_share, sent_elsewhere, work]| {
                let found =
                    self.congestion_at(Inflow { offered, family_share, sent_elsewhere }, work);
                [found.utilisation, found.excess, found.affected]
            });
        Congestion { utilisation, excess, affected }
    }

    /// The congestion if the cores are a quota. A period's quota serves several short requests at
    /// once, as that many servers would, so it holds up fewer of them than slow cores do. Once it
    /// is used up, the backlog drains no faster.
    pub(crate) fn throttling<R: Real>(&self, inflow: Inflow<R>, work: R) -> Congestion<R> {
        let at_once = match work.re() {
            QUOTA_PERIOD.. => R::one(),
            ..SHORTEST_WORK => R::from(QUOTA_PERIOD / SHORTEST_WORK),
            _ => work.recip() * QUOTA_PERIOD,
        };
        self.queue(inflow, at_once)
    }

    /// Whether it has less than a core, which is always a quota.
    pub(crate) fn is_throttled(&self) -> bool {
        self.cores < 1.0 && self.discipline == Discipline::Sharing
    }

    /// Whether a request's loss is a wait for its turn, and not a slowdown of its work.
    pub(crate) fn takes_turns(&self) -> bool {
        self.discipline != Discipline::Sharing || self.is_throttled()
    }

    /// The peakedness of the arrivals at one pod.
    pub(crate) fn peakedness_of(&self, inflow: Inflow<f64>) -> f64 {
        self.peakedness(inflow, idle_share(inflow.offered / (self.pods * self.cores)))
    }

    /// Erlang's queue, if each core takes on `at_once` requests before any has to wait.
    fn queue<R: Real>(&self, inflow: Inflow<R>, at_once: R) -> Congestion<R> {
        let utilisation = inflow.offered / (self.pods * self.cores);
        let idle_share = idle_share(utilisation);
        let servers = self.peakedness(inflow, idle_share).recip() * self.cores;
        let all_busy = erlang::all_busy(servers * at_once, R::one() - idle_share);
        Congestion { utilisation, excess: all_busy / (servers * idle_share), affected: all_busy }
    }

    fn peakedness<R: Real>(&self, inflow: Inflow<R>, idle_share: R) -> R {
        let Variability { burstiness, regularity, balance, residual } = self.variability;
        let whole_pool = (inflow.family_share * burstiness + 1.0)
            * (R::one() - inflow.sent_elsewhere * regularity);
        // The pods' counts stray from their mean by a variance `u`, relative to random dispatch.
        // Arrivals widen it and least-request pulls it back, so that `u = 1 - pull·√u`.
        let crowd = (R::one() - idle_share) / idle_share * self.cores;
        let pull = crowd.sqrt() * (TWO_CHOICE_PULL * balance);
        let imbalance = ((pull * pull + 4.0).sqrt() + pull).powi(-2) * 4.0;
        (whole_pool + imbalance * (self.pods - 1.0)) * (residual.exp() / self.pods)
    }
}

/// `1 - ρ`, whose inverse is continued along its tangent past the knee.
fn idle_share<R: Real>(utilisation: R) -> R {
    if utilisation.re() < KNEE {
        -utilisation + (1.0 - IDLE)
    } else {
        ((utilisation - KNEE) / (1.0 - KNEE).powi(2) + (1.0 - KNEE).recip()).recip()
    }
}

/// The share of requests that are slowed at some point of their stay, which is more than find the
/// cores busy on arrival. It makes the slowdown's variance exact for M/M/1 processor sharing.
fn slowed<R: Real>(all_busy: R) -> R {
    let either_end = all_busy * (-all_busy + 2.0);
    either_end * 2.0 / (either_end + 1.0)
}

impl Congestion<f64> {
    /// The variance of the time lost, over its squared mean.
    pub(crate) fn loss_spread(&self) -> f64 {
        2.0 / self.affected.max(1e-9) - 1.0
    }

    /// The second moment of the slowdown, over its squared mean.
    pub fn slowdown_spread(&self) -> f64 {
        let excess_squared = 2.0 * self.excess.powi(2) / self.affected.max(f64::MIN_POSITIVE);
        (1.0 + 2.0 * self.excess + excess_squared) / (1.0 + self.excess).powi(2)
    }
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    fn congestion(pods: f64, variability: Variability, utilisation: f64) -> Congestion<f64> {
        let pool = Pool {
            family: 0,
            pods,
            cores: 1.0,
            discipline: Discipline::Sharing,
            variability,
            overhead: 0.0,
        };
        pool.congestion(Inflow {
            offered: utilisation * pods,
            family_share: 0.5,
            sent_elsewhere: 0.5,
        })
    }

    #[test]
    fn one_shared_core_has_the_textbook_mean_and_variance() {
        for load in [0.2, 0.5, 0.9] {
            let found = congestion(1.0, Variability::default(), load);
            assert_relative_eq!(1.0 + found.excess, 1.0 / (1.0 - load), max_relative = 1e-7);
            // Ott: the response time's squared variation is (2 + ρ) / (2 - ρ).
            let squared_variation = 2.0 * found.slowdown_spread() - 1.0;
            assert_relative_eq!(
                squared_variation,
                (2.0 + load) / (2.0 - load),
                max_relative = 1e-7
            );
        }
    }

    #[test]
    fn least_request_lies_between_separate_and_pooled_cores() {
        let balanced = congestion(2.0, Variability { balance: 1.0, ..Default::default() }, 0.8);
        let (separate, pooled) = (0.8 / 0.2, 0.64 / 0.36);
        assert_relative_eq!(
            congestion(2.0, Variability::default(), 0.8).excess,
            separate,
            max_relative = 1e-7
        );
        assert!(pooled < balanced.excess && balanced.excess < separate);
    }

    #[test]
    fn overload_is_finite_and_keeps_getting_worse() {
        let excess = [0.96, 0.98, 1.0, 1.5, 100.0]
            .map(|load| congestion(1.0, Variability::default(), load).excess);
        assert!(excess.is_sorted_by(|a, b| a < b) && excess[4].is_finite(), "{excess:?}");
    }
}
