//! Roots of rising functions: from a sign, from values, or from values and slopes.

use std::ops::Range;

const MAX_SECANT_STEPS: usize = 60;
/// Enough to halve any bracket down to the last bit.
const MAX_NEWTON_STEPS: usize = 200;

/// Where a rising `function` crosses zero, to within `tolerance` of the bracket's width, or the
/// nearer end if it does not. Secant steps that keep the bracket (the Illinois method) alternate
/// with halving where they are slow.
pub fn crossing(bracket: Range<f64>, tolerance: f64, mut function: impl FnMut(f64) -> f64) -> f64 {
    let mut low = (bracket.start, function(bracket.start));
    if low.1 >= 0.0 {
        return low.0;
    }
    let mut high = (bracket.end, function(bracket.end));
    if high.1 <= 0.0 {
        return high.0;
    }
    let close_enough = tolerance * (high.0 - low.0);
    let mut one_sided = 0i32;
    for _ in 0..MAX_SECANT_STEPS {
        let along = if one_sided.abs() > 2 { 0.5 } else { low.1 / (low.1 - high.1) };
        let at = low.0 + along * (high.0 - low.0);
        let value = function(at);
        let (moved, kept, side) =
            if value < 0.0 { (&mut low, &mut high, -1) } else { (&mut high, &mut low, 1) };
        *moved = (at, value);
        one_sided = if one_sided.signum() == side { one_sided + side } else { side };
        if one_sided.abs() > 1 {
            kept.1 /= 2.0;
        }
        if value == 0.0 || high.0 - low.0 <= close_enough {
            return at;
        }
    }
    low.0.midpoint(high.0)
}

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
    for _ in 0..MAX_NEWTON_STEPS {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn smooth_and_steep_functions_are_solved_in_few_steps() {
        // Halving alone would take 32.
        for (power, most_steps) in [(2, 14), (40, 18)] {
            let mut steps = 0;
            let found = crossing(0.0..2.0, 1e-9, |x| {
                steps += 1;
                x.powi(power) - 0.5
            });
            assert!((found - 0.5f64.powf(f64::from(power).recip())).abs() < 1e-8);
            assert!(steps <= most_steps, "{steps} steps for the power {power}");
        }
    }

    #[test]
    fn without_a_crossing_the_nearer_end_is_given() {
        assert_eq!(crossing(1.0..2.0, 1e-9, |x| x), 1.0);
        assert_eq!(crossing(1.0..2.0, 1e-9, |x| x - 5.0), 2.0);
    }
}
