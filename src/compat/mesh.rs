//! `fluidlb::mesh`.

use std::net::IpAddr;

use serde_json::Value;

use super::api::{BalancingPolicySpec, CostModelSpec, TargetKind, TargetRef};
use super::each;
pub use crate::api::row::Row;
pub use crate::mesh::document::ManifestError;
pub use crate::mesh::manifests::Manifests;
pub use crate::mesh::object::{Malformed, Object};
pub use crate::mesh::target::{Backend, Labels, Route, Routing};
use crate::mesh::{bundle, pod, refusal, target};

/// An object whose weights a policy steers.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    pub kind: TargetKind,
    pub name: String,
    pub routing: Routing,
}

impl Target {
    /// The splits as the object holds them.
    pub fn rows(&self) -> Vec<Row> {
        target::Target::from(self.clone()).rows()
    }
}

impl From<Target> for target::Target {
    fn from(from: Target) -> Self {
        let Target { kind, name, routing } = from;
        Self::new(kind, name, routing)
    }
}

impl From<target::Target> for Target {
    fn from(from: target::Target) -> Self {
        let target::Target { kind, name, routing, .. } = from;
        Self { kind, name, routing }
    }
}

/// What the API server says about a pod.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Pod {
    pub name: String,
    pub namespace: String,
    pub service: String,
    pub address: Option<IpAddr>,
    pub locality: Option<String>,
    pub cores: Option<f64>,
    pub labels: Labels,
    pub ready: bool,
}

impl From<Pod> for pod::Pod {
    fn from(from: Pod) -> Self {
        let Pod { name, namespace, service, address, locality, cores, labels, ready } = from;
        Self {
            name,
            namespace,
            service,
            address,
            locality,
            cores,
            labels,
            ready,
            ..Self::default()
        }
    }
}

impl From<pod::Pod> for Pod {
    fn from(from: pod::Pod) -> Self {
        let pod::Pod { name, namespace, service, address, locality, cores, labels, ready, .. } =
            from;
        Self { name, namespace, service, address, locality, cores, labels, ready }
    }
}

/// Why a target is not written, as a condition's reason spells it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RefusalReason {
    FailoverConfigured,
    ZoneAwareBalancing,
    ConsistentHashing,
    WeightsIgnored,
    WildcardHost,
    HiddenByPortPolicy,
    HiddenBySubsetPolicy,
    HiddenByOlderRule,
    ManagedByFlagger,
    ManagedByRollouts,
    NothingToSplit,
    UnresolvedDestination,
}

impl From<refusal::RefusalReason> for RefusalReason {
    fn from(from: refusal::RefusalReason) -> Self {
        use refusal::RefusalReason::*;
        match from {
            FailoverConfigured => Self::FailoverConfigured,
            ZoneAwareBalancing => Self::ZoneAwareBalancing,
            ConsistentHashing => Self::ConsistentHashing,
            WeightsIgnored => Self::WeightsIgnored,
            WildcardHost => Self::WildcardHost,
            HiddenByPortPolicy => Self::HiddenByPortPolicy,
            HiddenBySubsetPolicy => Self::HiddenBySubsetPolicy,
            HiddenByOlderRule => Self::HiddenByOlderRule,
            ManagedByFlagger => Self::ManagedByFlagger,
            ManagedByRollouts => Self::ManagedByRollouts,
            NothingToSplit => Self::NothingToSplit,
            UnresolvedDestination => Self::UnresolvedDestination,
        }
    }
}

/// A target that must not be written.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{target}: {message}")]
pub struct Refusal {
    pub target: TargetRef,
    pub reason: RefusalReason,
    pub message: String,
}

impl From<refusal::Refusal> for Refusal {
    fn from(from: refusal::Refusal) -> Self {
        Self { target: from.target, reason: from.reason.into(), message: from.message }
    }
}

impl Object {
    /// Its weights. Short hosts are those of `namespace`, and subsets take their labels from the
    /// DestinationRules among `others`.
    pub fn read(&self, namespace: &str, others: &[&Self]) -> Result<Target, Malformed> {
        self.target(namespace, others).map(Into::into)
    }

    /// Why `target`, which was read from this object, must not be written.
    pub fn refusal(
        &self,
        target: &Target,
        namespace: &str,
        others: &[&Self],
        in_rollouts: &[TargetRef],
    ) -> Option<Refusal> {
        let reach = self.target(namespace, others).map(|read| read.reach).unwrap_or_default();
        let target = target::Target { reach, ..target.clone().into() };
        self.why_refused(&target, namespace, others, in_rollouts).map(Into::into)
    }
}

/// A valid policy, with everything that it refers to.
#[derive(Debug, Clone)]
pub struct Bundle {
    pub name: String,
    pub namespace: String,
    pub policy: BalancingPolicySpec,
    pub prices: CostModelSpec,
    pub targets: Vec<Target>,
    pub pods: Vec<Pod>,
    pub refusals: Vec<Refusal>,
    behind: bundle::Bundle,
}

impl Bundle {
    /// Reads one text that holds one policy.
    pub fn parse(file: &str, text: &str) -> Result<Self, ManifestError> {
        bundle::Bundle::parse(file, text).map(Self::before)
    }

    /// The targets with new weights, ready for Git. A refused target keeps the weights it has.
    pub fn with_rows(&self, rows: &[Row]) -> Result<Vec<Value>, ManifestError> {
        self.behind.with_rows(rows)
    }

    fn before(behind: bundle::Bundle) -> Self {
        Self {
            name: behind.name.clone(),
            namespace: behind.namespace.clone(),
            policy: behind.policy.clone().into(),
            prices: behind.prices.clone(),
            targets: each(&behind.targets),
            pods: each(&behind.pods),
            refusals: each(&behind.refusals),
            behind,
        }
    }
}

impl Manifests {
    /// The policy called `name`, or the only one, with all that it refers to.
    pub fn bundle(
        &self,
        name: Option<&str>,
        namespace: Option<&str>,
    ) -> Result<Bundle, ManifestError> {
        self.select(name, namespace).map(Bundle::before)
    }
}
