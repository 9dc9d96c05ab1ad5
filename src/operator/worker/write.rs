//! New weights on their way to the targets.
//!
//! The memory and the originals reach the API server before any target does. A crash in between
//! leaves a decision that was never carried out, which the controller treats as it does any
//! recommendation. The other order could apply a move twice, or lose an original.

use std::sync::Arc;

use super::Worker;
use crate::api::policy::BalancingPolicySpec;
use crate::api::row::Row;
use crate::api::status::TargetStatus;
use crate::mesh::object::Object;
use crate::mesh::selection::located;
use crate::operator::cache::Key;
use crate::operator::client::Error;
use crate::operator::fault::Fault;
use crate::operator::ledger;
use crate::operator::policy::Policy;
use crate::operator::survey::Survey;

/// A target before and after.
pub type Write = (Arc<Object>, Object);

impl Worker {
    /// Saves the status, with the originals of the targets that `rows` change. Returns the writes
    /// that may follow.
    pub(super) async fn prepare(
        &mut self,
        policy: &mut Policy<'_>,
        spec: &BalancingPolicySpec,
        survey: &Survey,
        rows: &[Row],
    ) -> Result<Vec<Write>, Error> {
        let prepared = changes(&mut policy.status.targets, &survey.writable, rows);
        // An earlier refusal stands until these writes have fared better.
        if !prepared.as_ref().is_ok_and(|writes| !writes.is_empty()) {
            self.setbacks.rejected = prepared.clone().err().into_iter().collect();
        }
        self.memory.store(&mut policy.status).await;
        policy.sync_finalizer().await?;
        policy.assess(&self.findings(spec, survey));
        policy.save().await?;
        Ok(prepared.unwrap_or_default())
    }

    /// Where the object is that the policy calls `name`.
    pub(super) fn key_of(&self, name: &str) -> Key {
        let (namespace, name) = located(&self.key.namespace, name);
        Key::new(namespace, name)
    }

    /// Makes a target, or changes it unless anyone else has since `old` was read.
    pub(super) async fn write(&self, old: &Object, new: &Object) -> Result<(), Error> {
        let cache = self.scope.targets(old.kind());
        let key = self.key_of(old.called());
        if old.metadata("uid").is_empty() {
            cache.put_new(self.client.create(&cache.resource(), &key, new).await?);
            return Ok(());
        }
        let version = old.metadata("resourceVersion");
        let written =
            self.client.update(&cache.resource(), &key, version, (old.json(), new.json())).await?;
        cache.put_unless_newer(written, |cached| cached.metadata("resourceVersion") != version);
        Ok(())
    }
}

/// The targets that `rows` change, with their originals saved. If one cannot be written, none is:
/// the rows were chosen together.
fn changes(
    records: &mut Vec<TargetStatus>,
    objects: &[Arc<Object>],
    rows: &[Row],
) -> Result<Vec<Write>, Fault> {
    let (mut saved, mut writes) = (records.clone(), Vec::new());
    for old in objects {
        let new = old.with_rows(rows).map_err(|error| Fault::malformed(old, &error))?;
        if new != **old {
            ledger::save_original(&mut saved, old, &new)?;
            writes.push((Arc::clone(old), new));
        }
    }
    *records = saved;
    Ok(writes)
}
