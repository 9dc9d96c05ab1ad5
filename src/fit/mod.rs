//! A window of telemetry becomes a model. Data passes the folders in this order:
//!
//! 1. `traces` reads the records as visits to pods, and the calls between them ([`Traffic`]).
//! 2. `topology` groups the pods into pools, as the caller has placed them, and the visits into a
//!    call graph.
//! 3. `estimate` finds capacities, demands, delays and arrivals, drawing on the [`History`] of
//!    earlier windows.
//!
//! [`fit`] runs the last two, and assembles the model.

mod assemble;
mod estimate;
pub(crate) mod history;
pub(crate) mod premises;
mod profile;
mod setup;
mod topology;
mod traces;

pub use assemble::{Fit, FitError, ScopeFacts, fit};
pub use estimate::entries::EntryFacts;
pub use estimate::links::{BranchFacts, LinkFacts};
pub use history::History;
pub use profile::{Clients, ServiceProfile, service_profile};
pub use setup::{Capacity, Placement, Scope, Setup, Site};
pub use topology::sites::PoolFacts;
pub(crate) use traces::chains::{Unreported, unreported};
pub use traces::coverage::Coverage;
pub(crate) use traces::findings::{Bearing, Finding, UNREPORTED_SHARE};
pub use traces::measured::{Measured, Response};
pub use traces::roster::{Roster, SeenPod};
pub use traces::traffic::{Leg, Origin, Traffic, Visit};

pub use crate::compat::fit::*;
