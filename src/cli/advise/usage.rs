//! What the questions share in reading their flags and wording their answers.

use clap::error::ErrorKind;

use crate::units;

/// A flag's duration, in seconds.
pub fn seconds(text: &str) -> Result<f64, &'static str> {
    units::duration(text).map(|duration| duration.as_secs_f64())
}

/// A mistake in the arguments that clap could not see.
pub fn wrong_usage(message: impl std::fmt::Display) -> clap::Error {
    clap::Error::raw(ErrorKind::ValueValidation, format!("{message}\n"))
}

/// A count and its noun, as in `1 worker` or `3 workers`.
pub fn count(count: u32, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
