//! Services, pods and calls, counted as the fit reads them.

use itertools::Itertools;
use serde::Serialize;

use crate::fit::{Coverage, Finding, Origin, Traffic};
use crate::telemetry::{Record, Signal, Window};

/// What an assembled window holds.
pub struct Survey<'a> {
    pub traces: usize,
    /// The time in which requests were reported.
    pub seconds: f64,
    pub services: Vec<Service<'a>>,
    pub calls: Vec<Call<'a>>,
    pub findings: Vec<Finding>,
    /// Traces that came as spans, and so may be a sample.
    pub sampled: usize,
}

#[derive(Serialize)]
pub struct Service<'a> {
    #[serde(rename = "service")]
    pub name: &'a str,
    pub namespace: &'a str,
    #[serde(flatten)]
    pub load: Load,
    pub pods: Vec<Pod<'a>>,
    #[serde(skip)]
    pub counts: Counts,
}

#[derive(Serialize)]
pub struct Pod<'a> {
    pub name: &'a str,
    pub address: &'a str,
    pub locality: &'a str,
    #[serde(flatten)]
    pub load: Load,
}

impl Pod<'_> {
    /// Its name, or else its address.
    pub fn label(&self) -> &str {
        if self.name.is_empty() { self.address } else { self.name }
    }
}

/// Requests received. What cannot be known from too few of them is `None`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Load {
    pub requests: usize,
    pub failures: usize,
    pub per_second: Option<f64>,
    pub p50_seconds: Option<f64>,
    pub p95_seconds: Option<f64>,
    pub p99_seconds: Option<f64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Call<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub calls: usize,
    pub per_request: Option<f64>,
    /// Whether the callee reported these calls itself.
    pub reported: bool,
}

/// What the starter policy needs to know of a service.
#[derive(Default, Clone, Copy)]
pub struct Counts {
    /// Requests that no other service is known to have sent.
    pub entries: usize,
}

impl<'a> Survey<'a> {
    pub fn of(window: &'a Window) -> Self {
        // Seen from no namespace, services keep their names as written.
        let traffic = Traffic::new(window, "");
        let seconds = Coverage::of(&traffic, 1.0).map_or(0.0, |coverage| coverage.seconds);
        let traces = window.traces().count();
        // One trace has no rate.
        let seconds = if traces > 1 { seconds } else { 0.0 };
        let mut services = services(&traffic, seconds * window.kept);
        let calls = calls(&traffic, &services);
        services.sort_by_key(|service| service.name);
        Self {
            traces,
            seconds,
            services,
            calls,
            findings: Finding::all(&traffic),
            sampled: window.traces().filter(|trace| trace[0].signal == Signal::Span).count(),
        }
    }
}

/// In the order of the roster.
fn services<'a>(traffic: &Traffic<'a>, seconds: f64) -> Vec<Service<'a>> {
    let roster = &traffic.roster;
    let mut requests = vec![Vec::new(); roster.pods.len()];
    let mut counts = vec![Counts::default(); roster.services.len()];
    for visit in traffic.visits.iter().filter(|visit| !visit.is_relay() && visit.record.is_users())
    {
        requests[visit.pod].push(visit.record);
        counts[roster.pods[visit.pod].service].entries +=
            usize::from(visit.origin == Origin::Entry);
    }
    let pods = roster.pods.iter().zip(&requests).sorted_by_key(|(pod, _)| (pod.name, pod.address));
    let members = pods.into_group_map_by(|(pod, _)| pod.service);
    let service = |(position, &name): (usize, &&'a str)| {
        let members = &members[&position];
        let pods = members.iter().map(|(pod, requests)| Pod {
            name: pod.name,
            address: pod.address,
            locality: pod.locality,
            load: Load::of(requests.iter().copied(), seconds),
        });
        Service {
            name,
            namespace: members.iter().map(|(pod, _)| pod.namespace).max().unwrap_or_default(),
            load: Load::of(members.iter().flat_map(|(_, requests)| *requests).copied(), seconds),
            pods: pods.collect(),
            counts: counts[position],
        }
    };
    roster.services.iter().enumerate().map(service).collect()
}

fn calls<'a>(traffic: &Traffic<'a>, services: &[Service<'a>]) -> Vec<Call<'a>> {
    let ends = traffic.legs.iter().map(|leg| {
        let callee = leg.callee.map(|visit| services[traffic.service_of(visit)].name);
        let named = &traffic.window.names[leg.record.host.or(leg.record.operation)];
        (traffic.service_of(leg.caller), callee.unwrap_or(named), callee.is_some())
    });
    let calls = ends.counts().into_iter().map(|((caller, to, reported), calls)| {
        let Service { name: from, load, .. } = &services[caller];
        let per_request = (load.requests > 0).then(|| calls as f64 / load.requests as f64);
        Call { from, to, calls, per_request, reported }
    });
    calls.sorted_by_key(|call| (call.from, call.to, !call.reported)).collect()
}

impl Load {
    fn of<'a>(requests: impl Iterator<Item = &'a Record> + Clone, seconds: f64) -> Self {
        let mut durations: Vec<u64> = requests.clone().map(|record| record.duration_ns).collect();
        durations.sort_unstable();
        let percentile = |percent: usize| {
            let rank = (durations.len() * percent).div_ceil(100).checked_sub(1)?;
            Some(durations[rank] as f64 / 1e9)
        };
        Self {
            requests: durations.len(),
            failures: requests.filter(|record| record.failed).count(),
            per_second: (seconds > 0.0).then(|| durations.len() as f64 / seconds),
            p50_seconds: percentile(50),
            p95_seconds: percentile(95),
            p99_seconds: percentile(99),
        }
    }
}
