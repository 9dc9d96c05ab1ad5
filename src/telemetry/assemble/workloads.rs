//! Who wrote each access-log line.
//!
//! Istio's default line names neither its pod nor its service. An address is all it has, and the
//! rest comes from other lines and spans that mention that address.

use foldhash::HashMap;

use super::hosts::Hosts;
use super::links::ROUNDING_NS;
use crate::telemetry::{Kind, Mark, Name, Record, Reporter, Signal, Window};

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
        hosts.name_service(reporter, &mut window.names);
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
        let is_sent = |r: &&Record| r.is_unlinked() && r.kind == Kind::Client;
        for line in records.iter().filter(is_sent).filter(|line| !line.is(Mark::Forwarded)) {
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

/// Gives each call whose line names no sender to the pod that was last handed the request. A call
/// that found no connection has none if the application passes X-Forwarded-For on.
pub fn find_senders(trace: &mut [Record], window: &Window) {
    /// How many lines back that pod is sought.
    const REACH: usize = 64;
    for at in 0..trace.len() {
        let call = trace[at];
        if call.is_unlinked()
            && call.kind == Kind::Client
            && *window.reporter(call.reporter) == Reporter::default()
        {
            let is_serving = |line: &&Record| {
                line.kind == Kind::Server
                    && line.start_ns <= call.start_ns
                    && line.end_ns() + ROUNDING_NS >= call.end_ns()
                    && window.reporter(line.reporter).address != call.upstream
            };
            let near = &trace[at.saturating_sub(REACH)..trace.len().min(at + REACH)];
            let sender = near.iter().filter(is_serving).min_by_key(|line| line.duration_ns);
            trace[at].reporter = sender.map_or(call.reporter, |line| line.reporter);
        }
    }
}
