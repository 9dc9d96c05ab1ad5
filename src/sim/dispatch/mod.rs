//! Simulators of one service under other ways of dispatching: pools, chains and cloning.
