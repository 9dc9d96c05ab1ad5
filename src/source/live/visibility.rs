//! What a policy may see: the traces that pass through its namespace. The cluster's policy has an
//! empty one, and sees them all.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use itertools::Itertools;

use crate::telemetry::{Name, Origin, Recent, Record, ReporterId, ServiceName, Translator, Window};

/// The reporters and hosts of one window that belong to one namespace.
pub struct Namespace {
    members: Vec<bool>,
    hosts: HashSet<Name>,
}

impl Namespace {
    pub fn within(window: &Window, namespace: &str) -> Self {
        let names = &window.names;
        let members = window.reporters().iter().map(|reporter| match &names[reporter.namespace] {
            "" => is_service_of(&names[reporter.service], namespace),
            own => namespace.is_empty() || own == namespace,
        });
        let is_ours =
            |host: &str| ServiceName::of_host(host).is_some_and(|s| s.namespace == namespace);
        let hosts = names.texts().iter().filter(|text| is_ours(text));
        Self {
            members: members.collect(),
            hosts: hosts.filter_map(|host| names.find(host)).collect(),
        }
    }

    /// Whether this reporter runs in the namespace.
    pub fn has(&self, reporter: ReporterId) -> bool {
        self.members[reporter.0 as usize]
    }

    /// Whether the record was written in the namespace, or is of a request sent to it.
    pub fn touches(&self, record: &Record) -> bool {
        self.has(record.reporter) || !record.host.is_none() && self.hosts.contains(&record.host)
    }
}

/// Whether `service` is Istio's `<name>.<namespace>`.
pub fn is_service_of(service: &str, namespace: &str) -> bool {
    namespace.is_empty() || service.rsplit_once('.').is_some_and(|(_, suffix)| suffix == namespace)
}

/// The traces of an assembled window that start in `period` and pass through `namespace`, in a
/// window that holds no other name.
pub fn narrow(all: &Window, namespace: &str, period: &Range<u64>) -> Window {
    let namespace = Namespace::within(all, namespace);
    let visible = |trace: &&[Record]| {
        period.contains(&trace[0].start_ns) && trace.iter().any(|record| namespace.touches(record))
    };
    let mut window = Window::default();
    let mut translator = Translator::new(all);
    let mut seen = HashMap::default();
    window.records.reserve_exact(all.records.len());
    for record in all.traces().filter(visible).flatten() {
        if let Some(translated) = translator.record(record, &mut window) {
            seen.insert(record.reporter, translated.reporter);
            window.records.push(translated);
        }
    }
    window.records.shrink_to_fit();
    // The totals of a pod elsewhere would include requests that this namespace may not see.
    let totals = all.totals.iter().filter(|(id, _)| namespace.has(**id));
    window.totals = totals.filter_map(|(id, &totals)| Some((*seen.get(id)?, totals))).collect();
    window.kept = all.kept;
    window.period = Some(period.clone());
    window.tally = all.tally.clone();
    window
}

/// What each namespace may see of the counters: its own pods, and the requests sent to its hosts.
pub fn by_namespace(mut all: Recent) -> BTreeMap<String, Recent> {
    fn of_pod(pod: &Origin) -> Option<&str> {
        let of_service = || Some(pod.service.rsplit_once('.')?.1);
        Some(&*pod.namespace).filter(|namespace| !namespace.is_empty()).or_else(of_service)
    }
    let (sent, served) = (std::mem::take(&mut all.sent), std::mem::take(&mut all.served));
    let mut parts: HashMap<&str, Recent> = HashMap::default();
    // A log line may have only its pod's address.
    let mut behind = HashMap::default();
    for series in &sent {
        let called = ServiceName::of_host(&series.host).map(|service| service.namespace);
        behind.extend(
            called.filter(|_| !series.upstream.is_empty()).map(|to| (&series.upstream, to)),
        );
        for namespace in of_pod(&series.caller).into_iter().chain(called).dedup() {
            parts.entry(namespace).or_insert_with(|| all.clone()).sent.push(series.clone());
        }
    }
    for series in &served {
        if let Some(namespace) = of_pod(&series.pod).or(behind.get(&series.pod.address).copied()) {
            parts.entry(namespace).or_insert_with(|| all.clone()).served.push(series.clone());
        }
    }
    let mut parts: BTreeMap<_, _> =
        parts.into_iter().map(|(namespace, part)| (namespace.to_owned(), part)).collect();
    if !parts.is_empty() {
        parts.insert(String::new(), Recent { sent, served, ..all });
    }
    parts
}
