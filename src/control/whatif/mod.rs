//! Questions to one window's model that change no weights.

mod caveats;
pub(crate) mod earlier;
mod grounds;
mod interval;
pub(crate) mod predict;
pub(crate) mod probe;
mod question;
pub(crate) mod sizing;
#[cfg(test)]
mod tests;
