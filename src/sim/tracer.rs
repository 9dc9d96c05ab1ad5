//! Spans, as Istio's sidecars would write them.

use std::collections::VecDeque;
use std::mem;
use std::net::Ipv4Addr;
use std::ops::Range;

use foldhash::HashSet;
use rand::RngExt;

use super::Tracing;
use super::draw::Stream;
use super::plan::{Callee, Plan};
use super::pod::Pod;
use super::request::{Ending, Hop, Span, Visit};
use crate::telemetry::{Kind, Mark, Name, Names, Record, Reporter, ReporterId, Window};

/// When every simulation starts: the first moment of 2026.
const EPOCH_NS: u64 = 1_767_225_600_000_000_000;

#[derive(Debug, Clone, Copy)]
struct Sidecar {
    reporter: Reporter,
    subset: Name,
    skew: f64,
}

/// The address that is written for the pod at this position.
pub(super) fn address_of(pod: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 1).to_bits() + pod as u32)
}

#[derive(Debug, Clone)]
pub(super) struct Tracer {
    pub flowing: bool,
    /// How long a span stays among the recent ones.
    pub memory_seconds: f64,
    settings: Tracing,
    /// Apart from the traffic's streams, so that tracing changes nothing it observes.
    stream: Stream,
    names: Names,
    sidecars: Vec<Sidecar>,
    /// What the spans of each endpoint, and of each dependency, have in common.
    endpoints: Vec<Record>,
    dependencies: Vec<Record>,
    /// Ended spans. Until they are collected, `reporter` holds the pod's position.
    records: Vec<Record>,
    /// Copies of the latest, and when each ended.
    recent: VecDeque<(f64, Record)>,
}

impl Tracer {
    pub fn new(plan: &Plan, stream: Stream) -> Self {
        let world = &plan.world;
        let mut names = Names::default();
        let mut template = |service: &str, path: &str| Record {
            host: names.intern(&world.host(service)),
            operation: names.intern(&format!("{}:80/*", world.host(service))),
            path: names.intern(path),
            ..Record::default()
        };
        let dependencies = world.dependencies.iter().map(|d| template(&d.name, "")).collect();
        let endpoints = plan.endpoints.iter().map(|program| {
            let mut record = template(&world.services[program.service].name, &program.path);
            record.set(Mark::Stream, program.is_stream);
            Record {
                request_bytes: program.request_bytes,
                response_bytes: program.response_bytes,
                ..record
            }
        });
        Self {
            flowing: true,
            memory_seconds: 0.0,
            settings: world.tracing,
            stream,
            sidecars: Vec::new(),
            endpoints: endpoints.collect(),
            dependencies,
            names,
            records: Vec::new(),
            recent: VecDeque::new(),
        }
    }

    pub fn add_pod(&mut self, plan: &Plan, pod: &Pod) {
        let world = &plan.world;
        let (service, locality) = (&world.services[pod.service], &world.localities[pod.locality]);
        let names = &mut self.names;
        let reporter = Reporter {
            service: names.intern(&format!("{}.{}", service.name, world.namespace)),
            namespace: names.intern(&world.namespace),
            pod: names.intern(&pod.name),
            address: names.intern(&address_of(self.sidecars.len()).to_string()),
            locality: names.intern(locality),
            ..Reporter::default()
        };
        let subset = names.intern(service.subsets.get(locality).map_or("", String::as_str));
        let skew = self.settings.skew * self.stream.random_range(-1.0..1.0);
        self.sidecars.push(Sidecar { reporter, subset, skew });
    }

    pub fn pod_address(&self, pod: usize) -> Name {
        self.sidecars[pod].reporter.address
    }

    pub fn user_address(&mut self, user: usize) -> Name {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(172, 16, 0, 1).to_bits() + user as u32);
        self.names.intern(&address.to_string())
    }

    /// What stands in for the parent of a request's first span.
    pub fn new_trace(&mut self) -> Span {
        let sampled = self.stream.random_bool(self.settings.sampling);
        Span { trace: if sampled { self.new_id() } else { 0 }, ..Span::default() }
    }

    pub fn child(&mut self, parent: Span, now: f64) -> Span {
        let id = if parent.trace == 0 { 0 } else { self.new_id() };
        Span { trace: parent.trace, id, parent: parent.id, start: now, ending: Ending::Served }
    }

    pub fn served(&mut self, visit: &Visit, peer: Name, now: f64) {
        if self.reaches_us(visit.span) {
            let template = self.endpoints[visit.endpoint];
            let record = Record { kind: Kind::Server, host: Name::NONE, peer, ..template };
            self.write(record, visit.span, visit.pod, now);
        }
    }

    pub fn called(&mut self, hop: &Hop, now: f64) {
        if self.reaches_us(hop.span) {
            let template = match hop.callee {
                Callee::Endpoint { endpoint, .. } => self.endpoints[endpoint],
                Callee::Dependency { dependency, .. } => self.dependencies[dependency],
            };
            let subset = hop.attempt.map_or(Name::NONE, |last| self.sidecars[last.pod].subset);
            self.write(Record { kind: Kind::Client, subset, ..template }, hop.span, hop.from, now);
        }
    }

    /// The window of the traces that have ended. Those still `open` stay for a later one.
    pub fn collect(&mut self, period: Range<f64>, open: &HashSet<u64>) -> Window {
        let mut records = mem::take(&mut self.records);
        self.records.extend(records.extract_if(.., |record| open.contains(&record.trace)));
        let mut window = self.window(period, records);
        window.assemble();
        window
    }

    /// The window of the spans that ended in the last `memory_seconds`.
    pub fn recent(&self, now: f64) -> Window {
        let start = (now - self.memory_seconds).max(0.0);
        let first = self.recent.partition_point(|&(ended, _)| ended <= start);
        self.window(start..now, self.recent.range(first..).map(|&(_, record)| record).collect())
    }

    fn window(&self, period: Range<f64>, mut records: Vec<Record>) -> Window {
        let mut window = Window::default();
        window.names = self.names.clone();
        window.period = Some(clock_ns(period.start)..clock_ns(period.end));
        let mut ids = vec![None; self.sidecars.len()];
        for record in &mut records {
            let pod = record.reporter.0 as usize;
            record.reporter = *ids[pod]
                .get_or_insert_with(|| window.intern_reporter(self.sidecars[pod].reporter));
        }
        window.records = records;
        window
    }

    fn new_id(&mut self) -> u64 {
        self.stream.random::<u64>().max(1)
    }

    fn reaches_us(&mut self, span: Span) -> bool {
        span.trace != 0 && self.flowing && !self.stream.random_bool(self.settings.dropped)
    }

    fn write(&mut self, record: Record, span: Span, pod: usize, now: f64) {
        let skew = self.sidecars[pod].skew;
        let start_ns = clock_ns(span.start + skew);
        let mut record = Record {
            trace: span.trace,
            request: span.trace,
            id: span.id,
            parent: span.parent,
            start_ns,
            duration_ns: clock_ns(now + skew) - start_ns,
            reporter: ReporterId(pod as u32),
            response_bytes: if span.ending == Ending::Served { record.response_bytes } else { 0 },
            failed: matches!(
                span.ending,
                Ending::Failed | Ending::Unreached | Ending::TimedOut | Ending::Abandoned
            ),
            ..record
        };
        marks(span.ending).iter().for_each(|&mark| record.set(mark, true));
        self.records.push(record);
        if self.memory_seconds > 0.0 {
            while self
                .recent
                .pop_front_if(|(ended, _)| *ended < now - self.memory_seconds)
                .is_some()
            {}
            self.recent.push_back((now, record));
        }
    }
}

/// What a reader makes of the status and the flags of such an ending.
fn marks(ending: Ending) -> &'static [Mark] {
    match ending {
        Ending::Shed => &[Mark::Refused],
        Ending::Forbidden => &[Mark::Refused, Mark::Denied],
        Ending::TimedOut => &[Mark::TimedOut],
        Ending::Unreached => &[Mark::Unreached],
        Ending::Served | Ending::Failed | Ending::Abandoned => &[],
    }
}

pub(super) fn clock_ns(seconds: f64) -> u64 {
    EPOCH_NS.saturating_add_signed((seconds * 1e9) as i64)
}
