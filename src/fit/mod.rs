//! A window of telemetry becomes a model: call graph, demands, delays and smoothing.
