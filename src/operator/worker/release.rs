//! Giving targets back.

use super::Worker;
use crate::api::status::TargetStatus;
use crate::api::target::TargetRef;
use crate::mesh::object::Object;
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::ledger;
use crate::operator::notice::Notice;
use crate::operator::policy::Policy;
use crate::units;

impl Worker {
    /// Restores the targets that are not `kept`, and with the last lets the finalizer go. Returns what
    /// kept one from being restored.
    pub(super) async fn release(
        &self,
        policy: &mut Policy<'_>,
        is_kept: impl Fn(&TargetRef) -> bool,
    ) -> Result<Option<Fault>, Error> {
        let (mut unrestored, mut changed, held) = (None, Vec::new(), policy.status.targets.len());
        for record in policy.status.targets.clone() {
            let target = ledger::reference(&record);
            if is_kept(&target) {
                continue;
            }
            match self.restore(&record).await? {
                Ok(was_changed) => {
                    changed.extend(was_changed.then(|| target.to_string()));
                    policy.status.targets.retain(|other| *other != record);
                }
                Err(why) => {
                    let message =
                        format!("the original weights of {target} could not be put back: {why}");
                    unrestored = Some(Fault::new("RestoreFailed", message));
                }
            }
        }
        if !changed.is_empty() {
            let note = format!(
                "Put back as it was before this policy: {}.",
                units::listed(changed.into_iter())
            );
            policy.notices.push(Notice::normal("WeightsRestored", note));
        }
        if policy.status.targets.len() < held {
            policy.save_outcome().await?;
        }
        policy.sync_finalizer().await?;
        Ok(unrestored)
    }

    /// Whether the target had to be changed, or why it cannot be. One that is gone needs nothing.
    async fn restore(&self, record: &TargetStatus) -> Result<Result<bool, String>, Error> {
        let resource = self.scope.targets(record.kind).resource();
        let key = self.key_of(&record.name);
        let found = match self.client.get(&resource, &key).await {
            Err(error @ Error::Refused(_)) => return Ok(Err(error.to_string())),
            found => found?,
        };
        let Some(object) = found.and_then(|found| Object::new(serde_json::json!(found))) else {
            return Ok(Ok(false));
        };
        let object = object.seen_from(&self.key.namespace, &key.namespace);
        let done = match ledger::restored(record, &object) {
            _ if ledger::is_to_delete(record, &object) => {
                self.client.delete(&resource, &key, &object).await
            }
            Ok(Some(restored)) if restored != object => self.write(&object, &restored).await,
            Ok(_) => return Ok(Ok(false)),
            Err(fault) => return Ok(Err(fault.message)),
        };
        match done {
            Err(error @ Error::Refused(_)) if !error.is_conflict() => Ok(Err(error.to_string())),
            done => done.map(|()| Ok(true)),
        }
    }
}
