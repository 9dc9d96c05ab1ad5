//! Where the chain from a request to the calls that it waited for is broken or missing.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::traffic::{Origin, Traffic, Visit};
use crate::telemetry::{Mark, Name};

/// The share of traces or calls that may be broken before it shows in a fit.
pub(super) const TOLERATED: f64 = 0.05;

/// A caller's requests are most likely behind its calls if this share of the calls fall inside one…
const INSIDE: f64 = 0.8;
/// …and this much less of them would by chance.
const BEYOND_CHANCE: f64 = 0.2;
/// Chance is measured by moving each call this far, which is longer than requests depend on each other.
const SHIFT_NS: u64 = 1_370_000_000;

/// A service that most likely waits for calls to another, although no trace shows it.
pub(crate) type Break = (usize, usize);

/// Calls that belong to no request, made by services that do get requests.
#[derive(Default)]
pub(super) struct Detached {
    pub callers: BTreeSet<usize>,
    /// Those that a timer or a queue in the caller does not explain.
    pub breaks: Vec<Break>,
}

#[derive(Default)]
struct Calls {
    all: f64,
    detached: f64,
    inside: f64,
    inside_by_chance: f64,
}

impl Detached {
    pub fn of(traffic: &Traffic) -> Self {
        let is_detached = |visit: &Visit| visit.is_relay() && visit.record.parent == 0;
        let mut found = Self::default();
        if !traffic.visits.iter().any(is_detached) {
            return found;
        }
        let requests = Requests::of(traffic);
        let mut calls = BTreeMap::<(usize, Option<usize>), Calls>::new();
        for leg in &traffic.legs {
            let caller = &traffic.visits[leg.caller];
            let callee = leg.callee.map(|visit| traffic.service_of(visit));
            let calls = calls.entry((traffic.service_of(leg.caller), callee)).or_default();
            calls.all += 1.0;
            if is_detached(caller) && !requests.0[caller.pod].is_empty() {
                let middle = caller.start_ns.midpoint(caller.end_ns);
                calls.detached += 1.0;
                calls.inside += f64::from(requests.are_under_way(caller.pod, middle));
                calls.inside_by_chance +=
                    f64::from(requests.are_under_way(caller.pod, middle.saturating_sub(SHIFT_NS)));
            }
        }
        for ((caller, callee), calls) in calls {
            let Calls { all, detached, inside, inside_by_chance } = calls;
            if detached > TOLERATED * all {
                found.callers.insert(caller);
                // In a pod that is never idle, all calls fall inside a request.
                let is_caused = inside >= INSIDE * detached
                    && (inside - inside_by_chance > BEYOND_CHANCE * detached
                        || detached > all / 2.0);
                found.breaks.extend(callee.filter(|_| is_caused).map(|callee| (caller, callee)));
            }
        }
        found
    }
}

/// For each pod, its requests' starts in order, each with the latest end so far.
struct Requests(Vec<Vec<(u64, u64)>>);

impl Requests {
    fn of(traffic: &Traffic) -> Self {
        let mut pods = vec![Vec::new(); traffic.roster.pods.len()];
        for visit in traffic.visits.iter().filter(|visit| !visit.is_relay()) {
            pods[visit.pod].push((visit.start_ns, visit.end_ns));
        }
        for requests in &mut pods {
            requests.sort_unstable();
            for at in 1..requests.len() {
                requests[at].1 = requests[at].1.max(requests[at - 1].1);
            }
        }
        Self(pods)
    }

    fn are_under_way(&self, pod: usize, time_ns: u64) -> bool {
        let begun = self.0[pod].partition_point(|&(start, _)| start <= time_ns);
        self.0[pod][..begun].last().is_some_and(|&(_, end)| end >= time_ns)
    }
}

/// The services whose visits mostly hang loose because a service in between does not report the
/// requests that it gets, each after the service that was waiting.
pub(super) fn loose(traffic: &Traffic) -> Vec<Break> {
    let (names, pods) = (&traffic.window.names, &traffic.roster.pods);
    let mut unanswered = HashMap::<Name, usize>::default();
    for leg in traffic.legs.iter().filter(|leg| leg.callee.is_none() && !leg.record.failed) {
        unanswered.insert(leg.record.upstream, traffic.service_of(leg.caller));
    }
    unanswered.remove(&Name::NONE);
    let mut visits = vec![0; traffic.roster.services.len()];
    let mut serves = vec![false; pods.len()];
    for visit in &traffic.visits {
        visits[pods[visit.pod].service] += 1;
        serves[visit.pod] |= !visit.is_relay();
    }
    let silent_callee = |pod: usize| {
        unanswered.get(&names.find(pods[pod].address).filter(|_| !serves[pod])?).copied()
    };
    let called_by: Vec<Option<usize>> = (0..pods.len()).map(silent_callee).collect();
    let (mut loose, mut entered) = (BTreeMap::<Break, usize>::new(), 0);
    for visit in &traffic.visits {
        let service = pods[visit.pod].service;
        let waiting = match visit.origin {
            Origin::Called => None,
            Origin::Stray => called_by[visit.pod].or(Some(entered)),
            Origin::Entry => {
                entered = service;
                called_by[visit.pod]
            }
        };
        if let Some(waiting) = waiting {
            *loose.entry((waiting, service)).or_default() += 1;
        }
    }
    let is_mostly = |&((_, service), count): &(Break, usize)| 2 * count > visits[service];
    loose.into_iter().filter(is_mostly).map(|(ends, _)| ends).collect()
}

/// The requests to one service from proxies of the mesh that do not report their calls.
#[derive(Debug, Clone, Default)]
pub(crate) struct Unreported<'w> {
    /// Their share of all its requests.
    pub share: f64,
    /// Whether other callers do report.
    pub is_partial: bool,
    /// The callers' addresses, as far as they are known.
    pub addresses: BTreeSet<&'w str>,
}

/// One for each service. `is_pod` tells whether an address is known to be a pod's.
pub(crate) fn unreported<'w>(
    traffic: &Traffic<'w>,
    is_pod: impl Fn(&str) -> bool,
) -> Vec<Unreported<'w>> {
    let names = &traffic.window.names;
    // By service, peer and whether the line shows the mesh: requests, and those that no call led to.
    let mut peers = HashMap::<(usize, Name, bool), [usize; 2]>::default();
    for (position, visit) in traffic.visits.iter().enumerate() {
        let record = visit.record;
        if !visit.is_relay() && !record.is(Mark::Mirror) {
            let peer = if record.is(Mark::Forwarded) { Name::NONE } else { record.peer };
            let key = (traffic.service_of(position), peer, record.is(Mark::FromMesh));
            let [all, uncalled] = peers.entry(key).or_default();
            *all += 1;
            *uncalled += usize::from(visit.origin != Origin::Called);
        }
    }
    let unanswered = traffic.legs.iter().filter(|leg| leg.callee.is_none());
    let called: HashSet<Name> = unanswered.map(|leg| leg.record.upstream).collect();
    let mut services = vec![(0, Unreported::default()); traffic.roster.services.len()];
    for ((service, peer, is_from_mesh), [all, uncalled]) in peers {
        let (requests, found) = &mut services[service];
        *requests += all;
        found.is_partial |= 2 * uncalled <= all;
        let is_known = || !peer.is_none() && (called.contains(&peer) || is_pod(&names[peer]));
        // A caller that reports loses a few spans at most, but unnamed callers cannot be told apart.
        if (2 * uncalled > all || peer.is_none()) && (is_from_mesh || is_known()) {
            found.share += uncalled as f64;
            found.addresses.extend((!peer.is_none()).then(|| &names[peer]));
        }
    }
    let shared = |(requests, found): (usize, Unreported<'w>)| Unreported {
        share: found.share / requests.max(1) as f64,
        ..found
    };
    services.into_iter().map(shared).collect()
}
