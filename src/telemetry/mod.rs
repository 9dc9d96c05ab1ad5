//! Every wire and file format, decoded into one compact [`Record`], and [`Window`]s of records.

mod names;
mod record;
mod window;

pub use names::{Name, Names};
pub use record::{Kind, Record, Reporter, ReporterId, Signal};
pub use window::{Totals, Window};
