//! A move over several targets. Its rows were chosen together, and half of it was never forecast.
//! So it is finished if it can be, and else taken back, unless it was made for safety.

use std::time::Duration;

use itertools::Itertools;
use tokio::time::Instant;

use super::Worker;
use super::write::Write;
use crate::api::policy::{BalancingPolicySpec, LimitPer};
use crate::api::row::Row;
use crate::api::target::TargetRef;
use crate::control::outcome::Code;
use crate::mesh::object::Object;
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::ledger;
use crate::operator::notice::Notice;
use crate::operator::policy::Policy;

/// The pauses before each further try at a write that met a passing fault.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];

/// What became of a move.
#[derive(Debug, Default)]
pub struct Written {
    /// The targets that hold their new weights.
    pub targets: Vec<TargetRef>,
    /// Those that would not take them.
    pub missed: Vec<TargetRef>,
    /// Whether some took them, and were given the old ones back.
    pub was_undone: bool,
    /// The targets that hold the old weights still, or again.
    pub unmoved: Vec<Write>,
}

impl Written {
    /// What to add to the move's reason, if it is not wholly in force.
    pub fn shortfall(&self) -> Option<String> {
        let missed = Some(self.missed.iter().join(", ")).filter(|missed| !missed.is_empty())?;
        Some(match (&self.targets[..], self.was_undone) {
            ([], false) => format!("{missed} did not take its weights, so nothing moved."),
            ([], true) => format!("{missed} did not take its weights, so the move was taken back."),
            (kept, _) => {
                format!("{missed} did not take its weights; {} did.", kept.iter().join(", "))
            }
        })
    }

    /// A warning, if some targets moved without the others, if only for a moment.
    pub fn notice(&self) -> Option<Notice> {
        let note = self.shortfall().filter(|_| self.was_undone || !self.targets.is_empty())?;
        Some(Notice::warning("MoveIncomplete", note))
    }

    /// Puts the rows in force in place of those of `rows` that are not.
    pub fn correct(&self, rows: &mut Vec<Row>) {
        for (old, _) in &self.unmoved {
            let is_own = |row: &Row| (row.kind, row.target.as_str()) == (old.kind(), old.called());
            let position = rows.iter().position(is_own).unwrap_or(rows.len());
            rows.retain(|row| !is_own(row));
            rows.splice(position..position, old.target("", &[]).iter().flat_map(|it| it.rows()));
        }
    }
}

/// Whether any part of a move is better than none of it.
fn is_for_safety(code: Code) -> bool {
    !matches!(code, Code::Cheaper | Code::LowConfidence | Code::Conforming | Code::Returning)
}

impl Worker {
    /// Carries out a move that was made for the reason `code`.
    pub(super) async fn write_all(
        &mut self,
        policy: &mut Policy<'_>,
        spec: &BalancingPolicySpec,
        writes: Vec<Write>,
        code: Code,
    ) -> Result<Written, Error> {
        self.setbacks.rejected.clear();
        let records = &mut policy.status.targets;
        // Rows with their own limits each stay within the evidence, so one target holds up no other.
        let is_divisible = is_for_safety(code) || spec.step.limit_per == LimitPer::Row;
        let (mut written, mut done) = (Written::default(), Vec::new());
        for (old, new) in writes {
            let target = old.reference();
            if !written.missed.is_empty() && !is_divisible {
                written.unmoved.push((old, new));
                continue;
            }
            let Err(error) = self.insist(&old, &new).await else {
                ledger::note_write(records, &new);
                done.push((old, new));
                continue;
            };
            match error {
                Error::Deposed => return Err(error),
                _ if error.is_conflict() => {
                    tracing::info!("{target} was edited or deleted during the move")
                }
                Error::Refused(_) => {
                    let message = format!("{target}: the API server refused the weights: {error}");
                    let fault = Fault::new("WriteRejected", message);
                    self.setbacks.refusing.push((target.clone(), fault.clone(), Instant::now()));
                    self.setbacks.rejected.push(fault);
                }
                _ if done.is_empty() => return Err(error),
                _ => tracing::warn!(%error, "{target} could not be written"),
            }
            written.missed.push(target);
            written.unmoved.push((old, new));
        }
        for (old, new) in done {
            if !written.missed.is_empty() && !is_divisible && self.undo(&old, &new).await {
                ledger::note_write(records, &old);
                written.was_undone = true;
                written.unmoved.push((old, new));
            } else {
                written.targets.push(old.reference());
            }
        }
        Ok(written)
    }

    /// Writes `new`, through passing faults and through edits that leave the spec as it was in `old`.
    async fn insist(&self, old: &Object, new: &Object) -> Result<(), Error> {
        let mut tried = self.write(old, new).await;
        for pause in PAUSES {
            match &tried {
                Err(error) if error.may_pass() => tokio::time::sleep(pause).await,
                _ => break,
            }
            match self.replace_spec(old, new).await {
                Ok(true) => return Ok(()),
                Ok(false) => break,
                Err(error) => tried = Err(error),
            }
        }
        tried
    }

    /// Whether the target has its old weights back.
    async fn undo(&self, old: &Object, new: &Object) -> bool {
        let undone = self.replace_spec(new, old).await;
        let report =
            |error: &Error| tracing::warn!(%error, "{} could not be taken back", old.reference());
        undone.inspect_err(report).unwrap_or(false)
    }

    /// Reads the target again, and gives it the spec of `to` if it has that of `from` and nobody has
    /// claimed it. Tells whether it has that spec now.
    async fn replace_spec(&self, from: &Object, to: &Object) -> Result<bool, Error> {
        let resource = self.scope.targets(from.kind()).resource();
        let found = self.client.get(&resource, &self.key_of(from.called())).await?;
        let Some(now) = found.and_then(|found| Object::new(serde_json::json!(found))) else {
            return Ok(false);
        };
        let spec = &now.json()["spec"];
        let is_ours = now.metadata("uid") == from.metadata("uid") && !now.is_managed();
        if is_ours && *spec == from.json()["spec"] {
            self.write(&now, &now.with_spec_of(to)).await?;
            return Ok(true);
        }
        // A write that timed out may have gone through.
        Ok(*spec == to.json()["spec"])
    }
}
