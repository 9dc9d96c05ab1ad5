//! Reads and writes an object's weights, whichever kind it is.

use super::object::{Malformed, Object};
use super::target::{Reach, Routing, Target};
use super::{distribute, ejection, retries, routes, scoping};
use crate::api::row::Row;
use crate::api::target::TargetKind;

impl Object {
    /// Its weights. Short hosts are those of `namespace`, and subsets take their labels from the
    /// DestinationRules among `others`.
    pub(crate) fn target(&self, namespace: &str, others: &[&Self]) -> Result<Target, Malformed> {
        let (routing, unseen_routes) = match self.kind() {
            TargetKind::DestinationRule => (distribute::read(self, namespace)?, Vec::new()),
            _ => {
                let (routes, unseen) = routes::read(self, namespace, others)?;
                (Routing::Routes(routes), unseen)
            }
        };
        let unbudgeted_timeout = retries::unbudgeted_timeout(self, &routing, namespace, others);
        let reach = Reach { unseen_routes, ..scoping::read(self, namespace, &routing, others) };
        let ejection = ejection::flaw(&self.json["spec"])
            .filter(|_| self.kind() == TargetKind::DestinationRule);
        Ok(Target {
            kind: self.kind(),
            name: self.called().to_owned(),
            routing,
            unbudgeted_timeout,
            ejection,
            reach,
        })
    }

    /// The object with the spec of `other`.
    pub(crate) fn with_spec_of(&self, other: &Self) -> Self {
        let mut changed = self.clone();
        changed.json["spec"] = other.json["spec"].clone();
        changed
    }

    /// The object with those of `rows` that are its own, and nothing else changed. Refuses weights
    /// that Istio's webhook would refuse, since a cluster may run without it.
    pub fn with_rows(&self, rows: &[Row]) -> Result<Self, Malformed> {
        let own = |row: &&Row| row.kind == self.kind() && row.target == self.called();
        let rows: Vec<&Row> = rows.iter().filter(own).collect();
        let mut changed = self.clone();
        match self.kind() {
            _ if rows.is_empty() => {}
            TargetKind::DestinationRule => distribute::write(&mut changed, &rows)?,
            _ => routes::write(&mut changed, &rows)?,
        }
        Ok(changed)
    }
}
