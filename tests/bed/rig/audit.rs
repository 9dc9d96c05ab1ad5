//! What the operator did, by the API server's audit log, and the rules that it must have kept.

use std::collections::HashMap;

use jiff::Timestamp;
use serde_json::Value;

use super::cluster::{Cluster, text};
use super::weights;

/// The default `step.maxChange`, and what rounding three weights to integers can add to it.
const LONGEST_STEP: f64 = 0.15 + 0.01;

/// One request.
struct Entry(Value);

impl Entry {
    /// The operator's Pod that made it, if one did.
    fn pod(&self) -> Option<&str> {
        self.0["user"]["extra"]["authentication.kubernetes.io/pod-name"][0].as_str()
    }

    fn time(&self) -> Timestamp {
        time(&self.0["requestReceivedTimestamp"])
    }

    /// The object that a successful write left.
    fn written(&self) -> Option<&Value> {
        let object = &self.0["responseObject"];
        (self.code() < 300 && object["metadata"]["uid"].is_string()).then_some(object)
    }

    fn version(&self) -> Option<u64> {
        text(&self.written()?["metadata"]["resourceVersion"]).parse().ok()
    }

    fn code(&self) -> u64 {
        self.0["responseStatus"]["code"].as_u64().unwrap_or(0)
    }

    fn summary(&self) -> String {
        let [verb, uri] = ["verb", "requestURI"].map(|key| text(&self.0[key]));
        format!("{verb} {uri}: {}", self.0["responseStatus"])
    }
}

/// A write of new weights by the operator.
#[derive(Debug, Clone)]
pub struct Step {
    pub pod: String,
    pub time: Timestamp,
    pub namespace: String,
    pub from: Option<[u64; 3]>,
    pub to: [u64; 3],
    /// `status.lastDecision`, as it stood.
    pub decision: Value,
}

pub fn time(value: &Value) -> Timestamp {
    text(value).parse().unwrap()
}

impl Cluster {
    fn audit_log(&self) -> Vec<Entry> {
        let log = std::fs::read_to_string(self.path("audit.jsonl")).unwrap();
        // A line may be half written: the last, or the one at which the server was killed.
        log.lines().filter_map(|line| serde_json::from_str(line).ok()).map(Entry).collect()
    }

    /// The operator's steps so far. Panics if anything that it has done broke a rule.
    pub fn audited_steps(&self) -> Vec<Step> {
        let mut auditor = Auditor::default();
        let mut log = self.audit_log();
        log.retain(|entry| entry.code() != 403 || !self.starting.contains(&entry.time()));
        // The log is in order of reply. All kinds share one etcd, so versions give the true order.
        log.sort_by_cached_key(Entry::version);
        log.iter().for_each(|entry| auditor.read(entry));
        auditor.steps
    }
}

#[derive(Default)]
struct Auditor<'a> {
    leader: &'a str,
    /// By UID: the latest version of each object, and when its weights last changed.
    objects: HashMap<&'a str, (&'a Value, Timestamp)>,
    /// By namespace: the policy that was written last.
    policies: HashMap<&'a str, &'a Value>,
    steps: Vec<Step>,
}

impl<'a> Auditor<'a> {
    fn read(&mut self, entry: &'a Entry) {
        let refused = entry.pod().is_some() && matches!(entry.code(), 400 | 403 | 422);
        assert!(!refused, "the operator was refused: {}", entry.summary());
        let Some(new) = entry.written() else { return };
        if new["kind"] == "Lease" {
            self.leader = text(&new["spec"]["holderIdentity"]);
            return;
        }
        let [uid, namespace] = ["uid", "namespace"].map(|key| text(&new["metadata"][key]));
        let old = self.objects.get(uid).copied();
        if let Some(pod) = entry.pod() {
            assert_eq!(pod, self.leader, "a replica wrote without the lease");
            assert!(old.is_none_or(|(old, _)| old != new), "a write changed nothing: {new}");
        }
        if new["kind"] == "BalancingPolicy" {
            self.policies.insert(namespace, new);
        } else if entry.pod().is_some() {
            self.check_write(entry, old.expect("the operator creates no target"), new);
        }
        let unchanged = old.filter(|(old, _)| weights::of(old) == weights::of(new));
        self.objects.insert(uid, (new, unchanged.map_or(entry.time(), |(_, since)| since)));
    }

    fn check_write(&mut self, entry: &Entry, (old, since): (&Value, Timestamp), new: &Value) {
        assert_eq!(weights::all_else(old), weights::all_else(new), "a foreign field changed");
        let namespace = text(&new["metadata"]["namespace"]);
        let policy = self.policies[namespace];
        if policy["metadata"]["deletionTimestamp"].is_string() {
            return;
        }
        // The log lacks a write that was stored as its sender was killed.
        let generation = |object: &Value| object["metadata"]["generation"].as_u64().unwrap();
        let step = Step {
            pod: entry.pod().unwrap().to_owned(),
            time: entry.time(),
            namespace: namespace.to_owned(),
            from: weights::of(old).filter(|_| generation(new) == generation(old) + 1),
            to: weights::of(new).unwrap(),
            decision: policy["status"]["lastDecision"].clone(),
        };
        assert_eq!(policy["spec"]["mode"], "Apply", "{step:?}");
        assert_eq!(step.to.iter().sum::<u64>(), 100, "{step:?}");
        assert_eq!(
            step.to,
            weights::by_site(&policy["status"]["weights"][0]["to"]),
            "not as decided"
        );
        assert!(policy["status"]["targets"][0]["original"].is_string(), "no original was saved");
        // A step that is applied twice, or that undoes an edit, rests on a window of other weights.
        let window = humantime::parse_duration(text(&policy["spec"]["window"])).unwrap();
        let start = time(&step.decision["windowEnd"]) - window;
        assert!(start >= since, "its window began before the weights of {since}: {step:?}");
        let limited =
            step.decision["code"] == "Cheaper" && policy["spec"]["step"]["maxChange"] == 0.15;
        let length = step.from.map_or(0.0, |from| weights::distance(from, step.to));
        assert!(!limited || length <= LONGEST_STEP, "a step of {length}: {step:?}");
        self.steps.push(step);
    }
}
