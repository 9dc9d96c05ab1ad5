//! What earlier windows add to a question: their estimates, and what they measured at other loads.

use itertools::Itertools;

use crate::api::policy::Objective;
use crate::control::hold::HoldReason;
use crate::control::memory::{self, Memory};
use crate::control::problem::fitted::Problem;
use crate::control::snapshot::Snapshot;
use crate::fit::History;
use crate::mesh::target::Target;
use crate::model::application::Arrivals;
use crate::stats::estimate::Estimate;

/// Loads are told apart by steps of this logarithm, up to this many steps from the window's.
const LOAD_STEP: f64 = 0.02;
const FURTHEST: i64 = 120;
/// A percentile at one load drifts by this share in a window.
const DRIFT: f64 = 0.01;

/// Hands `work` the history in `memory`, and keeps what it adds unless the snapshot's window is in
/// there already. So many questions about one window count it once.
pub(crate) fn learning<T>(
    snapshot: &Snapshot,
    memory: &mut Memory,
    work: impl FnOnce(&mut History) -> Result<T, HoldReason>,
) -> Result<T, HoldReason> {
    let digest = memory::digest_window(snapshot.window);
    let key = format!("asked about {digest}");
    let is_known = memory.last.as_ref().is_some_and(|last| last.window == digest)
        || memory.history.recall(&key, 0.0).is_some();
    let mut history = memory.history.aged();
    let found = work(&mut history)?;
    if !is_known {
        history.remember(key, Estimate::new(0.0, 0.0));
        memory.history = history;
    }
    Ok(found)
}

/// Notes what each objective measured at the window's load.
pub(crate) fn note(problem: &Problem, history: &mut History) {
    for (objective, measured) in problem.snapshot.policy.objectives.iter().zip(&problem.measured) {
        let key = format!("{} {}", name(problem, objective), step(problem));
        history.pool(key, Some(Estimate::new(measured.percentile.ln(), measured.noise)), DRIFT);
    }
}

/// Each load, as a multiple of the window's, at which `objective` was measured under the same
/// weights and pods, with the logarithm of its percentile there.
pub(super) fn measured(
    problem: &Problem,
    objective: &Objective,
    history: &History,
) -> Vec<(f64, Estimate)> {
    let (name, here) = (name(problem, objective), step(problem));
    let at = |steps: i64| {
        let percentile =
            history.recall(&format!("{name} {}", here.saturating_add(steps)), DRIFT)?;
        Some(((steps as f64 * LOAD_STEP).exp(), percentile))
    };
    (-FURTHEST..=FURTHEST).filter_map(at).collect()
}

fn name(problem: &Problem, objective: &Objective) -> String {
    let rows = problem.snapshot.targets.iter().flat_map(Target::rows).collect_vec();
    let pods: usize = problem.fit.pools.iter().map(|pool| pool.members.len()).sum();
    let weights = memory::digest_rows(&rows);
    format!("measured {} p{} under {weights} on {pods} at", objective.name, objective.percentile)
}

/// The window's load: its requests a second, and its closed clients.
fn step(problem: &Problem) -> i64 {
    let loads = problem.fit.application.entries.iter().map(|entry| match entry.arrivals {
        Arrivals::Open { rate } => rate,
        Arrivals::Closed { clients, .. } => clients,
    });
    (loads.sum::<f64>().ln() / LOAD_STEP).round() as i64
}
