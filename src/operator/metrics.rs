//! Prometheus metrics. A policy's gauges are read from its status, so the two cannot disagree.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::cache::Key;
use super::conditions::{self, READY, WEIGHTS_WATCHED};
use crate::api::status::{BalancingPolicyStatus, ObjectiveStatus, PoolAdvice, Savings};
use crate::control::outcome::{Code, Outcome};
use crate::source::live::Stats;

#[derive(Debug)]
pub struct Metrics {
    leader: Gauge,
    counters_incomplete: Gauge,
    errors: Counter,
    step_seconds: Histogram,
    policies: Mutex<BTreeMap<Key, PolicyMetrics>>,
}

#[derive(Debug, Default)]
struct PolicyMetrics {
    status: BalancingPolicyStatus,
    decisions: BTreeMap<(String, String), u64>,
    reflex_moves: ReflexMoves,
}

/// By code. They start at 0, since Prometheus sees no increase in a counter's first sample.
#[derive(Debug)]
struct ReflexMoves(BTreeMap<String, u64>);

impl Default for ReflexMoves {
    fn default() -> Self {
        use Code::*;
        let codes = [PodsLost, PoolFailing, Surge, Backlog, ByCapacity, Returning, UnhealthySite];
        Self(codes.map(|code| (code.to_string(), 0)).into())
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            leader: Gauge::default(),
            counters_incomplete: Gauge::default(),
            errors: Counter::default(),
            step_seconds: Histogram::new(exponential_buckets(0.005, 2.0, 14)),
            policies: Mutex::default(),
        }
    }
}

impl Metrics {
    pub fn set_leader(&self, leading: bool) {
        self.leader.set(leading.into());
        self.set_counters_complete(true);
    }

    pub fn set_counters_complete(&self, complete: bool) {
        self.counters_incomplete.set((!complete).into());
    }

    pub fn count_error(&self) {
        self.errors.inc();
    }

    pub fn count_decision(&self, policy: &Key, outcome: &Outcome, took: Duration) {
        self.step_seconds.observe(took.as_secs_f64());
        let labels = (outcome.decision.to_string(), outcome.code.to_string());
        *self.policies().entry(policy.clone()).or_default().decisions.entry(labels).or_default() +=
            1;
    }

    pub fn count_reflex(&self, policy: &Key, outcome: &Outcome) {
        let mut policies = self.policies();
        let moves = &mut policies.entry(policy.clone()).or_default().reflex_moves.0;
        *moves.entry(outcome.code.to_string()).or_default() += 1;
    }

    pub fn publish(&self, policy: &Key, status: &BalancingPolicyStatus) {
        let (memory, history, targets) = Default::default();
        let status = BalancingPolicyStatus { memory, history, targets, ..status.clone() };
        self.policies().entry(policy.clone()).or_default().status = status;
    }

    pub fn forget(&self, policy: &Key) {
        self.policies().remove(policy);
    }

    /// Every metric, as OpenMetrics text.
    pub fn render(self: &Arc<Self>, telemetry: Stats) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("fluidlb");
        registry.register_collector(Box::new(Scrape { metrics: Arc::clone(self), telemetry }));
        let mut page = String::new();
        text::encode(&mut page, &registry).map(|()| page)
    }

    fn policies(&self) -> MutexGuard<'_, BTreeMap<Key, PolicyMetrics>> {
        self.policies.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

type Sample<'a> = (Vec<(&'static str, &'a str)>, f64);

/// A metric that each policy has any number of samples of.
struct Series {
    name: &'static str,
    help: &'static str,
    samples: fn(&BalancingPolicyStatus) -> Vec<Sample<'_>>,
}

const POLICY_GAUGES: [Series; 17] = [
    Series {
        name: "policy_ready",
        help: "1 if the Ready condition is True, by its reason.",
        samples: |status| {
            let ready = conditions::find(status, READY).into_iter();
            ready.map(|c| (vec![("reason", &*c.reason)], (c.status == "True").into())).collect()
        },
    },
    Series {
        name: "weights_unwatched",
        help: "While written weights are in force: 1 if no reflex stands behind them, by the reason.",
        samples: |status| {
            let watched = conditions::find(status, WEIGHTS_WATCHED).into_iter();
            watched.map(|c| (vec![("reason", &*c.reason)], (c.status == "False").into())).collect()
        },
    },
    Series {
        name: "weight_percent",
        help: "The weights last decided; in Recommend mode, those recommended.",
        samples: |status| {
            let cells =
                status.weights.iter().flat_map(|row| row.to.iter().map(move |cell| (row, cell)));
            cells
                .map(|(row, (to, &weight))| {
                    let (kind, target, from) = (row.kind.as_str(), &*row.target, &*row.from);
                    (
                        vec![("kind", kind), ("target", target), ("from", from), ("to", to)],
                        weight.into(),
                    )
                })
                .collect()
        },
    },
    Series {
        name: "cost_per_hour",
        help: "The cost of the latest window's traffic.",
        samples: |status| single(status.cost_per_hour),
    },
    Series {
        name: "predicted_cost_per_hour",
        help: "Its cost under the weights last decided.",
        samples: |status| single(status.predicted_cost_per_hour),
    },
    Series {
        name: "even_split_cost_per_hour",
        help: "Its cost under an even split.",
        samples: |status| single(status.even_split_cost_per_hour),
    },
    Series {
        name: "saving_per_month",
        help: "What the weights in force save against the original split, at the latest window's load.",
        samples: |status| of_savings(status, |savings| savings.per_month),
    },
    Series {
        name: "predicted_saving_per_month",
        help: "The same for the weights last decided.",
        samples: |status| of_savings(status, |savings| savings.predicted_per_month),
    },
    Series {
        name: "telemetry_cost_per_month",
        help: "The cost of sending all access logs to a replica in one zone.",
        samples: |status| of_savings(status, |savings| savings.telemetry_per_month),
    },
    Series {
        name: "saved",
        help: "What has been saved so far. It falls while an objective makes the weights dearer than the original.",
        samples: |status| single(status.savings.as_ref().map(|savings| savings.total)),
    },
    Series {
        name: "services_left_alone",
        help: "The Services that the policy covers and does not steer, by reason.",
        samples: |status| {
            status
                .left_alone
                .iter()
                .map(|left| (vec![("reason", &*left.reason)], left.count.into()))
                .collect()
        },
    },
    Series {
        name: "objective_limit_seconds",
        help: "The objective's limit.",
        samples: |status| by_objective(status, |objective| objective.limit_seconds),
    },
    Series {
        name: "objective_observed_seconds",
        help: "The percentile measured in the latest window.",
        samples: |status| by_objective(status, |objective| objective.observed_seconds),
    },
    Series {
        name: "objective_predicted_seconds",
        help: "The percentile predicted under the weights last decided.",
        samples: |status| by_objective(status, |objective| objective.predicted_seconds),
    },
    Series {
        name: "window_records",
        help: "Spans and log lines in the latest window.",
        samples: |status| single(status.last_decision.as_ref().map(|last| last.records as f64)),
    },
    Series {
        name: "advised_replicas",
        help: "The cheapest pod count that meets the objectives.",
        samples: |status| by_pool(status, |pool| pool.advised),
    },
    Series {
        name: "current_replicas",
        help: "The pod count that the advice started from.",
        samples: |status| by_pool(status, |pool| pool.current),
    },
];

fn single(value: Option<f64>) -> Vec<Sample<'static>> {
    value.map(|value| (Vec::new(), value)).into_iter().collect()
}

/// A rate has a sample only while the latest window gave one.
fn of_savings(status: &BalancingPolicyStatus, rate: fn(&Savings) -> f64) -> Vec<Sample<'static>> {
    single(status.savings.as_ref().filter(|savings| !savings.summary.is_empty()).map(rate))
}

fn by_objective(
    status: &BalancingPolicyStatus,
    value: fn(&ObjectiveStatus) -> f64,
) -> Vec<Sample<'_>> {
    status.objectives.iter().map(|o| (vec![("objective", &*o.name)], value(o))).collect()
}

fn by_pool(status: &BalancingPolicyStatus, value: fn(&PoolAdvice) -> u32) -> Vec<Sample<'_>> {
    let pools = status.replica_advice.iter().flat_map(|advice| &advice.pools);
    pools
        .map(|p| (vec![("service", &*p.service), ("locality", &*p.locality)], value(p).into()))
        .collect()
}

#[derive(Debug)]
struct Scrape {
    metrics: Arc<Metrics>,
    telemetry: Stats,
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Metrics { leader, counters_incomplete, errors, step_seconds, .. } = &*self.metrics;
        let process: [(_, _, &dyn EncodeMetric); 4] = [
            ("leader", "1 on the replica that holds the lease.", leader),
            (
                "reflex_counters_incomplete",
                "1 if the leader's counters lack requests.",
                counters_incomplete,
            ),
            ("reconcile_errors", "Passes over a policy that the API server failed.", errors),
            ("step_duration_seconds", "Time to collect a window, decide and write.", step_seconds),
        ];
        for (name, help, metric) in process {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)?;
        }
        self.encode_telemetry(&mut encoder)?;
        self.encode_policies(&mut encoder)
    }
}

impl Scrape {
    fn encode_telemetry(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let stats = &self.telemetry;
        let received = BTreeMap::from([("span", stats.spans), ("log", stats.logs)]);
        let counters = [
            ("telemetry_records", "Spans and log lines received.", "signal", &received),
            ("telemetry_skipped_records", "Records dropped.", "reason", &stats.skipped),
            ("telemetry_refused_requests", "OTLP requests refused.", "reason", &stats.refused),
        ];
        for (name, help, label, counts) in counters {
            let samples = counts.iter().map(|(&key, &count)| (vec![(label, key)], count as f64));
            family(encoder, name, help, MetricType::Counter, samples)?;
        }
        let age = stats.newest_age.map(|age| age.as_secs_f64());
        let gauges = [
            ("telemetry_age_seconds", "The age of the newest record received.", age),
            ("telemetry_held_records", "Records in memory.", Some(stats.held as f64)),
            ("telemetry_kept_ratio", "The share of traces that thinning keeps.", Some(stats.kept)),
            ("peers", "Replicas whose telemetry the leader collects.", Some(stats.peers as f64)),
        ];
        for (name, help, value) in gauges {
            family(encoder, name, help, MetricType::Gauge, single(value).into_iter())?;
        }
        Ok(())
    }

    fn encode_policies(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        fn of<'a>(key: &'a Key, (labels, value): Sample<'a>) -> Sample<'a> {
            (
                [&[("namespace", &*key.namespace), ("policy", &*key.name)], &labels[..]].concat(),
                value,
            )
        }
        let policies = self.metrics.policies();
        for Series { name, help, samples } in POLICY_GAUGES {
            let all = policies.iter().flat_map(|(key, policy)| {
                samples(&policy.status).into_iter().map(move |sample| of(key, sample))
            });
            family(encoder, name, help, MetricType::Gauge, all)?;
        }
        let decisions = policies.iter().flat_map(|(key, policy)| {
            policy.decisions.iter().map(move |((decision, reason), &count)| {
                of(key, (vec![("decision", decision), ("reason", reason)], count as f64))
            })
        });
        family(encoder, "decisions", "Windows decided on.", MetricType::Counter, decisions)?;
        let moves = policies.iter().flat_map(|(key, policy)| {
            let moves = policy.reflex_moves.0.iter();
            moves.map(move |(reason, &count)| of(key, (vec![("reason", reason)], count as f64)))
        });
        family(encoder, "reflex_moves", "Moves that the reflex wrote.", MetricType::Counter, moves)
    }
}

fn family<'a>(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    kind: MetricType,
    samples: impl Iterator<Item = Sample<'a>>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        match kind {
            MetricType::Counter => family
                .encode_family(&labels)?
                .encode_counter::<NoLabelSet, _, u64>(&(value as u64), None),
            _ if labels.is_empty() => family.encode_gauge(&value),
            _ => family.encode_family(&labels)?.encode_gauge(&value),
        }?;
    }
    Ok(())
}
