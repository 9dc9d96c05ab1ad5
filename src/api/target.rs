//! How a policy names the objects that hold its weights.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limits::NAME_LENGTH;

/// An object whose weights are steered.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct TargetRef {
    /// DestinationRule, VirtualService or HTTPRoute.
    pub kind: TargetKind,
    /// The object's name.
    #[schemars(length(min = 1, max = NAME_LENGTH))]
    pub name: String,
}

/// The kinds of object that hold weights.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
pub enum TargetKind {
    /// Istio's locality weights.
    DestinationRule,
    /// Istio's route weights.
    VirtualService,
    /// The Gateway API's route weights.
    #[serde(rename = "HTTPRoute")]
    HttpRoute,
}

impl TargetKind {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::DestinationRule, Self::VirtualService, Self::HttpRoute];

    /// The kind as a manifest spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::DestinationRule => "DestinationRule",
            Self::VirtualService => "VirtualService",
            Self::HttpRoute => "HTTPRoute",
        }
    }

    /// Its API group.
    pub fn group(self) -> &'static str {
        match self {
            Self::DestinationRule | Self::VirtualService => "networking.istio.io",
            Self::HttpRoute => "gateway.networking.k8s.io",
        }
    }
}

impl fmt::Display for TargetKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Display for TargetRef {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}
