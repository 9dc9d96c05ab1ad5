//! The services and pods that a window's reporters stand for.

use foldhash::HashMap;
use itertools::Itertools;

use crate::telemetry::{ReporterId, Window};

/// What spans without a service's name are put under.
const UNNAMED: &str = "unknown";

/// A pod as its telemetry describes it. Any text may be empty.
#[derive(Debug, Clone, Default)]
pub struct SeenPod<'w> {
    /// Its position in [`Roster::services`].
    pub service: usize,
    /// Its name.
    pub name: &'w str,
    /// Its namespace.
    pub namespace: &'w str,
    /// Its IP address.
    pub address: &'w str,
    /// `region/zone`.
    pub locality: &'w str,
    /// Its version.
    pub revision: &'w str,
}

/// The services and pods of a window.
#[derive(Debug, Clone)]
pub struct Roster<'w> {
    /// Service names, without the policy's own namespace: `backend`, but `gateway.istio-system`.
    pub services: Vec<&'w str>,
    /// Pods. A sidecar and its application report as one.
    pub pods: Vec<SeenPod<'w>>,
    namespace: String,
    pod_of_reporter: Vec<u32>,
}

impl<'w> Roster<'w> {
    /// The roster of `window`, as seen from `namespace`.
    pub fn new(window: &'w Window, namespace: &str) -> Self {
        let (mut services, mut pods) = (Vec::new(), Vec::<SeenPod>::new());
        let (mut service_ids, mut pod_ids) = (HashMap::default(), HashMap::default());
        let mut pod_of_reporter = Vec::new();
        for reporter in window.reporters() {
            let text = |name| &window.names[name];
            let written = if reporter.service.is_none() { UNNAMED } else { text(reporter.service) };
            let name = local_name(written, namespace);
            let service = *service_ids.entry(name).or_insert_with(|| {
                services.push(name);
                services.len() - 1
            });
            let identity = if reporter.pod.is_none() { reporter.address } else { reporter.pod };
            let position =
                *pod_ids.entry((service, identity, reporter.locality)).or_insert_with(|| {
                    pods.push(SeenPod { service, ..SeenPod::default() });
                    pods.len() - 1
                });
            let pod = &mut pods[position];
            for (known, reported) in [
                (&mut pod.name, reporter.pod),
                (&mut pod.namespace, reporter.namespace),
                (&mut pod.address, reporter.address),
                (&mut pod.locality, reporter.locality),
                (&mut pod.revision, reporter.revision),
            ] {
                if known.is_empty() {
                    *known = text(reported);
                }
            }
            pod_of_reporter.push(position as u32);
        }
        Self { services, pods, namespace: namespace.to_owned(), pod_of_reporter }
    }

    /// The position of a reporter's pod.
    pub fn pod_of(&self, reporter: ReporterId) -> usize {
        self.pod_of_reporter[reporter.0 as usize] as usize
    }

    /// The service that a user means by `name`: `backend`, `backend.demo` or its host name. A bare
    /// name also finds a service of another namespace, if only one has it.
    pub fn service(&self, name: &str) -> Option<usize> {
        if let Some(exact) = self.services.iter().position(|&service| service == name) {
            return Some(exact);
        }
        let name =
            local_name(name.split_once(".svc").map_or(name, |(name, _)| name), &self.namespace);
        let positions = || 0..self.services.len();
        positions().find(|&at| self.services[at] == name).or_else(|| {
            let is_bare = |&at: &usize| self.services[at].split('.').next() == Some(name);
            positions().filter(is_bare).exactly_one().ok()
        })
    }
}

fn local_name<'a>(name: &'a str, namespace: &str) -> &'a str {
    name.strip_suffix(namespace).and_then(|rest| rest.strip_suffix('.')).unwrap_or(name)
}
