//! Numbers and lists as people read and write them.

use std::time::Duration;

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

/// The duration that a flag gives: `250ms`, `1h30m`, `2 min`, or a plain number of seconds.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(10_u64.pow(12));
    // humantime refuses `.5s`, and fractions of an hour that are no whole seconds.
    let seconds = || text.parse().ok().or_else(|| Some(go_nanoseconds(text)? / 1e9));
    let parsed = humantime::parse_duration(text).ok();
    let parsed = parsed.or_else(|| Duration::try_from_secs_f64(seconds()?).ok());
    parsed
        .filter(|&duration| duration <= LONGEST)
        .ok_or("expected a duration such as 250ms, 1.5s or 2m")
}

/// A duration in Go's grammar, which is that of Kubernetes.
pub fn go_nanoseconds(text: &str) -> Option<f64> {
    let numeric = |c: char| c.is_ascii_digit() || c == '.';
    let (number, rest) = text.split_at(text.find(|c| !numeric(c))?);
    let (unit, rest) = rest.split_at(rest.find(numeric).unwrap_or(rest.len()));
    let unit = match unit {
        "h" => 3600e9,
        "m" => 60e9,
        "s" => 1e9,
        "ms" => 1e6,
        "us" | "µs" => 1e3,
        "ns" => 1.0,
        _ => return None,
    };
    let rest = if rest.is_empty() { 0.0 } else { go_nanoseconds(rest)? };
    Some(number.parse::<f64>().ok()? * unit + rest)
}

/// An amount, as in `1,240`, `33.5` or `0.04`.
pub fn amount(value: f64) -> String {
    let size = value.abs();
    let digits = match size {
        ..0.005 => return "0".to_owned(),
        ..10.0 => format!("{size:.2}"),
        ..99.95 => format!("{size:.1}"),
        _ => {
            let whole = format!("{size:.0}");
            whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).join(",")
        }
    };
    if value < 0.0 { format!("-{digits}") } else { digits }
}

/// An [`amount`] in a currency, if one is named.
pub fn money(value: f64, currency: Option<&str>) -> String {
    [amount(value).as_str()].into_iter().chain(currency).join(" ")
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
    fn a_flag_takes_a_duration_as_kubernetes_humantime_or_a_calculator_writes_it() {
        let forms = [
            ("1h30m", 5400.0),
            (".5s", 0.5),
            ("0.333h", 1198.8),
            ("250µs", 25e-5),
            ("2 min", 120.0),
            ("1e-3", 1e-3),
        ];
        for (text, seconds) in forms {
            assert_eq!(duration(text), Ok(Duration::from_secs_f64(seconds)), "{text}");
        }
        for text in ["", "-1", "NaN", "1e13", "5 parsecs"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn amounts_keep_cents_only_while_they_matter() {
        let amounts = [0.001, 0.044, 33.46, 99.97, -1_234_567.8].map(amount);
        assert_eq!(amounts, ["0", "0.04", "33.5", "100", "-1,234,568"]);
    }

    #[test]
    fn latencies_keep_three_digits_in_the_nearest_unit() {
        assert_eq!(latency(0.113_4), "113 ms");
        assert_eq!(latency(0.004_567), "4.57 ms");
        assert_eq!(latency(1.25), "1.25 s");
        assert_eq!(latency(0.0), "0 ms");
    }
}
