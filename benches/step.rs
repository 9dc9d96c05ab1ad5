//! Benchmarks: step.

fn main() {}
