//! Capacity advice: replica counts, worker pools, chains and hedging.

pub mod chain;
pub mod hedge;
pub mod pool;
pub mod replicas;

use std::ops::RangeInclusive;

use crate::model::root::bisect;

/// A question outside the range that the formulas are good for.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{what} must be between {} and {}, not {}", range.start(), range.end(), format!("{value:?}").trim_end_matches(".0"))]
pub struct OutOfRange {
    what: &'static str,
    value: f64,
    range: RangeInclusive<f64>,
}

fn within(what: &'static str, value: f64, range: RangeInclusive<f64>) -> Result<(), OutOfRange> {
    if range.contains(&value) { Ok(()) } else { Err(OutOfRange { what, value, range }) }
}

/// The first count that is `enough`, given that every larger one is too.
fn fewest(counts: RangeInclusive<u32>, enough: impl Fn(u32) -> bool) -> Option<u32> {
    let (mut low, mut high) = counts.into_inner();
    if !enough(high) {
        return None;
    }
    while low < high {
        let middle = low.midpoint(high);
        if enough(middle) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    Some(high)
}

/// Erlang B, the probability that every server is busy, for 0, 1, 2, ... servers.
fn blocking(load: f64) -> impl Iterator<Item = f64> {
    (1u32..).scan(1.0, move |busy: &mut f64, servers| {
        let overflow = load * *busy;
        Some(std::mem::replace(busy, overflow / (overflow + f64::from(servers))))
    })
}

fn erlang_b(servers: u32, load: f64) -> f64 {
    blocking(load).nth(servers as usize).unwrap_or(0.0)
}

/// Mean response time over mean demand when dispatch finds an idle server whenever there is one.
/// `utilisation` must be below 1.
///
/// A request that finds every server busy keeps one from falling idle later, as if it had tried
/// again then. So the servers act as a loss system with retries, and the slowdown is the number of
/// tries. That is exact for one server, and needs no fitted constants.
fn idle_first_slowdown(servers: u32, utilisation: f64) -> f64 {
    let load = utilisation * f64::from(servers);
    let enough = |tries: f64| tries * (1.0 - erlang_b(servers, load * tries)) >= 1.0;
    bisect(1.0..(1.0 - utilisation).recip(), enough)
}
