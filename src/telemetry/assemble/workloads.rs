//! Who wrote each access-log line.
//!
//! Istio's default line names neither its pod nor its service. An address is all it has, and the
//! rest comes from other lines and spans that mention that address.

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::telemetry::istio::{ServiceName, workload_of};
use crate::telemetry::{Kind, Name, Names, Record, Reporter, Signal, Window};

/// Completes the reporters of unlinked lines, so that all lines of one pod have the same one.
pub fn identify(window: &mut Window) {
    let mut reporters = window.reporters().to_vec();
    let mut logging = vec![false; reporters.len()];
    let lines = || window.records.iter().filter(|record| record.is_unlinked());
    let counted = window.counts.keys().filter(|key| key.1 == Signal::Log).map(|key| key.0);
    for id in lines().map(|line| line.reporter).chain(counted) {
        logging[id.0 as usize] = true;
    }

    let known = Known::new(&reporters, &window.records);
    for (reporter, _) in reporters.iter_mut().zip(&logging).filter(|(_, logs)| **logs) {
        known.complete(reporter);
    }
    let hosts = Hosts::new(&reporters, &window.records, &window.names);
    for (reporter, _) in reporters.iter_mut().zip(&logging).filter(|(_, logs)| **logs) {
        name_service(reporter, hosts.of(reporter), &mut window.names);
    }
    window.replace_reporters(reporters);
}

/// The fullest description of each pod that has both a name and an address.
#[derive(Default)]
struct Known {
    by_address: HashMap<Name, Reporter>,
    by_pod: HashMap<(Name, Name), Reporter>,
    /// Where a pod's proxy got its outbound requests from, if that is always one address. For a
    /// sidecar it is the pod's own.
    senders: HashMap<(Name, Name), Name>,
}

impl Known {
    fn new(reporters: &[Reporter], records: &[Record]) -> Self {
        let mut known = Self::default();
        let mut pods: Vec<_> =
            reporters.iter().filter(|r| !r.pod.is_none() && !r.address.is_none()).collect();
        pods.sort_by_key(|reporter| (!reporter.service.is_none(), !reporter.namespace.is_none()));
        for &reporter in pods {
            known.by_address.insert(reporter.address, reporter);
            known.by_pod.insert((reporter.namespace, reporter.pod), reporter);
        }
        for line in records.iter().filter(|r| r.is_unlinked() && r.kind == Kind::Client) {
            let Reporter { namespace, pod, .. } = reporters[line.reporter.0 as usize];
            let sender = known.senders.entry((namespace, pod)).or_insert(line.peer);
            if *sender != line.peer {
                *sender = Name::NONE;
            }
        }
        known
    }

    fn complete(&self, reporter: &mut Reporter) {
        let pod = (reporter.namespace, reporter.pod);
        // Addresses are reused, so an address speaks only for a line that names no other pod.
        let same_pod = |known: &&Reporter| reporter.pod.or(known.pod) == known.pod;
        let found = self.by_address.get(&reporter.address).filter(same_pod);
        if let Some(mut known) = found.or(self.by_pod.get(&pod)).copied() {
            for (own, known) in reporter.names_mut().into_iter().zip(known.names_mut()) {
                *own = known.or(*own);
            }
        } else if let Some(&sender) = self.senders.get(&pod).filter(|_| !pod.1.is_none()) {
            reporter.address = reporter.address.or(sender);
        }
    }
}

/// The host that each pod is best known by.
struct Hosts(HashMap<Name, Name>);

impl Hosts {
    fn new(reporters: &[Reporter], records: &[Record], names: &Names) -> Self {
        let mut votes: HashMap<(Name, Name), usize> = HashMap::default();
        for line in records.iter().filter(|r| r.is_unlinked() && !r.host.is_none()) {
            let own = Self::key(&reporters[line.reporter.0 as usize]);
            let pod = if line.kind == Kind::Server { line.upstream.or(own) } else { line.upstream };
            *votes.entry((pod, line.host)).or_default() += 1;
        }
        let mut votes: Vec<_> = votes.into_iter().filter(|((pod, _), _)| !pod.is_none()).collect();
        votes.sort_by_key(|&((_, host), count)| {
            (ServiceName::of_host(&names[host]).is_some(), count, Reverse(&names[host]))
        });
        // The best comes last, and so overwrites the others.
        Self(votes.into_iter().map(|(vote, _)| vote).collect())
    }

    fn key(reporter: &Reporter) -> Name {
        reporter.address.or(reporter.pod)
    }

    fn of(&self, reporter: &Reporter) -> Name {
        self.0.get(&Self::key(reporter)).copied().unwrap_or_default()
    }
}

/// Names the service as Istio does in spans: `<name>.<namespace>`.
fn name_service(reporter: &mut Reporter, host: Name, names: &mut Names) {
    let host = names[host].to_owned();
    let service = ServiceName::of_host(&host);
    if let Some(service) = service {
        reporter.namespace = reporter.namespace.or(names.intern(service.namespace));
    }
    if !reporter.service.is_none() {
        return;
    }
    let short = !host.is_empty() && !host.contains('.') && host != "localhost";
    let name = match service {
        Some(service) => service.name,
        None if !short && !reporter.pod.is_none() => workload_of(&names[reporter.pod]),
        None if host.is_empty() => &names[reporter.address],
        None => &host,
    };
    let name = match &names[reporter.namespace] {
        namespace if namespace.is_empty() || name.is_empty() || name.contains('.') => name.into(),
        namespace => format!("{name}.{namespace}"),
    };
    reporter.service = names.intern(&name);
}
