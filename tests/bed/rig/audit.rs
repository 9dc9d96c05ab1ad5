//! What the operator did, by the API server's audit log, and the rules that it must have kept.

use std::collections::HashMap;
use std::time::Duration;

use itertools::Itertools;
use jiff::Timestamp;
use serde_json::Value;

use super::cluster::{Cluster, items, text};
use super::weights;

/// The default `step.maxChange`, and what rounding three weights to integers can add to it.
const LONGEST_STEP: f64 = 0.15 + 0.01;

/// The least time between two of the reflex's writes to one target.
const BETWEEN_REFLEXES: Duration = Duration::from_secs(5);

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

/// A write of new weights by the operator, for a step or for the reflex.
#[derive(Debug, Clone)]
pub struct Step {
    pub pod: String,
    pub time: Timestamp,
    pub namespace: String,
    pub from: Option<[u64; 3]>,
    pub to: [u64; 3],
    /// `status.lastDecision` or `status.reflex`, as it stood.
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
        self.audit().0
    }

    /// The same for the reflex's writes.
    pub fn audited_reflexes(&self) -> Vec<Step> {
        self.audit().1
    }

    /// How many times the operator has written to each kind of object, but for its Lease.
    pub fn writes_since(&self, time: Timestamp) -> HashMap<String, usize> {
        let is_write = |entry: &Entry| !matches!(text(&entry.0["verb"]), "get" | "list" | "watch");
        let ours = self.audit_log().into_iter().filter(|it| it.pod().is_some() && it.time() > time);
        let kinds = ours.filter(is_write).map(|it| text(&it.0["objectRef"]["resource"]).to_owned());
        kinds.filter(|kind| kind != "leases").counts()
    }

    fn audit(&self) -> (Vec<Step>, Vec<Step>) {
        let mut auditor = Auditor::default();
        let mut log = self.audit_log();
        let is_excused = |entry: &Entry| self.refusing.iter().any(|it| it.contains(&entry.time()));
        log.retain(|entry| !(matches!(entry.code(), 403 | 422) && is_excused(entry)));
        // The log is in order of reply. All kinds share one etcd, so versions give the true order.
        log.sort_by_cached_key(Entry::version);
        log.iter().for_each(|entry| auditor.read(entry));
        (auditor.steps, auditor.reflexes)
    }
}

#[derive(Default)]
struct Auditor<'a> {
    leader: &'a str,
    /// By UID: the latest version of each object, and when its weights last changed.
    objects: HashMap<&'a str, (&'a Value, Changed)>,
    /// By namespace: the policy that was written last.
    policies: HashMap<&'a str, &'a Value>,
    /// By namespace: whether the last move that its status announced was the reflex's.
    is_reflexive: HashMap<&'a str, bool>,
    steps: Vec<Step>,
    reflexes: Vec<Step>,
}

/// When an object's weights were last changed.
#[derive(Clone, Copy, Default)]
struct Changed {
    /// By a step, or by anyone but the operator.
    otherwise: Timestamp,
    by_reflex: Timestamp,
    /// By anyone but the operator, once the object existed.
    by_edit: Timestamp,
}

impl<'a> Auditor<'a> {
    fn read(&mut self, entry: &'a Entry) {
        let refused = entry.pod().is_some() && matches!(entry.code(), 400 | 403 | 422);
        assert!(!refused, "the operator was refused: {}", entry.summary());
        if entry.pod().is_some() && entry.0["verb"] == "delete" {
            let name = text(&entry.0["objectRef"]["name"]);
            assert!(
                name.ends_with("-fluidlb"),
                "it deleted what it did not make: {}",
                entry.summary()
            );
            return;
        }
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
        let reflexes = self.reflexes.len();
        if text(&new["kind"]).ends_with("BalancingPolicy") {
            self.read_policy(namespace, new);
        } else if entry.pod().is_some() && self.policies.contains_key("") {
            self.check_adoption(old.map(|(old, _)| old), new);
        } else if entry.pod().is_some() {
            self.check_write(entry, old.expect("the operator creates no target"), new);
        }
        let (now, changed) = (entry.time(), old.map(|(_, changed)| changed).unwrap_or_default());
        let changed = match old {
            Some((old, _)) if weights::all(old) == weights::all(new) => changed,
            _ if self.reflexes.len() > reflexes => Changed { by_reflex: now, ..changed },
            Some(_) if entry.pod().is_none() => Changed { otherwise: now, by_edit: now, ..changed },
            _ => Changed { otherwise: now, ..changed },
        };
        self.objects.insert(uid, (new, changed));
    }

    /// A move is in the status before it is written. Only a step's comes with a new window.
    fn read_policy(&mut self, namespace: &'a str, new: &'a Value) {
        let old = self.policies.insert(namespace, new).unwrap_or(&Value::Null);
        let differs = |field| old["status"].pointer(field) != new["status"].pointer(field);
        let is_step = differs("/lastDecision/windowEnd");
        if is_step || differs("/weights") || differs("/reflex/time") {
            self.is_reflexive.insert(namespace, !is_step);
        }
    }

    /// A write under a ClusterBalancingPolicy, which may make a rule where there is none.
    fn check_adoption(&self, old: Option<&Value>, new: &Value) {
        let [namespace, name] = ["namespace", "name"].map(|key| text(&new["metadata"][key]));
        let holds = |(owner, name): (&str, &str)| {
            let policy = self.policies.get(owner)?;
            items(&policy["status"]["targets"])
                .iter()
                .any(|it| it["name"] == name)
                .then_some(policy)
        };
        let holders: Vec<_> = [("", &*format!("{namespace}/{name}")), (namespace, name)]
            .into_iter()
            .filter_map(holds)
            .collect();
        let [policy] = holders[..] else {
            panic!("{} policies have the original of {new}", holders.len())
        };
        assert_eq!(policy["spec"]["mode"], "Apply", "{new}");
        match old {
            Some(old) => assert_eq!(
                weights::all_else(old),
                weights::all_else(new),
                "a foreign field changed"
            ),
            None => {
                assert_eq!(new["metadata"]["labels"]["app.kubernetes.io/managed-by"], "fluidlb")
            }
        }
    }

    fn check_write(&mut self, entry: &Entry, (old, changed): (&Value, Changed), new: &Value) {
        assert_eq!(weights::all_else(old), weights::all_else(new), "a foreign field changed");
        let namespace = text(&new["metadata"]["namespace"]);
        let policy = self.policies[namespace];
        if policy["metadata"]["deletionTimestamp"].is_string() || policy["spec"]["restore"] == true
        {
            return;
        }
        // The log lacks a write that was stored as its sender was killed.
        let generation = |object: &Value| object["metadata"]["generation"].as_u64().unwrap();
        let is_reflexive = self.is_reflexive[namespace];
        let step = Step {
            pod: entry.pod().unwrap().to_owned(),
            time: entry.time(),
            namespace: namespace.to_owned(),
            from: weights::of(old).filter(|_| generation(new) == generation(old) + 1),
            to: weights::of(new).unwrap(),
            decision: policy["status"][if is_reflexive { "reflex" } else { "lastDecision" }]
                .clone(),
        };
        assert_eq!(policy["spec"]["mode"], "Apply", "{step:?}");
        assert_eq!(step.to.iter().sum::<u64>(), 100, "{step:?}");
        assert_ne!(policy["spec"]["suspend"], true, "{step:?}");
        let decided = items(&policy["status"]["weights"]);
        let row = decided.iter().find(|row| row["from"] == "edge/a/*").unwrap_or(&decided[0]);
        assert_eq!(step.to, weights::by_site(&row["to"]), "not as decided");
        assert!(policy["status"]["targets"][0]["original"].is_string(), "no original was saved");
        let window = humantime::parse_duration(text(&policy["spec"]["window"])).unwrap();
        if is_reflexive {
            assert!(weights::of(old).is_some(), "the reflex gave a target its first weights");
            assert!(step.time >= changed.by_reflex + BETWEEN_REFLEXES, "too soon: {step:?}");
            assert!(step.time >= changed.by_edit + window, "it overrode an edit: {step:?}");
            return self.reflexes.push(step);
        }
        // A step that is applied twice, or that undoes an edit, rests on a window of other weights.
        // Only the reflex may have written since the window began.
        let (start, since) = (time(&step.decision["windowEnd"]) - window, changed.otherwise);
        assert!(start >= since, "its window began before the weights of {since}: {step:?}");
        let limited =
            step.decision["code"] == "Cheaper" && policy["spec"]["step"]["maxChange"] == 0.15;
        let length = step.from.map_or(0.0, |from| weights::distance(from, step.to));
        assert!(!limited || length <= LONGEST_STEP, "a step of {length}: {step:?}");
        self.steps.push(step);
    }
}
