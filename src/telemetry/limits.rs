//! Bounds on what telemetry can make us hold. Each is set above what a real mesh brings.

/// Longer names are cut to this many bytes.
pub const NAME_BYTES: usize = 256;

/// Once a window holds this many names, new operations, paths and client addresses are left out.
/// The records themselves are kept.
pub const DETAIL_NAMES: usize = 100_000;

/// Once a window holds this many names, or reporters, records that need another are skipped.
pub const NAMES: usize = 200_000;

/// A path template keeps this many segments.
pub const PATH_SEGMENTS: usize = 12;

/// How many times compression, archives or log shippers' envelopes may wrap one another.
pub const WRAPPINGS: usize = 5;

/// A request that seems to have lasted longer than this (a day) has a broken clock.
pub const DURATION_NS: u64 = 86_400 * 1_000_000_000;

/// Records are sought this many objects and lists deep in a JSON document.
pub(crate) const SEARCH_DEPTH: usize = 24;
