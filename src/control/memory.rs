//! What the controller carries from one window to the next.

use serde::{Deserialize, Serialize};

/// What the controller carries from one window to the next.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {}

impl Memory {
    /// The stored form: versioned JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("memory has only string keys")
    }

    /// Reads the stored form.
    pub fn from_json(text: &str) -> Result<Self, serde_json::Error> {
        serde_json::from_str(text)
    }
}
