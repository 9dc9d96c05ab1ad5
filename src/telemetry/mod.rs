//! Every wire and file format, decoded into one compact [`Record`], and [`Window`]s of records.
//!
//! The functions of [`decode`] add records to a window as they come. [`Window::absorb`] joins
//! windows, and [`Window::assemble`] turns the records into traces.

mod assemble;
pub mod decode;
mod digest;
#[cfg(test)]
pub(crate) mod fixtures;
mod istio;
pub mod limits;
mod marks;
mod merge;
mod names;
mod pack;
mod recent;
mod record;
mod tally;
mod window;

pub(crate) use digest::rank;
pub(crate) use istio::ServiceName;
pub(crate) use marks::{Mark, Marks};
pub(crate) use merge::Translator;
pub use names::{Name, Names};
pub(crate) use recent::{Count, Origin, Recent, Second, Series, Sum};
pub use record::{Kind, Record, Reporter, ReporterId, Signal};
pub use tally::{Skip, Tally};
pub(crate) use window::Counts;
pub use window::{Totals, Window};
