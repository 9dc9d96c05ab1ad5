//! Whether a DestinationRule lets Envoy leave a dead pod by itself, which it does sooner than any
//! controller can.

use serde_json::Value;

/// Under `trafficPolicy`, these eject a pod that refuses or drops connections, and up to half of all.
/// `tests/bed/ejection.rs` holds them to that.
pub const SETTINGS: &str = "outlierDetection: {consecutive5xxErrors: 0, consecutiveGatewayErrors: 5, \
                            interval: 5s, baseEjectionTime: 15s, maxEjectionPercent: 50}";

/// One zone of three is this percentage of the pods.
const A_ZONE: u64 = 34;

/// What is wrong with a rule's `outlierDetection`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
pub enum Flaw {
    #[error("Envoy ejects no dead pod, so one that is still Ready keeps its share")]
    EjectsNone,
    #[error("Envoy may eject too few pods to leave a dead zone")]
    EjectsTooFew,
    #[error("Envoy may eject every pod")]
    EjectsAll,
    #[error("Envoy ejects pods for the application's own 500s")]
    EjectsFor500s,
}

impl Flaw {
    /// The flaw of `rules`, with its remedy.
    pub fn advice(self, rules: &str) -> String {
        format!("under DestinationRule {rules}, {self}; under its trafficPolicy, set {SETTINGS}")
    }
}

/// The flaw of a DestinationRule with this `spec`, if it has one.
pub fn flaw(spec: &Value) -> Option<Flaw> {
    let settings = &spec["trafficPolicy"]["outlierDetection"];
    let number = |field: &str, default: u64| settings[field].as_u64().unwrap_or(default);
    let is_split = settings["splitExternalLocalOriginErrors"] == Value::Bool(true);
    let for_500s = number("consecutive5xxErrors", 5) > 0;
    let for_dead = for_500s || is_split || number("consecutiveGatewayErrors", 0) > 0;
    match number("maxEjectionPercent", 0) {
        _ if !settings.is_object() || !for_dead => Some(Flaw::EjectsNone),
        ..A_ZONE => Some(Flaw::EjectsTooFew),
        100.. => Some(Flaw::EjectsAll),
        _ => for_500s.then_some(Flaw::EjectsFor500s),
    }
}
