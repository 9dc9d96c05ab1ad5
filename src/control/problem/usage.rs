//! What a window shows of the part that each pod plays: what it is called as, and how it calls.

use std::cell::OnceCell;

use foldhash::HashSet;
use smallvec::SmallVec;

use crate::fit::Traffic;
use crate::mesh::pod::Pod;
use crate::mesh::reach::Proxy;
use crate::telemetry::{Kind, Name};

/// Labels that Istio's charts and its Gateway API controller put on gateways, and on nothing else.
const GATEWAY_LABELS: [&str; 3] =
    ["gateway.networking.k8s.io/gateway-name", "istio.io/gateway-name", "istio"];

/// One pod's part.
#[derive(Debug, Clone, Default)]
pub struct Role {
    /// The hosts that callers named when it answered.
    pub hosts: SmallVec<[Name; 1]>,
    /// The host and the subset of the last such call.
    pub called_as: (Name, Name),
    /// Its visits.
    pub requests: usize,
    /// The requests that it received, and those of them that its proxy passed on by itself.
    received: usize,
    forwarded: usize,
}

/// The role of each pod of the roster.
pub struct Usage<'a> {
    traffic: &'a Traffic<'a>,
    pub roles: Vec<Role>,
    paths: OnceCell<Vec<HashSet<Name>>>,
}

impl<'a> Usage<'a> {
    pub fn new(traffic: &'a Traffic<'a>) -> Self {
        let mut roles = vec![Role::default(); traffic.roster.pods.len()];
        for visit in &traffic.visits {
            let (role, is_received) = (&mut roles[visit.pod], visit.record.kind == Kind::Server);
            role.requests += 1;
            role.received += usize::from(is_received);
            role.forwarded += usize::from(is_received && !visit.record.host.is_none());
        }
        for leg in traffic.legs.iter().filter(|leg| !leg.record.host.is_none()) {
            if let Some(callee) = leg.callee {
                let role = &mut roles[traffic.visits[callee].pod];
                role.called_as = (leg.record.host, leg.record.subset);
                if !role.hosts.contains(&leg.record.host) {
                    role.hosts.push(leg.record.host);
                }
            }
        }
        Self { traffic, roles, paths: OnceCell::new() }
    }

    /// Whether `pod` answered a call to `host`.
    pub fn is_called_as(&self, pod: usize, host: &str) -> bool {
        self.roles[pod].hosts.iter().any(|&name| self.traffic.window.names[name] == *host)
    }

    /// Whether two pods served any one path.
    pub fn share_a_path(&self, one: usize, other: usize) -> bool {
        let paths = self.paths.get_or_init(|| {
            let mut paths = vec![HashSet::default(); self.roles.len()];
            for visit in &self.traffic.visits {
                paths[visit.pod].insert(visit.record.path);
            }
            paths
        });
        !paths[one].is_disjoint(&paths[other])
    }

    /// The kind of proxy in `pod`, which the API server may have `known`. A gateway reports a
    /// request as received and sent on in one record. Where only its calls are reported, nothing
    /// but its labels or its name tell it from a client with a sidecar.
    pub fn proxy(&self, pod: usize, known: Option<&Pod>) -> Proxy {
        let (role, roster) = (&self.roles[pod], &self.traffic.roster);
        let name = roster.services[roster.pods[pod].service];
        let is_gateway = if role.received > 0 {
            2 * role.forwarded > role.received
        } else {
            known.is_some_and(|pod| GATEWAY_LABELS.iter().any(|&key| pod.labels.contains_key(key)))
                || ["gateway", "ingress"].iter().any(|word| name.contains(word))
        };
        if is_gateway { Proxy::Gateway } else { Proxy::Sidecar }
    }
}
