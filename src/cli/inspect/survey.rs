//! Services, pods and calls, counted straight from the traces.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::Serialize;

use crate::telemetry::{Kind, Record, Reporter, Signal, Window};

/// What an assembled window holds.
pub struct Survey<'a> {
    pub traces: usize,
    /// From the first trace's start to the last one's.
    pub seconds: f64,
    pub services: Vec<Service<'a>>,
    pub calls: Vec<Call<'a>>,
    /// Traces with a span whose parent is missing.
    pub orphaned: usize,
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

/// What the findings and the starter policy need to know of a service.
#[derive(Default, Clone, Copy)]
pub struct Counts {
    /// Requests that no other service is known to have sent.
    pub entries: usize,
    /// Requests logged in whole milliseconds.
    pub dithered: usize,
    /// Requests sent.
    pub sent: usize,
    /// Requests sent that belong to no request received.
    pub detached: usize,
}

/// The requests of each reporter, and the calls between services, so far.
struct Counter<'a> {
    window: &'a Window,
    requests: Vec<Vec<&'a Record>>,
    counts: HashMap<&'a str, Counts>,
    calls: BTreeMap<(&'a str, &'a str, bool), usize>,
    orphaned: usize,
}

impl<'a> Survey<'a> {
    pub fn of(window: &'a Window) -> Self {
        let mut counter = Counter {
            window,
            requests: vec![Vec::new(); window.reporters().len()],
            counts: HashMap::default(),
            calls: BTreeMap::new(),
            orphaned: 0,
        };
        window.traces().for_each(|trace| counter.add(trace));
        let starts = || window.traces().map(|trace| trace[0].start_ns);
        let seconds = (starts().max().unwrap_or(0) - starts().min().unwrap_or(0)) as f64 / 1e9;
        let services = counter.services(seconds * window.kept);
        let calls = counter.calls.iter().map(|(&(from, to, reported), &calls)| {
            let caller = services.binary_search_by_key(&from, |service| service.name);
            let requests = caller.map_or(0, |at| services[at].load.requests);
            let per_request = (requests > 0).then(|| calls as f64 / requests as f64);
            Call { from, to, calls, per_request, reported }
        });
        Self {
            traces: starts().count(),
            seconds,
            calls: calls.collect(),
            services,
            orphaned: counter.orphaned,
            sampled: window.traces().filter(|trace| trace[0].signal == Signal::Span).count(),
        }
    }
}

impl<'a> Counter<'a> {
    fn add(&mut self, trace: &'a [Record]) {
        let by_id: HashMap<u64, &Record> = trace.iter().map(|record| (record.id, record)).collect();
        let mut childless = by_id.clone();
        let mut orphaned = false;
        for record in trace {
            let parent = by_id.get(&record.parent).copied();
            childless.remove(&record.parent);
            orphaned |= parent.is_none() && record.parent != 0;
            self.add_record(record, parent);
        }
        for call in childless.values().filter(|r| r.kind == Kind::Client && !r.host.is_none()) {
            let silent = (self.service(call), &self.window.names[call.host], false);
            *self.calls.entry(silent).or_default() += 1;
        }
        self.orphaned += usize::from(orphaned);
    }

    /// Not every tracer gives spans a kind, so a request is wherever a trace enters a service.
    fn add_record(&mut self, record: &'a Record, parent: Option<&'a Record>) {
        let sends = |record: &Record| matches!(record.kind, Kind::Client | Kind::Producer);
        let (service, caller) = (self.service(record), parent.map(|parent| self.service(parent)));
        let counts = self.counts.entry(service).or_default();
        counts.sent += usize::from(sends(record));
        counts.detached += usize::from(sends(record) && record.parent == 0);
        let enters = match parent {
            None => !sends(record),
            Some(parent) => caller != Some(service) || sends(parent) && record.kind == Kind::Server,
        };
        if enters {
            self.requests[record.reporter.0 as usize].push(record);
            counts.dithered += usize::from(record.dithered);
            match caller {
                Some(caller) => *self.calls.entry((caller, service, true)).or_default() += 1,
                None => counts.entries += 1,
            }
        }
    }

    fn service(&self, record: &Record) -> &'a str {
        &self.window.names[self.window.reporter(record.reporter).service]
    }

    fn services(&self, seconds: f64) -> Vec<Service<'a>> {
        let names = &self.window.names;
        let mut members: BTreeMap<&str, Vec<(&Reporter, &Vec<&Record>)>> = BTreeMap::new();
        for (reporter, requests) in self.window.reporters().iter().zip(&self.requests) {
            members.entry(&names[reporter.service]).or_default().push((reporter, requests));
        }
        let service = |(name, mut members): (&'a str, Vec<(&Reporter, &Vec<&Record>)>)| {
            members.sort_by_key(|(reporter, _)| (&names[reporter.pod], &names[reporter.address]));
            let pods = members.iter().map(|(reporter, requests)| Pod {
                name: &names[reporter.pod],
                address: &names[reporter.address],
                locality: &names[reporter.locality],
                load: Load::of(requests.iter().copied(), seconds),
            });
            let requests = members.iter().flat_map(|(_, requests)| requests.iter().copied());
            Service {
                name,
                namespace: members
                    .iter()
                    .map(|(r, _)| &names[r.namespace])
                    .max()
                    .unwrap_or_default(),
                load: Load::of(requests, seconds),
                pods: pods.collect(),
                counts: self.counts.get(name).copied().unwrap_or_default(),
            }
        };
        members.into_iter().map(service).collect()
    }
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
