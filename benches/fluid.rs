//! Benchmarks: fluid.

fn main() {}
