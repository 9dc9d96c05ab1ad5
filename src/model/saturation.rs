//! The utilisations at which a pool counts as full, each for its own purpose.

/// The reflex keeps a pool below this, which leaves room for what its counters miss.
pub const SAFE: f64 = 0.85;
/// Past this, a prediction comes with a warning: a small error in demand is a large one in latency.
pub const NEAR_SATURATION: f64 = 0.9;
/// Past this, one window says nothing about the stationary queue, so the fit learns none from it.
pub const SATURATED: f64 = 0.93;
/// A pool is kept below this even if no objective would notice it.
pub const CROWDED: f64 = 0.95;
/// Past this, `1 / (1 - ρ)` is continued along its tangent. An overloaded pool has no stationary
/// point, and this gives it a finite cost that points away from it.
pub const KNEE: f64 = 0.97;
