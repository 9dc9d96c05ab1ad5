//! Rules are made a few at a time, the largest saving first: each new one drains the connection
//! pools of all who call its Service.
//!
//! What a decision may not make yet waits here, and no window opens until it is made. If the queue
//! is lost, the next decision takes those Services up again.

use std::time::Duration;

use itertools::Itertools;
use jiff::Timestamp;

use super::Worker;
use super::scene::Scene;
use crate::api::interval::Interval;
use crate::api::policy::Mode;
use crate::api::row::Row;
use crate::control::outcome::{Code, Outcome};
use crate::operator::client::Error;
use crate::operator::notice::Notice;
use crate::operator::policy::Policy;
use crate::operator::survey::Survey;
use crate::units;

/// For all policies together.
const RULES_A_MINUTE: usize = 20;
/// A minute, and the second that an object's age is rounded by.
const MINUTE: Duration = Duration::from_secs(61);

impl Worker {
    /// How many rules one decision may ask for: as many as can be made in a window.
    pub(super) fn most_new(window: Interval) -> usize {
        RULES_A_MINUTE * (window.0.as_secs() as usize / 60).max(1)
    }

    /// The rows of `outcome` that may be written now. Those of further new rules are queued.
    pub(super) fn within_pace(&mut self, outcome: &Outcome, survey: &Survey) -> Vec<Row> {
        let (mut new, old): (Vec<Row>, Vec<Row>) = outcome
            .weights
            .iter()
            .cloned()
            .partition(|row| survey.adoption.unmade.contains(&row.target));
        new.sort_by_cached_key(|row| outcome.to_make.iter().position(|name| *name == row.target));
        self.unmade = new;
        [old, self.next_batch()].concat()
    }

    /// Makes the next of the queued rules. Returns how long to wait, unless none was queued.
    pub(super) async fn make_more(
        &mut self,
        policy: &mut Policy<'_>,
        scene: &Scene,
        survey: &Survey,
    ) -> Result<Option<Duration>, Error> {
        let is_wanted = |row: &Row| {
            scene.policy.mode == Mode::Apply && survey.adoption.unmade.contains(&row.target)
        };
        self.unmade.retain(is_wanted);
        if self.unmade.is_empty() {
            return Ok(None);
        }
        let batch = self.next_batch();
        if batch.is_empty() {
            return Ok(self.recently_made().into_iter().min());
        }
        let writes = self.prepare(policy, &scene.policy, survey, &batch).await?;
        self.window = None;
        let written = self.write_all(policy, &scene.policy, writes, Code::Cheaper).await?;
        let names = units::listed(written.targets.iter().map(ToString::to_string));
        policy.notices.extend(
            (!names.is_empty()).then(|| Notice::normal("RulesMade", format!("Made {names}."))),
        );
        Ok(Some(Duration::ZERO))
    }

    fn next_batch(&mut self) -> Vec<Row> {
        let room = RULES_A_MINUTE.saturating_sub(self.recently_made().len());
        let rules = self.unmade.iter().map(|row| &row.target).dedup_with_count();
        let rows: usize = rules.take(room).map(|(rows, _)| rows).sum();
        self.unmade.drain(..rows).collect()
    }

    /// For each rule made in the last minute, how long it counts for still. The cluster is asked, so
    /// that the pace holds over all policies and through a change of leader.
    fn recently_made(&self) -> Vec<Duration> {
        let made = self.scope.all_rules().into_iter().filter(|rule| rule.is_made());
        let times =
            made.filter_map(|rule| rule.metadata("creationTimestamp").parse::<Timestamp>().ok());
        let ages =
            times.map(|time| Timestamp::now().duration_since(time).try_into().unwrap_or_default());
        ages.filter_map(|age| MINUTE.checked_sub(age)).collect()
    }
}
