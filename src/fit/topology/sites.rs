//! Pods grouped into pools, with how many there are and whether they are well.

use std::collections::BTreeMap;

use crate::fit::history::History;
use crate::fit::premises::Findings;
use crate::fit::setup::{Setup, Site};
use crate::fit::traces::coverage::Coverage;
use crate::fit::traces::traffic::{Leg, Traffic};
use crate::telemetry::Mark;

/// A pod is gone once it has missed this many of the requests it used to get…
const MISSED_REQUESTS: f64 = 15.0;
/// …over at least this share of the window.
const MISSED_SHARE: f64 = 0.05;
/// With fewer requests a pod than this, some pods may have had none.
const REQUESTS_TO_SEE_A_POD: usize = 8;

/// What a window shows of one pool.
#[derive(Debug, Clone, Default)]
pub struct PoolFacts {
    /// Which pool it is.
    pub site: Site,
    /// Its service's position in the roster.
    pub service: usize,
    /// Its pods' positions in the roster.
    pub members: Vec<usize>,
    /// How many pods it has at the window's end, or had until it fell silent.
    pub pods: u32,
    /// The requests reported.
    pub requests: usize,
    /// Those that failed here, and not because one of their calls did.
    pub failures: usize,
    /// Whether its requests stopped well before the window's end.
    pub fell_silent: bool,
    /// If its requests are too few to tell that by, the share of the window after the last of them.
    pub quiet_share: f64,
    /// Whether this window or a recent one has shown it.
    pub known: bool,
    /// How many times longer its work takes than in earlier windows; 1 unless that jumped.
    pub slowed: f64,
    /// The time that its requests spent in it, over their demands.
    pub slowdown: f64,
    /// Whether its cores are only a lower bound, because nothing was seen to queue.
    pub cores_are_a_bound: bool,
    /// The mean time that a request spent in it, outside its calls and its pool's overhead.
    pub(crate) own_seconds: f64,
    #[allow(dead_code, reason = "the warnings are about to use it")]
    pub(crate) findings: Findings,
}

/// The pools of a window, in order of their sites.
pub(crate) struct Pools {
    pub facts: Vec<PoolFacts>,
    /// The pool of each pod of the roster that had a visit.
    of_pod: Vec<usize>,
}

#[derive(Clone, Default)]
struct Activity {
    requests: usize,
    failures: usize,
    copies: usize,
    first: f64,
    last: f64,
}

impl Activity {
    /// Whether it stopped well before others did, the last of them at `end`. If all stop together,
    /// it is the telemetry that has.
    fn is_gone(&self, end: f64) -> bool {
        let (silent, active) = (end - self.last, self.last - self.first);
        self.requests > REQUESTS_TO_SEE_A_POD
            && silent > MISSED_SHARE
            && self.requests as f64 * silent > MISSED_REQUESTS * active
    }
}

impl Pools {
    pub fn new(
        traffic: &Traffic,
        coverage: &Coverage,
        setup: &Setup,
        history: &mut History,
    ) -> Self {
        let activity = activity(traffic, coverage);
        let mut by_site = BTreeMap::<Site, PoolFacts>::new();
        for (pod, placement) in setup.placements.iter().enumerate() {
            if activity[pod].requests == 0 {
                continue;
            }
            let service = traffic.roster.services[traffic.roster.pods[pod].service].to_owned();
            let site = Site {
                service,
                locality: placement.locality.clone(),
                variant: placement.variant.clone(),
            };
            let pool = by_site.entry(site).or_default();
            pool.members.push(pod);
            pool.requests += activity[pod].requests;
            pool.failures += activity[pod].failures;
            pool.known = true;
        }
        let family_of = |pod: usize| setup.families[traffic.roster.pods[pod].service];
        let mut ends = vec![0.0f64; setup.families.len()];
        for (pod, activity) in activity.iter().enumerate() {
            ends[family_of(pod)] = ends[family_of(pod)].max(activity.last);
        }
        for pool in by_site.values_mut() {
            let live = pool
                .members
                .iter()
                .filter(|&&pod| !activity[pod].is_gone(ends[family_of(pod)]))
                .count();
            pool.fell_silent = live == 0;
            if pool.members.iter().all(|&pod| activity[pod].requests <= REQUESTS_TO_SEE_A_POD) {
                let quiet = |&pod: &usize| ends[family_of(pod)] - activity[pod].last;
                pool.quiet_share = pool.members.iter().map(quiet).fold(1.0, f64::min);
            }
            pool.pods = if live == 0 { pool.members.len() } else { live } as u32;
        }
        for (site, pods) in history.sites() {
            let pool = by_site.entry(site.clone()).or_default();
            pool.known = true;
            if pool.requests < REQUESTS_TO_SEE_A_POD * pods as usize {
                pool.pods = pool.pods.max(pods);
            }
        }
        for site in &setup.extra_sites {
            by_site.entry(site.clone()).or_default();
        }
        let in_window = |(site, pool): (Site, PoolFacts)| {
            let service = traffic.roster.service(&site.service)?;
            let quiet_share = if pool.requests == 0 { 1.0 } else { pool.quiet_share };
            Some(PoolFacts {
                site,
                service,
                pods: pool.pods.max(1),
                quiet_share,
                slowed: 1.0,
                ..pool
            })
        };
        let facts: Vec<PoolFacts> = by_site.into_iter().filter_map(in_window).collect();

        let mut of_pod = vec![0; traffic.roster.pods.len()];
        for (position, pool) in facts.iter().enumerate() {
            pool.members.iter().for_each(|&pod| of_pod[pod] = position);
            if pool.requests > 0 {
                history.saw(&pool.site, pool.pods);
            }
        }
        Self { facts, of_pod }
    }

    /// The pool that served a visit.
    pub fn of_visit(&self, traffic: &Traffic, visit: usize) -> usize {
        self.of_pod[traffic.visits[visit].pod]
    }
}

fn activity(traffic: &Traffic, coverage: &Coverage) -> Vec<Activity> {
    let mut pods = vec![Activity { first: 1.0, ..Activity::default() }; traffic.roster.pods.len()];
    for (position, visit) in traffic.visits.iter().enumerate() {
        let (pod, progress) = (&mut pods[visit.pod], coverage.progress(visit.start_ns));
        let failed_below = || {
            let to_a_pod = |leg: &&Leg| leg.callee.is_some() || !leg.record.host.is_none();
            traffic.legs_of(position).iter().filter(to_a_pod).any(|leg| leg.record.failed)
        };
        pod.requests += 1;
        pod.failures += usize::from(visit.failed && !failed_below());
        pod.copies += usize::from(visit.record.is(Mark::Mirror));
        pod.first = pod.first.min(progress);
        pod.last = pod.last.max(coverage.progress(visit.end_ns));
    }
    // Copies must not water down the share of users' requests that a pod fails.
    for pod in &mut pods {
        pod.failures = pod.failures * pod.requests / (pod.requests - pod.copies).max(1);
    }
    pods
}
