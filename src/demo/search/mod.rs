//! The best attainable cost, found by simulation alone, so that it can judge the model.
//! Only weights that met every objective in a long run are returned as meeting them.

mod best;
mod climb;
mod stage;

pub use stage::{DEFAULT_EFFORT, Staffing, Stage, Trial};
