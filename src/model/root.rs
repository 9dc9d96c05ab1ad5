//! The zero of a rising function whose slope is not at hand.

use std::ops::Range;

const MAX_STEPS: usize = 60;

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
    for _ in 0..MAX_STEPS {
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
