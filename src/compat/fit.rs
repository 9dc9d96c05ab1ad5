//! `fluidlb::fit`.

#[doc(hidden)]
pub use crate::fit::history::History as Experience;
pub use crate::stats::estimate::Estimate;
