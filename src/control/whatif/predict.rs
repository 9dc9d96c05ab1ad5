//! What if: other weights, load or pods, asked of a window's model.

use itertools::{Itertools, izip};
use serde::Serialize;

use super::caveats::caveats;
use super::interval::{self, CONFIDENCE};
use super::question::Answer;
pub use super::question::{OtherReplicas, OtherWeights, Question};
use super::{earlier, grounds};
use crate::control::hold::HoldReason;
use crate::control::memory::Memory;
use crate::control::outcome::{ObjectiveReport, PoolReport};
use crate::control::report::{figures, warnings};
use crate::control::snapshot::Snapshot;
use crate::fit::premises::Lean;
use crate::model::application::PoolState;

/// The answer to a [`Question`].
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Prediction {
    /// The cost, without that of the pods.
    pub cost_per_hour: f64,
    /// The same for the window as it was.
    pub observed_cost_per_hour: f64,
    /// The cost of the pods, at `perReplicaHour`.
    pub replica_cost_per_hour: f64,
    /// Each objective, as observed and as predicted.
    pub objectives: Vec<ObjectivePrediction>,
    /// How often an objective's interval is meant to hold what a window would measure.
    pub confidence: f64,
    /// What the answer rests on, in words.
    pub rests_on: Vec<String>,
    /// Each pool that has pods, and each shared wait.
    pub pools: Vec<PoolPrediction>,
    /// The busiest pool.
    pub bottleneck: Option<PoolReport>,
    /// Why the answer may be wrong.
    pub warnings: Vec<String>,
}

/// An objective as predicted.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ObjectivePrediction {
    #[serde(flatten)]
    pub report: ObjectiveReport,
    /// The ends of the interval around its predicted percentile.
    pub low_seconds: f64,
    pub high_seconds: f64,
}

/// A pool as predicted.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolPrediction {
    /// Under the question.
    #[serde(flatten)]
    pub predicted: PoolReport,
    /// Its utilisation in the window.
    pub observed_utilisation: f64,
}

/// Answers `question` from the snapshot's window and those in `memory`, to which it adds this one.
pub fn predict(
    snapshot: &Snapshot,
    question: &Question,
    memory: &mut Memory,
) -> Result<Prediction, HoldReason> {
    earlier::learning(snapshot, memory, |history| {
        let before = history.clone();
        let leaning = |lean| Answer::new(snapshot, question, lean, &mut before.clone());
        let answer = Answer::new(snapshot, question, Lean::Likely, history)?;
        let (hopeful, gloomy) = (leaning(Lean::Hopeful)?, leaning(Lean::Gloomy)?);
        let intervals = interval::of(question, &answer, [&hopeful, &gloomy], &before)?;
        earlier::note(&answer.problem, history);

        let Answer { problem, as_seen, forecast, .. } = &answer;
        let reports = figures::objectives(problem, forecast, |at| intervals[at].correction());
        let objective =
            |(report, interval): (ObjectiveReport, &interval::Interval)| ObjectivePrediction {
                low_seconds: report.predicted_seconds / interval.below.exp(),
                high_seconds: report.predicted_seconds * interval.above.exp(),
                report,
            };
        let pools = pools(&answer, &gloomy);
        let predicted = pools.iter().map(|pool| &pool.predicted);
        Ok(Prediction {
            cost_per_hour: forecast.cost,
            observed_cost_per_hour: as_seen.cost,
            replica_cost_per_hour: problem.tariff.replicas(&answer.pods),
            objectives: reports.into_iter().zip(&intervals).map(objective).collect(),
            confidence: CONFIDENCE,
            rests_on: grounds::of(&gloomy.problem, &intervals),
            bottleneck: predicted.max_by(|a, b| a.utilisation.total_cmp(&b.utilisation)).cloned(),
            pools,
            warnings: [
                caveats(question, &answer, &gloomy),
                warnings::of_the_fit(&gloomy.problem, &[]),
            ]
            .concat(),
        })
    })
}

/// The pools of `answer`. Cores that are only bounded are shown at their bound, as `gloomy` has them.
fn pools(answer: &Answer, gloomy: &Answer) -> Vec<PoolPrediction> {
    let of = |Answer { problem, model, as_seen, forecast, .. }: &Answer| {
        let pools =
            problem.pool_reports(model, &forecast.state).into_iter().zip(&as_seen.state.pools);
        let pool = |(predicted, seen): (_, &PoolState<f64>)| PoolPrediction {
            predicted,
            observed_utilisation: seen.congestion.utilisation,
        };
        pools.map(pool).collect_vec()
    };
    let bounded = of(gloomy);
    let pools = izip!(0.., of(answer), &answer.problem.fit.pools, &answer.pods);
    (pools.filter(|&(.., &pods)| pods > 0))
        .map(
            |(at, pool, facts, _)| if facts.cores_are_a_bound { bounded[at].clone() } else { pool },
        )
        .collect()
}
