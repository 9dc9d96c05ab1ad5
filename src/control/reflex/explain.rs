//! The reflex's decision in words, for whoever is on call.

use itertools::Itertools;

use super::situation::Situation;
use crate::api::row::Row;
use crate::control::capacity::queue::Queues;
use crate::control::capacity::service::{PoolModel, ServiceModel};
use crate::control::outcome::{Code, Decision, Outcome};
use crate::control::watch::Watch;
use crate::mesh::locality;
use crate::units::{self, joined, listed};

/// What one service needed.
#[derive(Debug, Clone)]
pub struct Answer {
    code: Code,
    /// What is wrong with it, in words; empty if nothing is.
    trouble: String,
    name: String,
    /// The rows that move, before and after.
    pub moves: Vec<(Row, Row)>,
}

/// The gravest thing that is wrong with a service.
pub fn cause(model: &ServiceModel, situation: &Situation) -> Code {
    let has_lost = |pool: usize| situation.backlogs[pool].is_none();
    if situation.failing.contains(&true) {
        Code::PoolFailing
    } else if situation.short_of_pods(model).any(has_lost) {
        Code::PodsLost
    } else if situation.surge(model).is_some() {
        Code::Surge
    } else if situation.backlogs.iter().any(Option::is_some) {
        Code::Backlog
    } else {
        Code::PodsLost
    }
}

impl Answer {
    pub fn new(
        code: Code,
        model: &ServiceModel,
        situation: &Situation,
        watch: &Watch,
        current: &[u32],
        moves: Vec<(Row, Row)>,
    ) -> Self {
        let of_pool = |(position, pool): (usize, &PoolModel)| {
            let site = pool.site.to_string();
            let pods = watch.pods.get(&site).map_or(pool.pods, |ramp| ramp.ready);
            if let Some(failing) = watch.failing.get(&site) {
                Some(format!("{site} fails {} of its requests", units::percent(failing.share)))
            } else if pods < pool.pods {
                Some(format!("{site} has {pods} of its {} pods", pool.pods))
            } else if let Some(backlog) = situation.backlogs[position] {
                Some(format!(
                    "{site} has a backlog, and takes {} a request",
                    units::latency(backlog.seconds)
                ))
            } else {
                let is_cold = situation.conditions.pods[position] < pool.pods.into();
                is_cold.then(|| format!("{site} has new pods, which may be cold"))
            }
        };
        let surge = situation.surge(model).map(|(callers, multiple)| {
            let place =
                Some(model.callers[callers].locality.as_str()).filter(|place| !place.is_empty());
            format!(
                "calls to {} from {} are at {multiple:.1} times the rate planned for",
                model.name,
                place.unwrap_or("elsewhere")
            )
        });
        let mut trouble =
            joined(model.pools.iter().enumerate().filter_map(of_pool).chain(surge), "; ");
        let queues = Queues::new(model, &situation.conditions, current);
        if matches!(code, Code::PodsLost | Code::Surge)
            && model.fitted.is_some()
            && !trouble.is_empty()
        {
            let busiest = queues.busiest();
            let (site, busy) =
                (&model.pools[busiest].site, units::percent(queues.utilisation(busiest)));
            trouble += &format!(", which makes {site} {busy} busy");
        }
        Self { code, trouble, name: model.name.clone(), moves }
    }

    fn sentences(&self) -> String {
        let moved =
            || joined(self.moves.iter().map(|(before, after)| describe(before, after)), "; ");
        let action = match (self.code, self.moves.is_empty()) {
            (Code::ByCapacity, true) => {
                format!("No split of {} fits, so it stays by capacity; add pods", self.name)
            }
            (Code::ByCapacity, false) => {
                format!("No split fits, so the calls go by capacity: {}", moved())
            }
            (Code::Returning, _) => format!("It is safe to go back: {}", moved()),
            (_, true) => format!("{} stays moved until it is safe to go back", self.name),
            (_, false) => format!("Moving {}", moved()),
        };
        [&self.trouble, &action].into_iter().filter(|part| !part.is_empty()).join(". ")
    }
}

fn describe(before: &Row, after: &Row) -> String {
    let changed = after.to.iter().filter_map(|(key, new)| {
        let old = before.to.get(key).filter(|&old| old != new)?;
        Some(format!("{} {old}→{new}", locality::spoken(key)))
    });
    format!("{} from {} ({})", after.target, locality::spoken(&after.from), listed(changed))
}

/// The decision for all services. It takes its code from the most urgent.
pub fn outcome(mut answers: Vec<Answer>, has_model: bool, weights: Vec<Row>) -> Outcome {
    answers.sort_by_key(|answer| {
        (answer.moves.is_empty(), matches!(answer.code, Code::Returning | Code::Detoured))
    });
    let Some(first) = answers.first() else {
        let (code, reason) = match has_model {
            true => {
                (Code::Calm, "Holding: the weights fit the pods and the load that there are now.")
            }
            false => (
                Code::NoModel,
                "Holding: no window has been fitted yet, and no pod is known to be lost.",
            ),
        };
        return Outcome::hold(code, reason.into(), weights);
    };
    let decision = if first.moves.is_empty() { Decision::Hold } else { Decision::Shift };
    let reason = joined(answers.iter().map(Answer::sentences), ". ") + ".";
    Outcome { decision, ..Outcome::hold(first.code, reason, weights) }
}
