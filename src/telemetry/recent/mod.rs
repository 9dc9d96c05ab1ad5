//! Counters of the last few seconds: enough to see a surge or a failing pod, and cheap enough to
//! read every second.
//!
//! A receiver counts each [`Second`] as its records arrive, and a [`Sum`] of those is a [`Recent`].
//! [`Recent::of`] makes the same from the records of a window.

mod choose;
mod key;
mod second;
mod series;
mod sum;
#[cfg(test)]
mod tests;

pub(crate) use second::Second;
pub(crate) use series::{Count, Origin, Recent, Series};
pub(crate) use sum::Sum;
