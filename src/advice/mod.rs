//! Capacity advice: replica counts, worker pools, chains and hedging.
