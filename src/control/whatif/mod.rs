//! Questions to one window's model that change no weights.

pub(crate) mod predict;
pub(crate) mod probe;
pub(crate) mod sizing;
