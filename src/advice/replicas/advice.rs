//! The advice, with its warnings and its summary in words.

use itertools::Itertools;
use serde::Serialize;

use super::search::Search;
use crate::api::row::Row;
use crate::control::hold::HoldReason;
use crate::control::memory::Memory;
use crate::control::outcome::{Code, ObjectiveReport};
use crate::control::snapshot::Snapshot;
use crate::control::whatif::earlier;
use crate::control::whatif::sizing::{Sizing, Trial};
use crate::units;

/// Past this multiple of the window's load, advice comes with a warning.
const FAR_LOAD: f64 = 4.0;

/// What the pods must cope with.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The load, as a multiple of the window's.
    pub load: f64,
    /// Whether the objectives must also hold with any one locality gone.
    pub survive_locality_loss: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { load: 1.0, survive_locality_loss: false }
    }
}

/// How many pods to run, and under which weights.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Advice {
    /// The recommendation in words.
    #[serde(rename = "recommendation")]
    pub summary: String,
    /// Whether the advised pods meet every objective.
    pub meets_objectives: bool,
    /// Each service in each locality.
    #[serde(rename = "replicas")]
    pub pools: Vec<PoolAdvice>,
    /// The weights that go with them.
    pub weights: Vec<Row>,
    /// The cost of the advised pods and their traffic.
    pub cost_per_hour: f64,
    /// The same for today's pods and weights, under the same load.
    pub current_cost_per_hour: f64,
    /// Each objective, predicted for the advised pods.
    pub objectives: Vec<ObjectiveReport>,
    /// What weakens the advice.
    pub warnings: Vec<String>,
}

/// The pods of one service in one locality.
#[derive(Debug, Clone, Serialize)]
pub struct PoolAdvice {
    /// The service.
    pub service: String,
    /// The locality.
    pub locality: String,
    /// How many there are.
    pub current: u32,
    /// How many there should be.
    pub advised: u32,
    /// How busy those would be.
    pub utilisation: f64,
}

/// Advises on the services and localities that the snapshot's window shows.
/// The earlier windows in `memory` count too, and this one is added to them.
pub fn advise(
    snapshot: &Snapshot,
    options: &Options,
    memory: &mut Memory,
) -> Result<Advice, HoldReason> {
    let sizing = earlier::learning(snapshot, memory, |history| {
        Sizing::new(snapshot, options.load, history)
    })?;
    let current = sizing.current()?;
    if options.survive_locality_loss
        && (0..current.pods.len()).all(|pool| sizing.zone(pool).is_empty())
    {
        let reason = "no pod has a locality that could be lost; list them under spec.localities";
        return Err(HoldReason::new(Code::UnknownLocality, reason));
    }
    let mut search = Search::new(&sizing, &current, options.survive_locality_loss);
    let best = search.run()?;

    let pools = itertools::izip!(sizing.pools(&best.normal), &current.pods, &best.normal.pods);
    let pools = pools.map(|(pool, &current, &advised)| PoolAdvice {
        service: pool.service,
        locality: pool.locality,
        current,
        advised,
        utilisation: pool.utilisation,
    });
    let mut advice = Advice {
        summary: String::new(),
        meets_objectives: best.meets(),
        pools: pools.collect(),
        weights: sizing.rows(&best.normal),
        cost_per_hour: best.normal.total_cost(),
        current_cost_per_hour: current.total_cost(),
        objectives: sizing.objectives(&best.normal),
        warnings: sizing.warnings(&best.normal),
    };
    let alone = search.alone().map(|pool| advice.pools[pool].service.as_str()).unique().join(", ");
    if !alone.is_empty() {
        advice.warnings.push(format!(
            "{alone} would not survive the loss of its only locality, and is left out of that test"
        ));
    }
    if current.pod_cost == 0.0 {
        advice.warnings.push(
            "no pod has a price, so none of today's is taken away; set perReplicaHour in the CostModel"
                .to_owned(),
        );
    }
    if options.load > FAR_LOAD {
        let load = options.load;
        advice
            .warnings
            .push(format!("{load} times the load is far outside what the window showed"));
    }
    if search.is_spent() {
        advice
            .warnings
            .push("the search stopped at its limit, so cheaper counts may exist".to_owned());
    }
    let loss = match (options.survive_locality_loss, alone.is_empty()) {
        (false, _) => String::new(),
        (true, true) => ", also with any one locality lost".to_owned(),
        (true, false) => format!(", also with any one locality lost (leaving {alone} aside)"),
    };
    advice.summary = summary(&advice, &current, &loss, snapshot.prices.currency.as_deref());
    if let Some(shared) = sizing.shared_wait(&best.normal).filter(|_| !advice.meets_objectives) {
        advice.summary += &format!(" {shared}.");
    }
    Ok(advice)
}

fn summary(advice: &Advice, current: &Trial, loss: &str, currency: Option<&str>) -> String {
    /// The changes that are named; the rest are counted.
    const NAMED: usize = 6;
    let changed = advice.pools.iter().filter(|pool| pool.advised != pool.current).collect_vec();
    let change = |pool: &&PoolAdvice| {
        let place =
            if pool.locality.is_empty() { String::new() } else { format!(" in {}", pool.locality) };
        format!("{}{place} from {} to {}", pool.service, pool.current, pool.advised)
    };
    let action = match changed.len() {
        0 => "Keep the pods as they are".to_owned(),
        1..=NAMED => format!("Scale {}", changed.iter().map(change).join(", ")),
        count => format!(
            "Scale {} and {} more",
            changed.iter().take(NAMED).map(change).join(", "),
            count - NAMED
        ),
    };
    let money = |cost: f64| [&*units::significant(cost, 3)].into_iter().chain(currency).join(" ");
    let verdict = if advice.meets_objectives {
        format!("That meets every objective{loss}")
    } else {
        format!("No number of pods meets every objective{loss}, and those come nearest")
    };
    let now = money(advice.current_cost_per_hour);
    let today = match (current.is_overloaded(), current.meets) {
        (true, _) => "; today's pods would be overloaded".to_owned(),
        (false, true) => format!(", against {now} for today's pods and weights"),
        (false, false) => {
            format!(", against {now} for today's pods and weights, which miss an objective")
        }
    };
    let advised = money(advice.cost_per_hour);
    format!("{action}. {verdict}. Under the advised weights it costs {advised} an hour{today}.")
}
