//! The leader's calls to the API server: few at a time, each with a timeout, and none after its term.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{
    Api, ApiResource, DeleteParams, DynamicObject, ObjectMeta, Patch, PatchParams, PostParams,
    Preconditions,
};
use serde_json::{Map, Value, json};
use tokio::sync::Semaphore;

use super::cache::Key;
use super::lease::Term;
use super::notice::{Notice, clipped};
use crate::mesh::object::Object;

/// Our name in `managedFields` and in events.
pub const MANAGER: &str = "fluidlb";

const TIMEOUT: Duration = Duration::from_secs(15);
const CALLS_AT_ONCE: usize = 16;
const NOTE_BYTES: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", .0.message)]
    Refused(Box<kube::core::Status>),
    #[error(transparent)]
    Unreachable(kube::Error),
    #[error("the API server did not answer in {TIMEOUT:?}")]
    Timeout,
    #[error("this replica is no longer the leader")]
    Deposed,
    #[error("the policy's status cannot be read, and may be from a newer version: {0}")]
    Status(serde_json::Error),
}

impl Error {
    /// The object was changed or deleted after it was read.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused(status) if matches!(status.code, 404 | 409))
    }

    /// The same call may fare better in a moment, on the object as it is then.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Refused(status) => matches!(status.code, 409 | 429 | 500..),
            Self::Unreachable(_) | Self::Timeout => true,
            Self::Deposed | Self::Status(_) => false,
        }
    }
}

pub struct Client {
    client: kube::Client,
    identity: String,
    term: Term,
    calls: Semaphore,
}

impl Client {
    pub fn new(client: kube::Client, identity: String, term: Term) -> Self {
        Self { client, identity, term, calls: Semaphore::new(CALLS_AT_ONCE) }
    }

    /// `None` if the object, or its whole kind, does not exist.
    pub async fn get(
        &self,
        resource: &ApiResource,
        key: &Key,
    ) -> Result<Option<DynamicObject>, Error> {
        match self.call(self.api(resource, key).get(&key.name)).await {
            Err(Error::Refused(status)) if status.code == 404 => Ok(None),
            found => found.map(Some),
        }
    }

    /// Sends what differs between `old` and `new`, on condition that the object is still at `version`.
    pub async fn update(
        &self,
        resource: &ApiResource,
        key: &Key,
        version: &str,
        (old, new): (&Value, &Value),
    ) -> Result<DynamicObject, Error> {
        let mut patch = merge_patch(old, new);
        let of_status = patch.get("status").is_some();
        patch["metadata"]["resourceVersion"] = version.into();
        let (api, patch) = (self.api(resource, key), Patch::Merge(patch));
        let params = PatchParams { field_manager: Some(MANAGER.into()), ..Default::default() };
        if of_status {
            self.call(api.patch_status(&key.name, &params, &patch)).await
        } else {
            self.call(api.patch(&key.name, &params, &patch)).await
        }
    }

    /// Makes `object`, in the version that the API server serves.
    pub async fn create(
        &self,
        resource: &ApiResource,
        key: &Key,
        object: &Object,
    ) -> Result<DynamicObject, Error> {
        let mut new =
            DynamicObject::new(&key.name, resource).data(json!({"spec": object.json()["spec"]}));
        new.metadata.labels =
            serde_json::from_value(object.json()["metadata"]["labels"].clone()).ok();
        let params = PostParams { field_manager: Some(MANAGER.into()), ..Default::default() };
        self.call(self.api(resource, key).create(&params, &new)).await
    }

    /// Deletes `object`, unless it has changed since it was read.
    pub async fn delete(
        &self,
        resource: &ApiResource,
        key: &Key,
        object: &Object,
    ) -> Result<(), Error> {
        self.call(self.api(resource, key).delete(&key.name, &as_read(object))).await.map(drop)
    }

    /// Logs a notice and records it as an event. kube's recorder would fold events of one reason
    /// into a series that keeps the first note, and so hide every change but the first.
    pub async fn publish(
        &self,
        regarding: ObjectReference,
        Notice { warning, reason, note }: Notice,
    ) {
        let mut note = clipped(&note);
        if warning {
            tracing::warn!(reason, "{note}");
        } else {
            tracing::info!(reason, "{note}");
        }
        note.truncate(note.floor_char_boundary(NOTE_BYTES));
        // That is where Kubernetes keeps the events of objects that have no namespace.
        let namespace = regarding.namespace.as_deref().unwrap_or("default");
        let events: Api<Event> = Api::namespaced(self.client.clone(), namespace);
        let now = Timestamp::now();
        let policy = regarding.name.as_deref().unwrap_or_default();
        let stem = policy[..policy.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        let event = Event {
            metadata: ObjectMeta {
                name: Some(format!("{stem}.{:x}", now.as_nanosecond())),
                ..Default::default()
            },
            event_time: Some(MicroTime(now)),
            type_: Some(if warning { "Warning" } else { "Normal" }.into()),
            action: Some("Balance".into()),
            reason: Some(reason),
            note: Some(note),
            regarding: Some(regarding),
            reporting_controller: Some(MANAGER.into()),
            reporting_instance: Some(self.identity.clone()),
            ..Default::default()
        };
        if let Err(error) = self.call(events.create(&PostParams::default(), &event)).await {
            tracing::warn!(%error, "could not record an event");
        }
    }

    fn api(&self, resource: &ApiResource, key: &Key) -> Api<DynamicObject> {
        api(&self.client, resource, &key.namespace)
    }

    async fn call<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
        let _turn = self.calls.acquire().await;
        if !self.term.is_current() {
            return Err(Error::Deposed);
        }
        // Boxed, so that a policy that waits for its window does not carry a request's state.
        match tokio::time::timeout(TIMEOUT, Box::pin(request)).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(kube::Error::Api(status))) => Err(Error::Refused(status)),
            Ok(Err(error)) => Err(Error::Unreachable(error)),
            Err(_) => Err(Error::Timeout),
        }
    }
}

/// The objects of `resource` in `namespace` or, with an empty one, in the cluster.
pub fn api(client: &kube::Client, resource: &ApiResource, namespace: &str) -> Api<DynamicObject> {
    match namespace {
        "" => Api::all_with(client.clone(), resource),
        _ => Api::namespaced_with(client.clone(), namespace, resource),
    }
}

/// What deletes `object` only if nobody has changed it since it was read.
pub fn as_read(object: &Object) -> DeleteParams {
    let [uid, resource_version] =
        ["uid", "resourceVersion"].map(|it| Some(object.metadata(it).to_owned()));
    DeleteParams {
        preconditions: Some(Preconditions { uid, resource_version }),
        ..DeleteParams::default()
    }
}

/// The JSON merge patch (RFC 7386) from `old` to `new`. What it does not name, it leaves alone.
pub fn merge_patch(old: &Value, new: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, new) else { return new.clone() };
    let removed =
        old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed =
        new.iter().filter(|&(key, value)| old.get(key) != Some(value)).map(|(key, value)| {
            (key.clone(), merge_patch(old.get(key).unwrap_or(&Value::Null), value))
        });
    removed.chain(changed).collect::<Map<_, _>>().into()
}
