//! The `TELEMETRY` arguments.
