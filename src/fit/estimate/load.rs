//! Sets the queueing that a pool's window showed against the queueing that the model gives it.

use foldhash::HashMap;

use super::overlap::{self, Timeline};
use super::pace::Pace;
use super::staffing::{self, Staffing};
use crate::fit::history::History;
use crate::fit::setup::Capacity;
use crate::fit::topology::observed::{Observed, seconds};
use crate::fit::topology::sites::PoolFacts;
use crate::model::application::{Congestion, Discipline, Inflow, Pool, QUOTA_PERIOD, Variability};
use crate::model::root::crossing;
use crate::model::saturation::SATURATED;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// How far the peakedness is expected to be off before any queueing is measured, and its drift.
const RESIDUAL_PRIOR: Estimate = Estimate::new(0.0, 0.12);
const RESIDUAL_DRIFT: f64 = 0.015;
const MAX_RESIDUAL: f64 = 3.0;
/// The coefficient of variation of the time lost in one busy period.
const BUSY_PERIOD_VARIATION: f64 = 2.0;
const NEGLIGIBLE_EXCESS: f64 = 1e-4;
const NARROWING_STEPS: usize = 3;
/// Noise in the measured variance must not make the work look constant.
const LEAST_POWER: f64 = 0.4;
/// The relative change of load over which the model's slope is taken.
const NUDGE: f64 = 0.01;
/// The standard deviations between a normal law's quartiles.
const QUARTILES: f64 = 1.349;

/// One pool under the window's load.
pub(crate) struct Load<'a> {
    pub observed: &'a Observed<'a>,
    pub position: usize,
    pub staffing: Staffing,
    /// One for each pod.
    pub timelines: Vec<Timeline>,
    /// Its visits' own times.
    pub own: Moments,
    /// Under a quota, their squared variation without the few that it stopped.
    pub core_spread: f64,
    /// The mean seconds of a visit that are its sidecar's.
    overhead: f64,
    routing: Inflow<f64>,
    variability: Variability,
}

/// How far the measured queueing is to be followed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// As far as its noise allows.
    Weighed,
    /// Wholly, since the cores are estimated and the model's queueing has no better ground.
    Whole,
    /// Wholly, but for this window only: more work is counted than the queueing speaks for.
    ForNow,
}

/// The squared variation of the log-normal law that has the quartiles of `times`.
fn quartile_spread(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    match [1, 3].map(|quarters| times.get(times.len() * quarters / 4)) {
        [Some(&low), Some(&high)] if low > 0.0 => ((high / low).ln() / QUARTILES).powi(2).exp_m1(),
        _ => 1.0,
    }
}

impl<'a> Load<'a> {
    pub fn new(
        observed: &'a Observed<'a>,
        position: usize,
        routing: Inflow<f64>,
        variability: Variability,
    ) -> Self {
        let visits = || observed.visits_at[position].iter().copied();
        let own = || visits().map(|visit| observed.own[visit]);
        let overheads = visits().map(|visit| seconds(observed.overhead_ns(visit)));
        let staffing = Staffing::of(observed, position);
        let is_quota = matches!(staffing.capacity, Capacity::Cores(..1.0));
        Self {
            observed,
            position,
            staffing,
            timelines: Timeline::of_pool(observed, position),
            own: own().collect(),
            core_spread: if is_quota { quartile_spread(own().collect()) } else { 1.0 },
            overhead: overheads.collect::<Moments>().mean(),
            routing,
            variability,
        }
    }

    pub fn facts(&self) -> &'a PoolFacts {
        &self.observed.pools.facts[self.position]
    }

    pub fn visits(&self) -> impl Iterator<Item = usize> + use<'a> {
        self.observed.visits_at[self.position].iter().copied()
    }

    /// The requests a second that a pod gets.
    pub fn rate_a_pod(&self) -> f64 {
        self.observed.coverage.rate(self.own.count) / self.staffing.pods
    }

    /// The mean number of requests that a pod holds and that wait for no call.
    pub fn in_a_pod(&self) -> f64 {
        self.rate_a_pod() * self.own.mean()
    }

    /// The pool as its requests met it, if each pod has `cores`.
    pub fn pool(&self, cores: f64) -> Pool {
        // All its requests are modelled as in its fullest pods. Those have only a share of them,
        // and this keeps the second moment of the time lost, on which the tail rests.
        let residual = self.staffing.on_the_fullest.sqrt().ln();
        Pool {
            family: self.observed.setup.families[self.facts().service],
            pods: self.staffing.pods,
            cores,
            discipline: match self.staffing.capacity {
                Capacity::Workers(_) => Discipline::Workers { squared_variation: 1.0 },
                Capacity::Cores(_) | Capacity::Unknown => Discipline::Sharing,
            },
            variability: Variability { residual, ..self.variability },
            overhead: self.overhead,
        }
    }

    /// The pace in one of its pods, if a `share` of own time is work.
    pub fn pace(&self, pool: &Pool, pod: &Timeline, share: f64) -> Pace {
        let is_mixed = self.staffing.on_the_fullest < 1.0;
        let own = staffing::cores_of(self.observed, pod.pod).filter(|_| is_mixed);
        Pace::new(own.unwrap_or(pool.cores).max(1.0), share, pod.peak)
    }

    /// Whether the window shows each request's slowdown. It does not show a quota's periods.
    pub fn shows_pace(&self, pool: &Pool) -> bool {
        self.observed.coverage.is_complete() && !pool.is_throttled()
    }

    /// What comes in if each pod gets `rate` requests a second that hold a core for `work` seconds.
    fn inflow(&self, rate: f64, work: f64) -> Inflow<f64> {
        Inflow { offered: rate * self.staffing.pods * work, ..self.routing }
    }

    /// The congestion when a visit holds a core or worker for `work` seconds on average.
    fn congestion(&self, pool: &Pool, work: f64) -> Congestion<f64> {
        pool.congestion_at(self.inflow(self.rate_a_pod(), work), work)
    }

    /// How long the visits hold a core or a worker, given their demands.
    pub fn held(&self, pool: &Pool, demand: impl Fn(usize) -> f64) -> Moments {
        let in_calls = |visit| match pool.discipline {
            Discipline::Sharing => 0.0,
            Discipline::Workers { .. } => self.observed.duration(visit) - self.observed.own[visit],
        };
        self.visits().map(|visit| demand(visit) + in_calls(visit)).collect()
    }

    /// The mean time alone under which the model gives a mean own time of `own` at `rate`
    /// requests a second to a pod, if a `share` of it is work.
    pub fn mean_alone(&self, pool: &Pool, share: f64, [rate, own]: [f64; 2]) -> f64 {
        let lost = |work: f64| work * pool.congestion_at(self.inflow(rate, work), work).excess;
        crossing(0.0..own, 1e-7, |alone| alone + lost(share * alone) - own)
    }

    /// The mean work of a visit, if a `share` of its time alone is work.
    pub fn mean_work(&self, pool: &Pool, share: f64) -> f64 {
        share * self.mean_alone(pool, share, [self.rate_a_pod(), self.own.mean()])
    }

    /// `dT / d ln λ` of visits with this much `work`, under a law of `congestion`.
    pub fn growth(&self, work: f64, congestion: impl Fn(Inflow<f64>) -> Congestion<f64>) -> f64 {
        let excess =
            |more: f64| congestion(self.inflow(self.rate_a_pod() * (1.0 + more), work)).excess;
        work * (excess(NUDGE) - excess(-NUDGE)) / (2.0 * NUDGE)
    }

    /// `d ln ρ / d ln n`, for a pod that holds `n` requests a `share` of whose time alone is work.
    /// Near saturation it is small: only a narrow range of loads gives a queue of just that length.
    pub fn steadiness(&self, pool: &Pool, share: f64) -> f64 {
        let work = self.mean_work(pool, share);
        let growth = self.growth(work, |inflow| pool.congestion_at(inflow, work));
        (1.0 + growth.max(0.0) / self.own.mean()).recip()
    }

    /// The peakedness of the arrivals at a pod, for visits with this much `work`.
    pub fn peakedness(&self, pool: &Pool, work: f64) -> f64 {
        pool.peakedness_of(self.inflow(self.rate_a_pod(), work))
    }

    /// Sets what each visit's own time would have been alone, if a `share` of that is work.
    pub fn set_alone(&self, pool: &Pool, share: f64, alone: &mut [f64]) {
        match pool.discipline {
            _ if !self.shows_pace(pool) => self.invert(pool, share, alone),
            Discipline::Workers { .. } => {
                overlap::demands_in_turn(self.observed, self.position, pool.cores as usize, alone);
            }
            Discipline::Sharing => {
                self.timelines
                    .iter()
                    .for_each(|pod| pod.add_alone(&self.pace(pool, pod, share), alone));
            }
        }
    }

    /// Sets the times alone under which the model gives the measured ones their mean and variance.
    fn invert(&self, pool: &Pool, share: f64, demands: &mut [f64]) {
        let (own, total) = (&self.observed.own, self.own.mean());
        let in_calls = self.held(pool, |_| 0.0).mean();
        let held = |alone: f64| share * alone + in_calls;
        let lost = |alone: f64| held(alone) * self.congestion(pool, held(alone)).excess;
        let alone = crossing(0.0..total, 1e-7, |alone| alone + lost(alone) - total);
        let congestion = self.congestion(pool, held(alone));
        let slowdown = Congestion { excess: share * congestion.excess, ..congestion };

        let mut by_endpoint = HashMap::<usize, Vec<usize>>::default();
        for visit in self.visits().filter(|&visit| own[visit] > 0.0) {
            by_endpoint.entry(self.observed.graph.of_visit[visit]).or_default().push(visit);
        }
        for visits in by_endpoint.values() {
            let times: Moments = visits.iter().map(|&visit| own[visit]).collect();
            let mean = times.mean() * alone / total;
            let spread = if pool.takes_turns() {
                let wait_variance = (times.mean() - mean).powi(2) * congestion.loss_spread();
                (times.variance() - wait_variance) / mean.powi(2)
            } else {
                (1.0 + times.squared_variation()) / slowdown.slowdown_spread() - 1.0
            };
            // A power below one narrows the times to that spread, and keeps their order.
            let narrowed = |power: f64| {
                visits.iter().map(move |&visit| (own[visit] / times.mean()).powf(power))
            };
            let mut power = 1.0;
            let mut shape: Moments = narrowed(power).collect();
            for _ in 0..NARROWING_STEPS {
                let ratio = spread.max(0.0).ln_1p() / shape.squared_variation().ln_1p().max(1e-12);
                if ratio > 0.999 && power == 1.0 {
                    break;
                }
                power = (power * ratio.sqrt()).clamp(LEAST_POWER, 1.0);
                shape = narrowed(power).collect();
            }
            for (&visit, narrowed) in visits.iter().zip(narrowed(power)) {
                demands[visit] = mean * narrowed / shape.mean();
            }
        }
    }

    /// The factor on the peakedness that brings the model's queueing towards the seconds that the
    /// visits `lost` in all, as far as the measurement deserves.
    pub fn residual(
        &self,
        pool: &Pool,
        held: Moments,
        lost: f64,
        trust: Trust,
        history: &mut History,
    ) -> f64 {
        let key = format!("peakedness {}", self.facts().site);
        let prior = history.recall(&key, RESIDUAL_DRIFT).unwrap_or(RESIDUAL_PRIOR);
        let at = |residual: f64| {
            let mut pool = pool.clone();
            pool.variability.residual = residual;
            self.congestion(&pool, held.mean())
        };
        let Congestion { utilisation, excess: expected, .. } = at(prior.value);
        if held.sum <= 0.0 || utilisation > SATURATED {
            return prior.value;
        }
        let measured = lost / held.sum;
        if trust == Trust::ForNow {
            // A quota queues least, as if its cores were as many as the requests of one period.
            let least = (held.mean() / QUOTA_PERIOD).ln().max(-MAX_RESIDUAL).min(prior.value);
            return crossing(least..prior.value, 1e-5, |residual| at(residual).excess - measured);
        }
        // The queue of a pool whose pods came or went is not that of any one number of them.
        if !self.staffing.is_steady {
            return prior.value;
        }
        // Queueing comes in busy periods, and only those are independent samples of it.
        let larger = measured.max(expected);
        let busy_periods = held.count
            * (larger * pool.cores * (1.0 - utilisation)).min(1.0)
            * (1.0 - utilisation).powi(2);
        let noise = (BUSY_PERIOD_VARIATION * larger).powi(2) / busy_periods.max(1e-9);
        let uncertainty = (at(prior.value + prior.variance.sqrt()).excess - expected).powi(2);
        let is_wrong =
            Estimate::new(expected, 0.0).contradicts(Estimate { value: measured, variance: noise });
        let gain = if is_wrong || trust == Trust::Whole {
            1.0
        } else {
            uncertainty / (uncertainty + noise).max(f64::MIN_POSITIVE)
        };
        let target = expected + gain * (measured - expected);
        if (target - expected).abs() < NEGLIGIBLE_EXCESS {
            return prior.value;
        }
        let value =
            crossing(-MAX_RESIDUAL..MAX_RESIDUAL, 1e-5, |residual| at(residual).excess - target);
        let variance =
            if gain < 1.0 { prior.variance * (1.0 - gain) } else { RESIDUAL_PRIOR.variance };
        history.remember(key, Estimate { value, variance });
        value
    }
}
