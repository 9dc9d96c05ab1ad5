//! One policy, freshly read, and the writes to it.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{DynamicObject, ObjectMeta};
use serde::Deserialize;
use serde_json::{Value, json};

use super::cache::Key;
use super::client::{Client, Error};
use super::cluster::of_policy;
use super::conditions::{self, Findings};
use super::notice::Notice;
use crate::api;
use crate::api::policy::BalancingPolicySpec;
use crate::api::status::BalancingPolicyStatus;

/// Present while a target holds weights of ours.
pub const FINALIZER: &str = "fluidlb.dev/restore-weights";

pub struct Policy<'a> {
    client: &'a Client,
    key: &'a Key,
    metadata: ObjectMeta,
    /// The status as the API server has it.
    stored: BalancingPolicyStatus,
    /// The status as it should be.
    pub status: BalancingPolicyStatus,
    /// Events that are true once the status is saved.
    pub notices: Vec<Notice>,
}

impl<'a> Policy<'a> {
    /// The policy and its spec, or what is wrong with that. It is read from the API server, since
    /// a cache may not have our last write to its memory yet.
    pub async fn fetch(
        client: &'a Client,
        key: &'a Key,
    ) -> Result<Option<(Self, Result<BalancingPolicySpec, String>)>, Error> {
        let Some(object) = client.get(&of_policy(&key.namespace).resource(0), key).await? else {
            return Ok(None);
        };
        let (spec, stored) = (spec(&object.data["spec"]), status(&object)?);
        let (metadata, status) = (object.metadata, stored.clone());
        Ok(Some((Self { client, key, metadata, stored, status, notices: Vec::new() }, spec)))
    }

    /// Whether the spec changed since the status was written.
    pub fn was_edited(&self) -> bool {
        self.metadata.generation != self.status.observed_generation
    }

    /// Brings the conditions up to date.
    pub fn assess(&mut self, findings: &Findings) {
        conditions::update(&mut self.status, findings, self.metadata.generation, Timestamp::now());
    }

    pub fn is_deleting(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    /// Writes the status if it changed, and then its events. Fails if anyone changed the policy
    /// since it was read, which also shuts out a leader that has been replaced.
    pub async fn save(&mut self) -> Result<(), Error> {
        if self.status != self.stored {
            self.update(json!({"status": self.stored}), json!({"status": self.status})).await?;
            self.notices.extend(conditions::transitions(&self.stored, &self.status));
            self.stored = self.status.clone();
        }
        for notice in std::mem::take(&mut self.notices) {
            self.client.publish(self.reference(), notice).await;
        }
        Ok(())
    }

    /// Saves what has already happened, even if the spec was edited meanwhile.
    pub async fn save_outcome(&mut self) -> Result<(), Error> {
        match self.save().await {
            Err(error) if error.is_conflict() => {
                match self.client.get(&of_policy(&self.key.namespace).resource(0), self.key).await?
                {
                    Some(now)
                        if now.metadata.uid == self.metadata.uid
                            && status(&now)? == self.stored =>
                    {
                        self.metadata.resource_version = now.metadata.resource_version;
                        self.metadata.finalizers = now.metadata.finalizers;
                        self.save().await
                    }
                    _ => Err(error),
                }
            }
            done => done,
        }
    }

    /// Holds the finalizer exactly while there are originals to restore.
    pub async fn sync_finalizer(&mut self) -> Result<(), Error> {
        let old = self.metadata.finalizers.clone().unwrap_or_default();
        let needed = !self.status.targets.is_empty();
        if needed == old.iter().any(|name| name == FINALIZER) || needed && self.is_deleting() {
            return Ok(());
        }
        let others = old.iter().map(String::as_str).filter(|&name| name != FINALIZER);
        let new: Vec<&str> = others.chain(needed.then_some(FINALIZER)).collect();
        self.update(
            json!({"metadata": {"finalizers": old}}),
            json!({"metadata": {"finalizers": new}}),
        )
        .await
    }

    async fn update(&mut self, old: Value, new: Value) -> Result<(), Error> {
        let version = self.metadata.resource_version.as_deref().unwrap_or_default();
        let updated = self
            .client
            .update(&of_policy(&self.key.namespace).resource(0), self.key, version, (&old, &new))
            .await?;
        self.metadata.resource_version = updated.metadata.resource_version;
        self.metadata.finalizers = updated.metadata.finalizers;
        Ok(())
    }

    fn reference(&self) -> ObjectReference {
        ObjectReference {
            api_version: Some(api::API_VERSION.into()),
            kind: Some(of_policy(&self.key.namespace).name.into()),
            namespace: Some(self.key.namespace.clone()).filter(|it| !it.is_empty()),
            name: Some(self.key.name.clone()),
            uid: self.metadata.uid.clone(),
            ..Default::default()
        }
    }
}

fn spec(json: &Value) -> Result<BalancingPolicySpec, String> {
    let spec: BalancingPolicySpec =
        serde_path_to_error::deserialize(json).map_err(|e| format!("spec.{e}"))?;
    spec.validate().map_err(|error| error.to_string())?;
    Ok(spec)
}

fn status(object: &DynamicObject) -> Result<BalancingPolicyStatus, Error> {
    Option::deserialize(&object.data["status"])
        .map(Option::unwrap_or_default)
        .map_err(Error::Status)
}
