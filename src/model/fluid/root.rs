//! Roots of increasing functions.

use std::ops::Range;

/// Enough to halve any bracket down to the last bit.
const MAX_STEPS: usize = 200;

/// The point where `is_past` turns true.
pub fn bisect(mut bracket: Range<f64>, is_past: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = bracket.start.midpoint(bracket.end);
        *(if is_past(middle) { &mut bracket.end } else { &mut bracket.start }) = middle;
    }
    bracket.start.midpoint(bracket.end)
}

/// The root of an increasing function that gives its value and slope, by Newton's method, or by
/// bisection where that would leave the bracket. It stops at nine digits: callers take one more
/// step in dual numbers, which brings the rest along with the derivatives.
pub fn newton(mut bracket: Range<f64>, start: f64, function: impl Fn(f64) -> (f64, f64)) -> f64 {
    let mut at = start;
    for _ in 0..MAX_STEPS {
        let (value, slope) = function(at);
        *(if value > 0.0 { &mut bracket.end } else { &mut bracket.start }) = at;
        let next = at - value / slope;
        if (next - at).abs() <= 1e-9 * at.abs() {
            return next;
        }
        let inside = bracket.start < next && next < bracket.end;
        at = if inside { next } else { bracket.start.midpoint(bracket.end) };
    }
    at
}
