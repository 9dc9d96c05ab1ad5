//! How one sidecar chooses among the pods of one service.

use super::draw::pick;
use super::{LocalityChoice, PodChoice};

/// How long, in seconds, the moving average of latency remembers. Linkerd's value.
const DECAY_SECONDS: f64 = 10.0;

/// A locality that gets calls.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lane {
    pub pool: usize,
    /// The lanes' shares sum to 1.
    pub share: f64,
    /// When its next turn comes, counted in calls.
    pub deadline: f64,
}

/// What a sidecar knows of one pod, from its own calls alone.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Peer {
    active: u32,
    latency: f64,
    measured: f64,
}

impl Peer {
    pub fn send(&mut self) {
        self.active += 1;
    }

    pub fn receive(&mut self, now: f64, latency: f64) {
        self.active -= 1;
        let kept = if latency > self.latency { 0.0 } else { self.memory(now) };
        self.latency = kept * self.latency + (1.0 - kept) * latency;
        self.measured = now;
    }

    fn memory(&self, now: f64) -> f64 {
        ((self.measured - now) / DECAY_SECONDS).exp()
    }

    /// The estimate fades while a pod is left alone, so that it is tried again.
    fn expected_wait(&self, now: f64) -> f64 {
        self.latency * self.memory(now) * f64::from(self.active + 1)
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Upstream {
    /// None for a caller without weights.
    pub lanes: Option<Vec<Lane>>,
    /// By the pod's ordinal.
    pub peers: Vec<Peer>,
    /// The open calls that are past their first try.
    pub retrying: u32,
}

impl Upstream {
    /// The open tries.
    pub fn active(&self) -> u32 {
        self.peers.iter().map(|peer| peer.active).sum()
    }
}

/// The pool that takes the next call; none if there are no lanes.
pub(super) fn choose_pool(lanes: &mut [Lane], how: LocalityChoice, uniform: f64) -> Option<usize> {
    match how {
        LocalityChoice::Random => {
            let mut left = uniform;
            let reached = lanes.iter().find(|lane| {
                left -= lane.share;
                left < 0.0
            });
            reached.or(lanes.last()).map(|lane| lane.pool)
        }
        LocalityChoice::RoundRobin => {
            let lane = lanes.iter_mut().min_by(|a, b| a.deadline.total_cmp(&b.deadline))?;
            lane.deadline += lane.share.recip();
            Some(lane.pool)
        }
    }
}

/// One of `pods`; none if there are none.
pub(super) fn choose_pod(
    pods: &[usize],
    how: PodChoice,
    [first, second]: [f64; 2],
    now: f64,
    peer: impl Fn(usize) -> Peer,
) -> Option<usize> {
    if pods.len() < 2 {
        return pods.first().copied();
    }
    let one = pick(pods, first);
    Some(match how {
        PodChoice::Random => one,
        PodChoice::LeastRequest => {
            let other = pick(pods, second);
            if peer(other).active < peer(one).active { other } else { one }
        }
        PodChoice::PeakEwma => {
            let other = Some(pick(&pods[1..], second)).filter(|&pod| pod != one).unwrap_or(pods[0]);
            if peer(other).expected_wait(now) < peer(one).expected_wait(now) { other } else { one }
        }
    })
}
