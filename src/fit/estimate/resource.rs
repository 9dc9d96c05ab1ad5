//! Something that leaves no span and that many pods queue for, such as a database or a lock.
//!
//! It is taken as a first-come queue. How fast the wait grows with the arrivals says how full that
//! is, and hardly depends on its number of servers, which a window does not show.

use super::contention::CLEAR;
use super::elasticity::{self, Stay};
use super::share::RULED_OUT;
use crate::fit::history::History;
use crate::fit::premises::Lean;
use crate::fit::traces::coverage::Coverage;
use crate::model::application::{Congestion, Discipline, Empirical, Inflow, Pool, Variability};
use crate::model::root::crossing;
use crate::model::saturation::KNEE;
use crate::stats::estimate::Estimate;
use crate::stats::moments::Moments;

/// A wait matters if doubling the load would add this share to the time, at its present slope.
const LEAST_GROWTH: f64 = 0.05;
/// No more than this share of a stay is put down to the resource.
const MOST_OF_A_STAY: f64 = 0.95;
const MOST_SERVERS: f64 = 256.0;
/// Arrivals are counted over this many of the queue's relaxation times, and at most this share of
/// the window.
const RELAXATIONS: f64 = 4.0;
const LONGEST_HORIZON: f64 = 0.05;
/// The capacity drifts by this share in a window.
const DRIFT: f64 = 0.01;
/// The ends of an interval that holds four times in five, in standard errors.
const LEANING: f64 = 1.3;
/// Noise in the measured variance must not make what is left of a time look constant.
const LEAST_VARIANCE_LEFT: f64 = 0.1;

/// How much speaks for a resource before its size is measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Suspicion {
    /// The window shows none, though an earlier one may have.
    None,
    /// There is a callee, which may or may not be busy.
    Open,
    /// Requests in other pods are seen to hold one up.
    Strong,
}

/// A first-come queue.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Resource {
    /// The requests a second that it can serve.
    capacity: f64,
    servers: f64,
    squared_variation: f64,
    /// The share of the window's times that was queueing for it, and the spread of that.
    queueing: [f64; 2],
}

/// The stays that may have queued for one resource.
pub(crate) struct Crowd<'a> {
    stays: &'a [Stay],
    times: Moments,
    rate: f64,
    /// How long after its start a stay may still reach the resource, in seconds.
    reach: f64,
    coverage: &'a Coverage,
}

impl Resource {
    /// `stays` are in order of their start, and reach it within `reach` seconds of that.
    pub fn crowd<'a>(stays: &'a [Stay], reach: f64, coverage: &'a Coverage) -> Crowd<'a> {
        let times: Moments = stays.iter().map(|stay| stay.seconds).collect();
        Crowd { stays, times, rate: coverage.rate(times.count), reach, coverage }
    }

    /// Whether a recent window has shown the one that memory calls `key`.
    pub fn was_seen(key: &str, history: &History) -> bool {
        history.recall(key, 0.0).is_some()
    }

    /// The mean seconds for which a request holds a server.
    pub fn hold(&self) -> f64 {
        self.servers / self.capacity
    }

    pub fn pool(&self) -> Pool {
        Pool {
            family: Pool::SHARED_WAIT,
            pods: 1.0,
            cores: self.servers,
            discipline: Discipline::Workers { squared_variation: self.squared_variation },
            variability: Variability::default(),
            overhead: 0.0,
        }
    }

    fn congestion(&self, rate: f64) -> Congestion<f64> {
        let inflow = Inflow { offered: rate * self.hold(), family_share: 1.0, sent_elsewhere: 0.0 };
        self.pool().congestion(inflow)
    }

    fn wait(&self, rate: f64) -> f64 {
        self.hold() * self.congestion(rate).excess
    }

    /// `dT / d ln λ`.
    fn growth(&self, rate: f64) -> f64 {
        (self.wait(1.001 * rate) - self.wait(0.999 * rate)) / 0.002
    }

    /// The squared variation that `times` of the window would have had without the queueing.
    fn spread_left(&self, times: &Empirical) -> f64 {
        let ([share, spread], whole) = (self.queueing, times.squared_variation());
        ((whole - share * share * spread) / (1.0 - share).powi(2)).max(LEAST_VARIANCE_LEFT * whole)
    }

    /// What `times` of the window would have been without the queueing.
    pub fn left_of(&self, times: &Empirical) -> Empirical {
        times.respread(self.spread_left(times)).with_mean((1.0 - self.queueing[0]) * times.mean())
    }

    /// The same as a map of each of them.
    pub fn without_queueing(&self, times: &Empirical) -> impl Fn(f64) -> f64 + use<> {
        let (kept, mean) = (1.0 - self.queueing[0], times.mean().max(f64::MIN_POSITIVE));
        let moved = times.respreading(self.spread_left(times));
        move |time| kept * mean * moved(time / mean)
    }
}

impl Crowd<'_> {
    /// The resource that this window and earlier ones show under `key`, if any.
    pub fn resource(
        &self,
        key: String,
        suspicion: Suspicion,
        lean: Lean,
        history: &mut History,
    ) -> Option<Resource> {
        let stay = self.times.mean();
        let near = self.measured(stay * (RELAXATIONS - 1.0))?;
        let is_shown = near.value > LEAST_GROWTH * stay
            && match suspicion {
                Suspicion::None => false,
                Suspicion::Open => near.score() > CLEAR,
                Suspicion::Strong => near.score() > RULED_OUT,
            };
        if !is_shown {
            let capacity = history.recall(&key, DRIFT)?.value.exp();
            let earlier = self.chosen(lean, |servers| self.with(capacity, servers));
            let miss = Estimate { value: earlier.growth(self.rate) - near.value, ..near };
            let stands = miss.widened(near.value).score() < RULED_OUT && self.fits(&earlier) <= 0.0;
            return stands.then_some(earlier);
        }
        // A fuller queue remembers its arrivals for longer.
        let growth = (0..2).fold(near, |growth, _| {
            let found = self.chosen(Lean::Likely, |servers| self.growing_by(growth.value, servers));
            let memory =
                (found.hold() + found.wait(self.rate)) / (1.0 - self.rate / found.capacity);
            let far = self.measured(stay * (RELAXATIONS - 1.0) + RELAXATIONS * memory);
            far.filter(|far| far.value > growth.value && far.score() > RULED_OUT).unwrap_or(growth)
        });
        let errors = match lean {
            Lean::Hopeful => -LEANING,
            Lean::Gloomy => LEANING,
            Lean::Likely | Lean::Safe => 0.0,
        };
        let at = |errors: f64, servers| {
            self.growing_by(growth.value + errors * growth.variance.sqrt(), servers)
        };
        let now = self.chosen(lean, |servers| at(errors, servers));
        let error = (at(-1.0, now.servers).capacity / at(1.0, now.servers).capacity).ln() / 2.0;
        let fresh = Estimate::new(now.capacity.ln(), error.max(DRIFT));
        let pooled = history.pool(key, Some(fresh), DRIFT)?;
        Some(Resource { capacity: pooled.estimate.value.exp(), ..now })
    }

    fn measured(&self, horizon: f64) -> Option<Estimate> {
        let before = horizon.min(LONGEST_HORIZON * self.coverage.seconds);
        elasticity::by_arrivals(self.stays, [before, self.reach], self.coverage)
    }

    /// The resource of this size, under the window's load.
    fn with(&self, capacity: f64, servers: f64) -> Resource {
        let squared_variation = self.times.squared_variation().min(1.0);
        let resource = Resource { capacity, servers, squared_variation, queueing: [0.0; 2] };
        let share = resource.wait(self.rate) / self.times.mean();
        Resource { queueing: [share, resource.congestion(self.rate).loss_spread()], ..resource }
    }

    /// By how many seconds `resource` takes longer than a stay leaves room for.
    fn fits(&self, resource: &Resource) -> f64 {
        resource.hold() + resource.wait(self.rate) - MOST_OF_A_STAY * self.times.mean()
    }

    /// The resource of so many `servers` whose wait has this `growth`. One server is made no fuller
    /// than the stays leave room for.
    fn growing_by(&self, growth: f64, servers: f64) -> Resource {
        let at = |utilisation: f64, servers: f64| self.with(self.rate / utilisation, servers);
        let fullest = crossing(1e-3..KNEE, 1e-6, |utilisation| self.fits(&at(utilisation, 1.0)));
        let miss = |utilisation: f64| at(utilisation, servers).growth(self.rate) - growth;
        at(crossing(1e-3..fullest, 1e-6, miss), servers)
    }

    /// Between one server and as many as the stays leave room for. More hide a fuller queue.
    fn chosen(&self, lean: Lean, with: impl Fn(f64) -> Resource) -> Resource {
        let most = crossing(1.0..MOST_SERVERS, 1e-4, |servers| self.fits(&with(servers)));
        let servers = match lean {
            Lean::Hopeful => 1.0,
            Lean::Likely | Lean::Safe => most.sqrt(),
            Lean::Gloomy => most,
        };
        with((servers * 10.0).floor() / 10.0)
    }
}
