//! Erlang's C formula for a number of servers that need not be whole.

use std::f64::consts::TAU;

use crate::model::Real;

/// The series needs about `8·sqrt(servers)` terms.
const MAX_TERMS: usize = 10_000;

/// The probability that an arrival finds every server busy. Needs `0 < utilisation < 1`.
pub fn all_busy<R: Real>(servers: R, utilisation: R) -> R {
    let load = servers * utilisation;
    // Erlang's B is `aᵏe⁻ᵃ / Γ(k + 1, a)`, here with the series of the lower incomplete gamma function.
    let poisson = (servers * load.ln() - load - ln_factorial(servers)).exp();
    let (mut term, mut above) = (poisson, R::zero());
    for n in 1..MAX_TERMS {
        term *= load / (servers + n as f64);
        above += term;
        if term.re() < 1e-15 {
            break;
        }
    }
    let blocked = poisson / (R::one() - above);
    blocked / (R::one() - utilisation * (R::one() - blocked))
}

/// `ln Γ(x + 1)` by Stirling's series, taken eight further on where it is good to 1e-11.
/// The crates that have it do not take dual numbers.
fn ln_factorial<R: Real>(x: R) -> R {
    let skipped: R = (1..=8).map(|n| x + f64::from(n)).product();
    let far = x + 8.0;
    let inverse = far.recip();
    let squared = inverse * inverse;
    let series = ((squared * (-1.0 / 1680.0) + 1.0 / 1260.0) * squared - 1.0 / 360.0) * squared;
    (far + 0.5) * far.ln() - far + 0.5 * TAU.ln() + (series + 1.0 / 12.0) * inverse - skipped.ln()
}

#[cfg(test)]
mod tests {
    use approx::assert_relative_eq;

    use super::*;

    #[test]
    fn whole_numbers_of_servers_agree_with_erlangs_recursion() {
        for servers in [1, 2, 4, 16, 500] {
            for utilisation in [0.3, 0.8, 0.99] {
                let load = f64::from(servers) * utilisation;
                let blocked = (1..=servers).fold(1.0, |b, n| load * b / (f64::from(n) + load * b));
                let expected = blocked / (1.0 - utilisation * (1.0 - blocked));
                let found = all_busy(f64::from(servers), utilisation);
                assert_relative_eq!(found, expected, max_relative = 1e-9);
            }
        }
    }
}
