//! How a queue slows its requests down.
//!
//! One relation is needed both ways round: the share of a server that each request gets at a given
//! population (for the ODE), and its inverse, the slowdown, at a given load (for the stationary
//! point).

use std::ops::RangeInclusive;

use num_dual::Dual64;

use super::QueueFault;
use crate::model::{Real, root};

/// A queue's discipline.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Queue {
    /// Every request has a server of its own: a link, or a client that thinks.
    Delay,
    /// Processor sharing: with `n` requests present, each runs at `min(1, servers / n)`.
    Shared {
        /// The cores, which need not be whole.
        servers: f64,
        /// How the model allows for the population's randomness.
        smoothing: Smoothing,
    },
}

/// How the mean processor share follows from the mean population.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Smoothing {
    /// The plain mean-field model (3.13): nobody waits until every server is always busy.
    None,
    /// The inverse p-norm with this η (3.31).
    Constant(f64),
    /// Erlang C, which is exact at every load under Poisson arrivals.
    FollowsLoad,
}

impl Smoothing {
    /// The values of η that a network may have.
    pub const ETAS: RangeInclusive<f64> = 0.05..=1e3;

    /// The constant smoothing under which a queue with this mean population has this utilisation
    /// (3.35). A queue in which nobody waited gives only a lower bound on η, and gets 64.
    pub fn fit(servers: f64, population: f64, utilisation: f64) -> Self {
        let busy = servers * utilisation;
        let too_sharp = |eta| population * p_norm_share(population / servers, eta) > busy;
        Self::Constant(root::bisect(0.1..64.0, too_sharp))
    }
}

impl Queue {
    pub(super) fn validate(self) -> Result<(), QueueFault> {
        match self {
            Self::Shared { servers, .. } if !(1e-3..=1e4).contains(&servers) => {
                Err(QueueFault::Servers)
            }
            Self::Shared { smoothing: Smoothing::Constant(eta), .. }
                if !Smoothing::ETAS.contains(&eta) =>
            {
                Err(QueueFault::Eta)
            }
            _ => Ok(()),
        }
    }

    /// The share of the servers that `load` keeps busy; zero for a delay.
    pub(super) fn utilisation<R: Real>(self, load: R) -> R {
        match self {
            Self::Delay => R::zero(),
            Self::Shared { servers, .. } => load / servers,
        }
    }

    /// The share of a server that each of `population` requests gets.
    pub(super) fn share<R: Real>(self, population: R) -> R {
        let Self::Shared { servers, smoothing } = self else { return R::one() };
        match smoothing {
            Smoothing::None if population <= servers => R::one(),
            Smoothing::None => population.recip() * servers,
            Smoothing::Constant(eta) => p_norm_share(population / servers, eta),
            Smoothing::FollowsLoad => erlang_share(erlang_load(population, servers), servers),
        }
    }

    /// Stationary time in the queue over demand, when `load` servers' worth of work is offered.
    /// Past the utilisation `knee` it goes on along its tangent, plus a parabola that reaches 1 at
    /// full utilisation, so that even the sharpest smoothing pushes back.
    pub(super) fn slowdown<R: Real>(self, load: R, knee: f64) -> R {
        let Self::Shared { servers, smoothing } = self else { return R::one() };
        let excess = load / servers - knee;
        if excess <= 0.0 {
            return stable_slowdown(load, servers, smoothing);
        }
        let at_knee = stable_slowdown(Dual64::new(knee * servers, servers), servers, smoothing);
        (excess / (1.0 - knee)).powi(2) + excess * at_knee.eps + at_knee.re
    }
}

fn stable_slowdown<R: Real>(load: R, servers: f64, smoothing: Smoothing) -> R {
    match smoothing {
        Smoothing::None => R::one(),
        Smoothing::Constant(eta) => power(R::one() - power(load / servers, eta), -eta.recip()),
        Smoothing::FollowsLoad => erlang_share(load, servers).recip(),
    }
}

/// 3.31, scaled by its larger term so that a high η cannot overflow.
fn p_norm_share<R: Real>(per_server: R, eta: f64) -> R {
    let inverse_norm = |ratio: R| power(power(ratio, eta) + 1.0, -eta.recip());
    if per_server <= 1.0 {
        inverse_norm(per_server)
    } else {
        inverse_norm(per_server.recip()) / per_server
    }
}

/// Load over mean population in the birth-death chain that serves at `min(n, servers)`. For whole
/// servers that is Erlang C.
fn erlang_share<R: Real>(load: R, servers: f64) -> R {
    let whole = servers.floor();
    let erlang_b = (1..=whole as u32).fold(R::one(), |b, n| load * b / (load * b + f64::from(n)));
    let utilisation = load / servers;
    let spare = R::one() - utilisation;
    let below = (R::one() - erlang_b) * spare * spare;
    let above = erlang_b * (spare * whole + 1.0) / servers;
    spare * (spare + erlang_b * utilisation) / (below + above)
}

/// The load at which that chain has this mean population.
fn erlang_load<R: Real>(population: R, servers: f64) -> R {
    let mean = population.re().max(0.0);
    let residual = |load: f64| {
        let share = erlang_share(Dual64::new(load, 1.0), servers);
        (load - mean * share.re, 1.0 - mean * share.eps)
    };
    let most = mean.min(servers);
    let load = root::newton(0.0..most, most, residual);
    (population * erlang_share(load, servers) - load) / residual(load).1 + load
}

/// The dual numbers' own `powf` gives NaN at zero, and an empty queue is nothing unusual.
fn power<R: Real>(base: R, exponent: f64) -> R {
    if base < f64::MIN_POSITIVE { R::zero() } else { (base.ln() * exponent).exp() }
}
