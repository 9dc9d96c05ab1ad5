//! Times and durations, as logs write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::attributes::Value;

pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000 * MILLISECOND;

/// Nanoseconds since the Unix epoch, from an RFC 3339 time (in UTC if it has no zone), or from a
/// count in whichever unit puts it after 2001.
pub fn instant(value: &Value) -> Option<u64> {
    match value.number() {
        Some(count) => [1, 1_000, MILLISECOND, SECOND]
            .into_iter()
            .filter_map(|unit| count.checked_mul(unit))
            .find(|&nanos| nanos >= 10_u64.pow(18)),
        None if value.text().is_empty() => None,
        None => {
            let text = value.text().trim_matches(['[', ']']);
            let zoneless = || {
                let has_time = text.contains(':');
                Offset::UTC.to_timestamp(text.parse::<DateTime>().ok().filter(|_| has_time)?).ok()
            };
            match text.parse::<Timestamp>().ok().or_else(zoneless) {
                Some(written) => written.as_nanosecond().try_into().ok(),
                // What `%START_TIME(%s.%3f)%` writes.
                None => decimal(text, SECOND),
            }
        }
    }
}

/// Nanoseconds, from text such as `0.045s` or `45.2ms`. Without a unit it is in milliseconds.
pub fn duration(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "s" => SECOND,
        "ms" | "" => MILLISECOND,
        "us" | "µs" => 1_000,
        "ns" => 1,
        _ => return None,
    };
    decimal(number.trim_end(), unit)
}

/// `number` times `unit`, exactly.
fn decimal(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    let scale = 10_u64.pow(u32::try_from(fraction.len()).ok().filter(|&digits| digits <= 9)?);
    let fraction = u64::from(fraction.parse::<u32>().ok()?) * unit / scale;
    whole.parse::<u64>().ok()?.checked_mul(unit)?.checked_add(fraction)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_has_its_unit_or_is_in_milliseconds() {
        for text in ["0.045492s", "45.492ms", "45.492", "45492 us", "45492000ns"] {
            assert_eq!(duration(text), Some(45_492_000), "{text}");
        }
        assert_eq!(["", "s", "4h", "-4", "1.2.3"].map(duration), [None; 5]);
    }
}
