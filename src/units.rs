//! Numbers and lists as people read them.

use itertools::Itertools;

/// A message names this many things, and counts the rest.
const NAMED: usize = 3;

/// `value` to about `digits` significant digits, never in exponent form.
pub fn significant(value: f64, digits: i32) -> String {
    if value == 0.0 || !value.is_finite() {
        return format!("{}", value.abs());
    }
    let decimals = (digits - 1 - value.abs().log10().floor() as i32).clamp(0, 12);
    format!("{value:.*}", decimals as usize)
}

/// A latency, as in `113 ms` or `1.25 s`.
pub fn latency(seconds: f64) -> String {
    if seconds.abs() < 1.0 {
        format!("{} ms", significant(seconds * 1e3, 3))
    } else {
        format!("{} s", significant(seconds, 3))
    }
}

/// A share, as in `42%`.
pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// The first few of `items`, and how many more there are.
pub fn listed(items: impl Iterator<Item = String>) -> String {
    joined(items, ", ")
}

/// [`listed`], with another separator.
pub fn joined(mut items: impl Iterator<Item = String>, separator: &str) -> String {
    let named = items.by_ref().take(NAMED).join(separator);
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latencies_keep_three_digits_in_the_nearest_unit() {
        assert_eq!(latency(0.113_4), "113 ms");
        assert_eq!(latency(0.004_567), "4.57 ms");
        assert_eq!(latency(1.25), "1.25 s");
        assert_eq!(latency(0.0), "0 ms");
    }
}
