//! The service of each pod that only logs: the host that it is best known by.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use crate::telemetry::istio::{ServiceName, name_of_route, workload_of};
use crate::telemetry::{Kind, Mark, Name, Names, Record, Reporter};

/// A pod's address and name. Either may be missing, and an address can be two pods'.
type Pod = (Name, Name);

fn pod_of(reporter: &Reporter) -> Pod {
    (reporter.address, reporter.pod)
}

pub struct Hosts {
    best: HashMap<Pod, Name>,
    /// For a pod behind a gateway whose host leads to other services too, the route to it.
    routes: HashMap<Pod, Name>,
}

impl Hosts {
    pub fn new(reporters: &[Reporter], records: &[Record], names: &Names) -> Self {
        let own = |line: &Record| pod_of(&reporters[line.reporter.0 as usize]);
        let lines = || records.iter().filter(|record| record.is_unlinked());
        let mut at_address = HashMap::<Name, Option<Pod>>::default();
        for pod in reporters.iter().map(pod_of).filter(|pod| !pod.0.is_none()) {
            let only = at_address.entry(pod.0).or_insert(Some(pod));
            *only = only.filter(|&only| only == pod);
        }
        // Clusters may share a range, and pods inherit addresses. The request id tells who got it.
        let mut received = HashMap::<(u64, Name), Pod>::default();
        if at_address.values().any(Option::is_none) {
            let is_shared = |line: &&Record| at_address.get(&own(line).0) == Some(&None);
            let shared = lines().filter(|line| line.kind == Kind::Server).filter(is_shared);
            received.extend(shared.map(|line| ((line.trace, own(line).0), own(line))));
        }

        let mut votes = HashMap::<(Pod, Name), usize>::default();
        let mut behind = HashSet::<(Pod, Name)>::default();
        for line in lines().filter(|line| !line.host.is_none()) {
            let is_own = line.kind == Kind::Server && line.upstream.is_none();
            let called = || {
                let only = at_address.get(&line.upstream)?;
                only.or_else(|| received.get(&(line.trace, line.upstream)).copied())
            };
            let Some(pod) = (if is_own { Some(own(line)) } else { called() }) else { continue };
            // A copy and a probe are addressed to something else, and count only if nothing else does.
            let is_stray = line.is(Mark::Mirror) || line.is(Mark::Probe);
            *votes.entry((pod, line.host)).or_default() += usize::from(!is_stray);
            if is_own
                && !line.subset.is_none()
                && !line.is(Mark::FromMesh)
                && !line.is(Mark::Waypoint)
            {
                behind.insert((pod, line.subset));
            }
        }
        let is_anyone = |((pod, _), _): &((Pod, Name), usize)| *pod != Pod::default();
        let mut votes: Vec<_> = votes.into_iter().filter(is_anyone).collect();
        votes.sort_by_key(|&((_, host), count)| {
            (count > 0, ServiceName::of_host(&names[host]).is_some(), count, Reverse(&names[host]))
        });
        // The best comes last, and so overwrites the others.
        let best = votes.into_iter().map(|(vote, _)| vote).collect();
        Self { routes: routes(behind, &best, names), best }
    }

    /// Names the service as Istio does in spans: `<name>.<namespace>`.
    pub fn name_service(&self, reporter: &mut Reporter, names: &mut Names) {
        let pod = pod_of(reporter);
        let host = names[self.best.get(&pod).copied().unwrap_or_default()].to_owned();
        let route = self.routes.get(&pod).map(|&route| name_of_route(&names[route]));
        let service = ServiceName::of_host(&host);
        let of_route = route.as_ref().and_then(|route| Some(route.split_once('.')?.1));
        match (of_route, service) {
            // The namespace on a gateway's line is the gateway's own.
            (Some(namespace), _) => reporter.namespace = names.intern(namespace),
            (_, Some(service)) => {
                reporter.namespace = reporter.namespace.or(names.intern(service.namespace));
            }
            _ => {}
        }
        if !reporter.service.is_none() {
            return;
        }
        let short = !host.is_empty() && !host.contains('.') && host != "localhost";
        let name = match (&route, service) {
            (Some(route), _) => route,
            (_, Some(service)) => service.name,
            _ if !short && !reporter.pod.is_none() => workload_of(&names[reporter.pod]),
            _ if host.is_empty() => &names[reporter.address],
            _ => &host,
        };
        let name = match &names[reporter.namespace] {
            namespace if namespace.is_empty() || name.is_empty() || name.contains('.') => {
                name.into()
            }
            namespace => format!("{name}.{namespace}"),
        };
        reporter.service = names.intern(&name);
    }
}

/// Pods that no route has in common are no replicas of one another, even behind one public name.
fn routes(
    behind: HashSet<(Pod, Name)>,
    hosts: &HashMap<Pod, Name>,
    names: &Names,
) -> HashMap<Pod, Name> {
    /// Routes that share pods become one. Real chains of them are a route or two long.
    const ROUNDS: usize = 4;
    let is_public = |pod: &Pod| {
        let host = hosts.get(pod).map_or("", |&host| &names[host]);
        host.contains(['.', '/']) && ServiceName::of_host(host).is_none()
    };
    let behind: Vec<_> = behind.into_iter().filter(|(pod, _)| is_public(pod)).collect();
    let lower = |first: &mut Name, other: Name| {
        *first = std::cmp::min_by_key(*first, other, |&name| &names[name]);
    };
    let mut of_route: HashMap<Name, Name> = behind.iter().map(|&(_, r)| (r, r)).collect();
    let mut of_pod: HashMap<Pod, Name> = behind.iter().copied().collect();
    for _ in 0..ROUNDS {
        for (pod, route) in &behind {
            of_pod.entry(*pod).and_modify(|first| lower(first, of_route[route]));
        }
        for (pod, route) in &behind {
            of_route.entry(*route).and_modify(|first| lower(first, of_pod[pod]));
        }
    }
    let mut only = HashMap::<Name, Option<Name>>::default();
    for (pod, &route) in &of_pod {
        let only = only.entry(hosts[pod]).or_insert(Some(route));
        *only = only.filter(|&only| only == route);
    }
    of_pod.retain(|pod, _| only[&hosts[pod]].is_none());
    of_pod
}
