//! A namespace's traces out of a store, in two steps: each store offers the traces that it sees
//! pass through the namespace, and then delivers what it holds of those that any store offered.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::second::Second;
use super::shares::Owner;
use crate::source::live::runtime::SECOND;
use crate::source::live::visibility::Namespace;
use crate::telemetry::{Counts, Kind, Record, Signal, Totals, Translator, Window, rank};

/// What a policy asks for.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Query {
    pub namespace: String,
    /// Whole seconds, in nanoseconds since the Unix epoch.
    pub period: Range<u64>,
}

/// The traces of which one store holds a record that touches a namespace.
#[derive(Debug, Serialize, Deserialize)]
pub struct Offer {
    /// Digests of trace ids and, for log lines, of request ids.
    pub keys: HashSet<u64>,
    /// How many such records there are.
    pub records: usize,
    /// The share of traces that the store has whole.
    pub kept: f64,
    /// Why it lacks more than that, if it does.
    pub gap: Option<String>,
}

/// The traces to hand over.
#[derive(Debug, Serialize, Deserialize)]
pub struct Order {
    pub query: Query,
    pub keys: HashSet<u64>,
    pub kept: f64,
}

impl Order {
    /// All traces on offer, thinned as far as any replica has and as far as `max_records` needs.
    /// That bounds the leader's work, however many replicas there are.
    pub fn of(query: Query, offers: Vec<Offer>, max_records: usize) -> Self {
        let unthinned: f64 = offers.iter().map(|offer| offer.records as f64 / offer.kept).sum();
        let affordable = (max_records as f64 / unthinned).min(1.0);
        let kept = offers.iter().fold(affordable, |kept, offer| kept.min(offer.kept));
        let keys = offers.into_iter().flat_map(|offer| offer.keys);
        Self { query, keys: keys.filter(|&key| rank(key) < kept).collect(), kept }
    }
}

/// What a store held of one period, to be read without its lock.
pub struct View {
    pub(super) dictionary: Arc<Window>,
    pub(super) seconds: Vec<(u64, Arc<Second>)>,
    pub(super) gap: Option<String>,
}

impl View {
    /// Which traces pass through a namespace, as far as this store can tell.
    pub fn offer(&self, query: &Query) -> Offer {
        let namespace = Namespace::within(&self.dictionary, &query.namespace);
        let gap = self.gap.clone();
        let mut offer = Offer { keys: HashSet::default(), records: 0, kept: 1.0, gap };
        offer.kept = self.kept(query, |record| namespace.touches(record));
        let records = self.seconds.iter().flat_map(|(_, second)| &second.records);
        for record in records.filter(|r| namespace.touches(r) && rank(r.trace) < offer.kept) {
            offer.records += 1;
            offer.keys.insert(record.trace);
            if record.signal == Signal::Log && record.request != 0 {
                offer.keys.insert(record.request);
            }
        }
        offer
    }

    /// The share of traces that is whole in the asker's namespace, and in those of what it wants.
    fn kept(&self, query: &Query, is_wanted: impl Fn(&Record) -> bool) -> f64 {
        let seconds = || self.seconds.iter().map(|(_, second)| second);
        if seconds().all(|second| second.kept.is_whole()) {
            return 1.0;
        }
        let owners = (!query.namespace.is_empty()).then(|| {
            let mut owners = BTreeSet::from([Owner::named(&query.namespace)]);
            let wanted = seconds().flat_map(|second| &second.records).filter(|it| is_wanted(it));
            owners.extend(wanted.map(|record| Owner::of(record, &self.dictionary)));
            owners
        });
        seconds().map(|second| second.kept.least(owners.as_ref())).fold(1.0, f64::min)
    }

    /// The records of the traces ordered, and the exact counts of the namespace's pods.
    pub fn deliver(&self, order: &Order) -> Window {
        let Query { namespace, period } = &order.query;
        let namespace = Namespace::within(&self.dictionary, namespace);
        // A log line may learn its namespace only when it is assembled.
        let counted = |id| namespace.has(id) || self.dictionary.reporter(id).namespace.is_none();
        let mut window = Window::default();
        let is_ordered = |record: &Record| {
            order.keys.contains(&record.trace)
                || record.signal == Signal::Log && order.keys.contains(&record.request)
        };
        window.kept = order.kept.min(self.kept(&order.query, is_ordered));
        let mut translator = Translator::new(&self.dictionary);
        let mut counts = Counts::new();
        for (start, second) in &self.seconds {
            for record in &second.records {
                if is_ordered(record) && rank(record.trace) < window.kept {
                    let translated = translator.record(record, &mut window);
                    window.records.extend(translated);
                }
            }
            if period.contains(&(start * SECOND)) {
                let held = second.records.iter().filter(|record| record.kind == Kind::Server);
                let held =
                    held.map(|record| ((record.reporter, record.signal), Totals::of(record)));
                let dropped = second.dropped.iter().map(|(&key, &totals)| (key, totals));
                for (key, totals) in held.chain(dropped).filter(|((id, _), _)| counted(*id)) {
                    counts.entry(key).or_default().add(totals);
                }
            }
        }
        window.counts = translator.counts(&counts, &mut window);
        window
    }
}
