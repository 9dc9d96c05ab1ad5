//! One object of a file, and the errors that name it.

use itertools::Itertools;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::json::is;
use crate::api::cluster_policy;
use crate::api::target::TargetRef;
use crate::api::validate::Invalid;
use crate::{api, yaml};

pub const POLICY: &str = "BalancingPolicy";
pub const COST_MODEL: &str = "CostModel";

/// What is wrong with a set of manifests.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ManifestError {
    /// A file, or an object in it, is at fault.
    #[error("{file}: {problem}")]
    File {
        /// The file's name.
        file: String,
        /// The object and field, and the fix.
        problem: String,
    },
    /// There is not exactly one policy to take.
    #[error("{0}")]
    Policy(String),
}

#[derive(Debug, Clone)]
pub struct Document {
    pub file: String,
    pub json: Value,
}

impl Document {
    pub fn kind(&self) -> &str {
        self.json["kind"].as_str().unwrap_or_default()
    }

    pub fn group(&self) -> &str {
        self.json["apiVersion"].as_str().and_then(|it| it.split_once('/')).unwrap_or_default().0
    }

    pub fn name(&self) -> &str {
        self.json["metadata"]["name"].as_str().unwrap_or_default()
    }

    pub fn namespace(&self) -> Option<&str> {
        self.json["metadata"]["namespace"].as_str().filter(|namespace| !namespace.is_empty())
    }

    pub fn qualified_name(&self) -> String {
        self.namespace().into_iter().chain([self.name()]).join("/")
    }

    pub fn is_in(&self, namespace: &str) -> bool {
        self.namespace().is_none_or(|own| own == namespace)
    }

    pub fn is_ours(&self, kind: &str) -> bool {
        is(&self.json, api::GROUP, kind)
    }

    pub fn is_target(&self, target: &TargetRef) -> bool {
        is(&self.json, target.kind.group(), target.kind.as_str()) && self.name() == target.name
    }

    /// Other kinds pass unread, so a slip in the type of one of ours must be caught here.
    pub fn check_type(&self) -> Result<(), ManifestError> {
        let api_version = self.json["apiVersion"].as_str().unwrap_or_default();
        let group = api_version.split('/').next().unwrap_or_default();
        let kinds = [POLICY, cluster_policy::KIND, COST_MODEL];
        let our_kind = kinds.contains(&self.kind());
        let our_group = yaml::closest(group, [api::GROUP]).is_some();
        if !(group == api::GROUP || our_kind && (our_group || group.is_empty())) {
            return Ok(());
        }
        let top = ["apiVersion", "kind", "metadata", "spec", "status"];
        let keys = self.json.as_object().into_iter().flat_map(|object| object.keys());
        let problem = if let Some(key) = keys.into_iter().find(|key| !top.contains(&key.as_str())) {
            let fix = yaml::closest(key, top).map(|meant| format!("did you mean `{meant}`?"));
            format!("unknown field `{key}`; {}", fix.as_deref().unwrap_or("indent it under `spec`"))
        } else if !our_kind {
            match yaml::closest(self.kind(), kinds) {
                Some(meant) => format!("kind: unknown kind; did you mean `{meant}`?"),
                None => format!("kind: must be {POLICY}, {} or {COST_MODEL}", cluster_policy::KIND),
            }
        } else if api_version != api::API_VERSION {
            format!("apiVersion: must be {}", api::API_VERSION)
        } else if self.name().is_empty() {
            "metadata.name: missing; add it".to_owned()
        } else {
            return Ok(());
        };
        Err(self.error(problem))
    }

    pub fn spec<T: DeserializeOwned>(
        &self,
        validate: fn(&T) -> Result<(), Invalid>,
    ) -> Result<T, ManifestError> {
        let spec = yaml::from_value(&self.json["spec"]).map_err(|error| match &error {
            yaml::Error::Field { path, .. } if !path.is_empty() => {
                self.error(format!("spec.{error}"))
            }
            _ => self.error(format!("spec: {error}")),
        })?;
        validate(&spec).map_err(|invalid| self.error(invalid))?;
        Ok(spec)
    }

    pub fn error(&self, problem: impl std::fmt::Display) -> ManifestError {
        let object = format!("{} {}", self.kind(), self.name());
        ManifestError::File {
            file: self.file.clone(),
            problem: format!("{}: {problem}", object.trim()),
        }
    }
}
