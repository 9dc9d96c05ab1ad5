//! Statistics that know nothing of meshes.

pub mod counter;
pub mod estimate;
pub mod moments;
