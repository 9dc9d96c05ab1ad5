//! One service's figures, for advice that needs no call graph.

use itertools::Itertools;

use super::assemble::FitError;
use super::estimate::demand::Work;
use super::estimate::{dispatch, entries};
use super::history::History;
use super::premises::Premises;
use super::setup::{Placement, Setup};
use super::topology::observed::Observed;
use super::traces::coverage::Coverage;
use super::traces::traffic::Traffic;
use crate::model::application::Arrivals;
use crate::stats::moments::Moments;
use crate::telemetry::Window;

/// What telemetry says of one service.
#[derive(Debug, Clone)]
pub struct ServiceProfile {
    /// Requests a second, corrected for sampling.
    pub requests_per_second: f64,
    /// The cores of all its pods, or the fewest that the window allows.
    pub cores: f64,
    /// Each request's work, in seconds of one core.
    pub demands: Vec<f64>,
    /// The mean time that a request spends on its calls, in seconds.
    pub mean_in_calls: f64,
    /// The mean response time, in seconds.
    pub mean_response: f64,
    /// Its callers, if they are a closed group.
    pub clients: Option<Clients>,
}

/// Callers that each wait for their response, think, and ask again.
#[derive(Debug, Clone, Copy)]
pub struct Clients {
    /// How many.
    pub count: u64,
    /// Their mean time of thought, in seconds.
    pub think: f64,
}

/// The profile of `service` in a window whose spans are a share `sampling` of all.
pub fn service_profile(
    window: &Window,
    service: &str,
    sampling: f64,
) -> Result<ServiceProfile, FitError> {
    let traffic = Traffic::new(window, "");
    let coverage = Coverage::of(&traffic, sampling).ok_or(FitError::NoRequests)?;
    let unknown = || FitError::unknown_service(service, &traffic);
    let wanted = traffic.roster.service(service).ok_or_else(unknown)?;
    let setup = Setup {
        placements: vec![Placement::default(); traffic.roster.pods.len()],
        families: (0..traffic.roster.services.len()).collect(),
        ..Setup::default()
    };
    let history = &mut History::default();
    let observed = Observed::new(&traffic, &coverage, &setup, history);
    let variability = dispatch::variability(&observed, history);
    let work = Work::new(&observed, &variability, &Premises::default(), history);
    let &pool =
        observed.families[wanted].first().ok_or_else(|| FitError::NotServed(service.to_owned()))?;
    let visits = observed.visits_at[pool]
        .iter()
        .copied()
        .filter(|&visit| observed.typical[visit])
        .collect_vec();
    let mean =
        |time: &dyn Fn(usize) -> f64| visits.iter().copied().map(time).collect::<Moments>().mean();
    let clients = match entries::closed_clients(&observed, &observed.visits_at[pool]) {
        Some(Arrivals::Closed { clients, think }) => Some(Clients { count: clients as u64, think }),
        _ => None,
    };
    Ok(ServiceProfile {
        requests_per_second: coverage.rate(observed.visits_at[pool].len() as f64),
        cores: work.pools[pool].pods * work.pools[pool].cores,
        demands: visits.iter().map(|&visit| work.alone[visit]).collect(),
        mean_in_calls: mean(&|visit| observed.duration(visit) - observed.own[visit]),
        mean_response: mean(&|visit| observed.duration(visit)),
        clients,
    })
}
