//! Giving targets back.

use super::Worker;
use crate::api::policy::BalancingPolicySpec;
use crate::api::status::TargetStatus;
use crate::mesh::object::Object;
use crate::operator::cache::Key;
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::ledger;
use crate::operator::notice::Notice;
use crate::operator::policy::Policy;

impl Worker {
    /// Restores the targets that the policy no longer lists, or all if it is being deleted, and
    /// then lets the finalizer go. Returns what kept one from being restored.
    pub(super) async fn release(
        &self,
        policy: &mut Policy<'_>,
        spec: Option<&BalancingPolicySpec>,
    ) -> Result<Option<Fault>, Error> {
        let mut unrestored = None;
        for record in policy.status.targets.clone() {
            let target = ledger::reference(&record);
            if !policy.is_deleting()
                && spec.is_none_or(|spec| spec.objects().any(|it| it == target))
            {
                continue;
            }
            match self.restore(&record).await? {
                Ok(changed) => {
                    let note = format!("{target} has the weights it had before this policy.");
                    policy.notices.extend(changed.then(|| Notice::normal("WeightsRestored", note)));
                    policy.status.targets.retain(|other| *other != record);
                    policy.save_outcome().await?;
                }
                Err(why) => {
                    let message =
                        format!("the original weights of {target} could not be put back: {why}");
                    unrestored = Some(Fault::new("RestoreFailed", message));
                }
            }
        }
        policy.sync_finalizer().await?;
        Ok(unrestored)
    }

    /// Whether the target had to be changed, or why it cannot be. One that is gone needs nothing.
    async fn restore(&self, record: &TargetStatus) -> Result<Result<bool, String>, Error> {
        let resource = self.scope.targets(record.kind).resource();
        let key = Key::new(&self.key.namespace, &record.name);
        let found = match self.client.get(&resource, &key).await {
            Err(error @ Error::Refused(_)) => return Ok(Err(error.to_string())),
            found => found?,
        };
        let Some(object) = found.and_then(|found| Object::new(serde_json::json!(found))) else {
            return Ok(Ok(false));
        };
        match ledger::restored(record, &object) {
            Ok(Some(restored)) if restored != object => {
                match self.write(&object, &restored).await {
                    Err(error @ Error::Refused(_)) if !error.is_conflict() => {
                        Ok(Err(error.to_string()))
                    }
                    written => written.map(|()| Ok(true)),
                }
            }
            Ok(_) => Ok(Ok(false)),
            Err(fault) => Ok(Err(fault.message)),
        }
    }
}
