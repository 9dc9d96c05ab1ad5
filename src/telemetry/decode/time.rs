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
    if let Some(nanos) = as_envoy_writes(value.text().as_bytes()) {
        return Some(nanos);
    }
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

/// `2026-01-01T12:00:00.000Z`, several times faster than a parser of every form.
fn as_envoy_writes(text: &[u8]) -> Option<u64> {
    let text: &[u8; 24] = text.try_into().ok()?;
    if [text[4], text[7], text[10], text[13], text[16], text[19], text[23]] != *b"--T::.Z" {
        return None;
    }
    let pair = |at: usize| {
        let (tens, ones) = (text[at].wrapping_sub(b'0'), text[at + 1].wrapping_sub(b'0'));
        (tens < 10 && ones < 10).then(|| (tens * 10 + ones).cast_signed())
    };
    let year = i16::from(pair(0)?) * 100 + i16::from(pair(2)?);
    let millis = i32::from(pair(20)?) * 10 + i32::from(pair(21)? % 10);
    let time = DateTime::new(
        year,
        pair(5)?,
        pair(8)?,
        pair(11)?,
        pair(14)?,
        pair(17)?,
        millis * 1_000_000,
    );
    Offset::UTC.to_timestamp(time.ok()?).ok()?.as_nanosecond().try_into().ok()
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
    fn envoys_own_times_are_read_as_any_other() {
        for text in [
            "2026-01-01T12:00:00.006Z",
            "2028-02-29T23:59:59.987Z",
            "2026-02-30T12:00:00.000Z",
            "2026-01-01T12:0x:00.000Z",
        ] {
            let expected = text.parse::<Timestamp>().ok().map(|time| time.as_nanosecond() as u64);
            assert_eq!(as_envoy_writes(text.as_bytes()), expected, "{text}");
        }
    }

    #[test]
    fn a_duration_has_its_unit_or_is_in_milliseconds() {
        for text in ["0.045492s", "45.492ms", "45.492", "45492 us", "45492000ns"] {
            assert_eq!(duration(text), Some(45_492_000), "{text}");
        }
        assert_eq!(["", "s", "4h", "-4", "1.2.3"].map(duration), [None; 5]);
    }
}
