//! Pods by service and locality.

use super::conditions::Scope;
use super::gate::Gate;
use super::plan::Plan;

/// The pods of one service in one locality, and what they have done since the last collection.
#[derive(Debug, Clone)]
pub(super) struct Pool {
    pub service: usize,
    pub locality: usize,
    pub ready: Vec<usize>,
    pub slowdown: f64,
    pub error_share: f64,
    pub gate: Option<Gate>,
    pub requests: u64,
    pub failures: u64,
    /// By upstream, then by the locality called.
    pub sent: Vec<Vec<Sent>>,
    /// By upstream, the calls begun since the start.
    pub begun: Vec<u64>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sent {
    pub calls: u64,
    pub bytes: u64,
}

pub(super) fn empty_pools(plan: &Plan) -> Vec<Pool> {
    let places = plan.localities();
    let pool = |index: usize| Pool {
        service: index / places,
        locality: index % places,
        ready: Vec::new(),
        slowdown: 1.0,
        error_share: 0.0,
        gate: plan.natures[index / places].gate(Scope::Locality, index % places),
        requests: 0,
        failures: 0,
        sent: vec![vec![Sent::default(); places]; plan.upstreams[index / places].len()],
        begun: vec![0; plan.upstreams[index / places].len()],
    };
    (0..plan.upstreams.len() * places).map(pool).collect()
}
