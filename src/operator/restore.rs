//! Putting a policy's originals back with no operator, from the records in its status.
//!
//! The policy is stopped first, so that an operator which is running, or comes back, writes nothing
//! more. Its records go last, so that a run that is cut short can be repeated.

use std::time::Duration;

use kube::api::{Api, DynamicObject, ListParams, Patch, PatchParams};
use kube::{Client, ResourceExt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::cache::Kind;
use super::client::{self, merge_patch};
use super::cluster::{POLICIES, of_policy, of_target};
use super::ledger;
use super::policy::FINALIZER;
use crate::api::row::Row;
use crate::api::status::TargetStatus;
use crate::api::target::TargetKind;
use crate::mesh::object::Object;
use crate::mesh::selection::located;

/// Our name in `managedFields`, apart from the operator's.
const MANAGER: &str = "fluidlb-restore";
/// How often an object that keeps changing is read again.
const ATTEMPTS: usize = 5;
/// How long a running operator may take from saving an original to writing its target.
const WRITE_IN_FLIGHT: Duration = Duration::from_secs(2);

/// Why a policy or a target was not restored.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", .0.message)]
    Refused(Box<kube::core::Status>),
    #[error(transparent)]
    Unreachable(kube::Error),
    #[error("{0}")]
    Unreadable(String),
    #[error("it keeps changing; try again")]
    Contended,
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if status.code == 409 => Self::Contended,
            kube::Error::Api(status) => Self::Refused(status),
            error => Self::Unreachable(error),
        }
    }
}

/// What became of one target.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Restoration {
    pub kind: TargetKind,
    pub name: String,
    /// Its rows as they were found, and with the original. Both are empty if it is gone.
    pub before: Vec<Row>,
    pub after: Vec<Row>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// The policies that hold an original, or could come to: those of `namespace`, or else of all.
pub async fn writers(
    client: &Client,
    namespace: Option<&str>,
) -> Result<Vec<DynamicObject>, Error> {
    let list = async |kind: Kind| {
        let api = client::api(client, &kind.resource(0), namespace.unwrap_or_default());
        api.list(&ListParams::default()).await.map(|list| list.items)
    };
    let mut policies = list(POLICIES).await?;
    if namespace.is_none() {
        match list(of_policy("")).await {
            // An older release has no such kind.
            Err(kube::Error::Api(status)) if status.code == 404 => {}
            listed => policies.extend(listed?),
        }
    }
    policies.retain(|it| {
        it.data["spec"]["mode"] == "Apply" || it.data["status"]["targets"][0].is_object()
    });
    Ok(policies)
}

/// Restores the targets of one policy.
pub struct Restorer<'a> {
    pub client: &'a Client,
    /// Empty for a ClusterBalancingPolicy.
    pub namespace: &'a str,
    pub policy: &'a str,
    /// Whether to change nothing.
    pub is_dry_run: bool,
}

impl Restorer<'_> {
    /// Stops the policy and restores each target. One that fails keeps its record, and stops no other.
    pub async fn run(&self) -> Result<Vec<Restoration>, Error> {
        let policy = if self.is_dry_run {
            self.policies().get(self.policy).await?
        } else {
            self.stop().await?
        };
        let records = records(&policy)?;
        if !self.is_dry_run && records.iter().any(|record| record.written.is_none()) {
            tokio::time::sleep(WRITE_IN_FLIGHT).await;
        }
        let mut restorations = Vec::new();
        for record in &records {
            let restored = retried(async || self.restore(record).await).await;
            let error = restored.as_ref().err().map(ToString::to_string);
            let (before, after) = restored.unwrap_or_default();
            restorations.push(Restoration {
                kind: record.kind,
                name: record.name.clone(),
                before,
                after,
                error,
            });
        }
        if !self.is_dry_run {
            retried(async || self.forget(&restorations).await).await?;
        }
        Ok(restorations)
    }

    /// Sets `spec.restore`. An older CRD drops that field, and then `spec.suspend` must do.
    async fn stop(&self) -> Result<DynamicObject, Error> {
        let policy =
            patch(&self.policies(), self.policy, json!({"spec": {"restore": true}})).await?;
        if policy.data["spec"]["restore"] == true {
            return Ok(policy);
        }
        patch(&self.policies(), self.policy, json!({"spec": {"suspend": true}})).await
    }

    /// Returns the target's rows before and after.
    async fn restore(&self, record: &TargetStatus) -> Result<(Vec<Row>, Vec<Row>), Error> {
        let (kind, (namespace, name)) =
            (of_target(record.kind), located(self.namespace, &record.name));
        for version in 0..kind.versions.len() {
            let api = client::api(self.client, &kind.resource(version), namespace);
            let found = match api.get(name).await {
                Err(kube::Error::Api(status)) if status.code == 404 => continue,
                found => found?,
            };
            let Some(object) = Object::new(json!(found)) else { break };
            let object = object.seen_from(self.namespace, namespace);
            let rows =
                |it: &Object| it.target(namespace, &[]).map(|it| it.rows()).unwrap_or_default();
            if ledger::is_to_delete(record, &object) {
                if !self.is_dry_run {
                    api.delete(name, &client::as_read(&object)).await?;
                }
                return Ok((rows(&object), Vec::new()));
            }
            let restored =
                ledger::restored(record, &object).map_err(|it| Error::Unreadable(it.message))?;
            let restored = restored.unwrap_or_else(|| object.clone());
            if restored != object && !self.is_dry_run {
                let mut change = merge_patch(object.json(), restored.json());
                change["metadata"]["resourceVersion"] = object.metadata("resourceVersion").into();
                patch(&api, name, change).await?;
            }
            return Ok((rows(&object), rows(&restored)));
        }
        Ok(Default::default())
    }

    /// Drops the records of the targets that are restored, and with the last the finalizer.
    async fn forget(&self, restorations: &[Restoration]) -> Result<(), Error> {
        let api = self.policies();
        let Some(mut policy) = api.get_opt(self.policy).await? else { return Ok(()) };
        let (all, mut left) = (records(&policy)?, Vec::new());
        let is_restored = |record: &TargetStatus| {
            restorations
                .iter()
                .any(|it| (it.kind, &it.name, &it.error) == (record.kind, &record.name, &None))
        };
        left.extend(all.iter().filter(|record| !is_restored(record)));
        if left.len() < all.len() {
            let status = json!({"targets": Some(&left).filter(|left| !left.is_empty()), "weights": null, "summary": null});
            let patch = json!({"metadata": {"resourceVersion": policy.resource_version()}, "status": status});
            policy = api.patch_status(self.policy, &params(), &Patch::Merge(patch)).await?;
        }
        if left.is_empty() && policy.finalizers().iter().any(|name| name == FINALIZER) {
            let others =
                Vec::from_iter(policy.finalizers().iter().filter(|name| *name != FINALIZER));
            let metadata =
                json!({"resourceVersion": policy.resource_version(), "finalizers": others});
            patch(&self.policies(), self.policy, json!({"metadata": metadata})).await?;
        }
        Ok(())
    }

    /// Deletes the policy, which `run` has left without a finalizer.
    pub async fn delete(&self) -> Result<(), Error> {
        Ok(self.policies().delete(self.policy, &Default::default()).await.map(drop)?)
    }

    fn policies(&self) -> Api<DynamicObject> {
        client::api(self.client, &of_policy(self.namespace).resource(0), self.namespace)
    }
}

async fn patch(api: &Api<DynamicObject>, name: &str, patch: Value) -> Result<DynamicObject, Error> {
    Ok(api.patch(name, &params(), &Patch::Merge(patch)).await?)
}

fn params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

fn records(policy: &DynamicObject) -> Result<Vec<TargetStatus>, Error> {
    let records = Option::deserialize(&policy.data["status"]["targets"]);
    records.map(Option::unwrap_or_default).map_err(|error| {
        Error::Unreadable(format!(
            "its status cannot be read ({error}); run the version that wrote it"
        ))
    })
}

async fn retried<T>(attempt: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(Error::Contended) => {}
            done => return done,
        }
    }
    attempt().await
}
