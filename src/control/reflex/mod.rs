//! Between windows: keeps every pool out of overload, and leaves a failing one, within seconds.
//!
//! For each steered service, `census` counts the pods and `counters` the last seconds' requests.
//! `evidence` judges those against their noise, which gives the `situation`. If the weights no longer fit, `relief` finds the
//! cheapest that do, and `react` decides when to move and when to go back. `handover` is how the
//! reflex and the step work on the same rows.

mod census;
mod counters;
mod evidence;
mod explain;
pub(super) mod handover;
mod moment;
mod react;
mod relief;
mod situation;
#[cfg(test)]
mod tests;

pub(crate) use moment::Moment;
pub(crate) use react::reflex;
