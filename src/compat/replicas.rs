//! `fluidlb::advice::replicas`.

use super::control::{Snapshot, Unsure};
use crate::advice::replicas::advice;
pub use crate::advice::replicas::advice::{Advice, Options, PoolAdvice};

/// Advises on the services and localities that the snapshot's window shows.
pub fn advise(snapshot: &Snapshot, options: &Options) -> Result<Advice, Unsure> {
    Ok(snapshot.behind(|snapshot| advice::advise(snapshot, options, &mut Default::default()))?)
}
